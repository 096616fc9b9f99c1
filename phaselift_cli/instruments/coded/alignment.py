"""How the frames lie against the masks, told without solving.

A frame is the mask's spectrum blurred by the object's. So the cross-correlation of a frame with
|FFT(mask)|² estimates the object's power spectrum, which for a natural image has one sharp peak,
at zero frequency. It has none if the frame is turned or belongs to another mask. Nor has it for
an object like white noise, and then nothing is concluded.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.fft

Pixel = tuple[int, int]

FLIPS = {"none": (), "vertical": (-2,), "horizontal": (-1,), "both": (-2, -1)}
SAMPLE_PIXELS = 2**20  # more frames than hold this many pixels add nothing
MIN_PIXELS = 256  # in smaller images, chance imitates a mismatch
CLIP = 4.0  # in means: a few bright pixels must not decide


@dataclass(frozen=True)
class Beam:
    pixel: Pixel
    correlation: np.ndarray  # the coefficient at each shift

    @property
    def is_sharp(self) -> bool:
        """Whether much of the object's light is in this one frequency."""
        return bool(self.correlation[self.pixel] > 0.25)

    def strength_at(self, pixel: Pixel) -> float:
        return float(self.correlation[pixel] / self.correlation[self.pixel])


def is_beam_in_corner(frames: np.ndarray, masks: np.ndarray, valid: np.ndarray) -> bool:
    """A quick test that can only confirm. It compares each frame's first row and first column."""
    seen, expected = [], []
    for axis in (1, 2):
        profiles = masks.sum(axis=axis)
        power = np.abs(scipy.fft.fft(_unit(profiles), frames.shape[3 - axis])) ** 2
        seen.append(_contrast(frames.take(0, axis), valid.take(0, axis)).ravel())
        expected.append(_contrast(power).ravel())
    coefficient = float(_normalised(np.hstack(seen)) @ _normalised(np.hstack(expected)))
    independent = len(masks) * sum(masks.shape[1:]) / 2
    return coefficient > max(0.2, 5 / np.sqrt(independent))


def find_beam(frames: np.ndarray, masks: np.ndarray, valid: np.ndarray | None) -> Beam | None:
    """The peak of the cross-correlation, if it stands clear of chance."""
    shape = frames.shape[1:]
    count = min(len(frames), -(-SAMPLE_PIXELS // frames[0].size))
    cross = np.zeros((shape[0], shape[1] // 2 + 1), np.complex64)
    for at in range(count):
        seen = scipy.fft.rfft2(_seen(frames, valid, at))
        seen *= scipy.fft.rfft2(_expected(masks[at], shape)).conj()
        cross += seen
    share = 1.0 if valid is None else max(float(valid[:count].mean()), 1e-3)
    correlation = scipy.fft.irfft2(cross, shape) / (count * share**0.5)
    row, column = np.unravel_index(correlation.argmax(), shape)
    # A broad envelope, as coarse or 0/1 masks give, is no part of the chance fluctuations.
    step = -(-shape[0] // masks.shape[1]) * 2
    spread = float((correlation - np.roll(correlation, step, axis=0)).std()) / np.sqrt(2)
    spread = max(spread, float(correlation.std()) / 2)
    peak = float(correlation[row, column])
    if peak <= (np.sqrt(2 * np.log(correlation.size)) + 3) * spread:
        return None
    return Beam((int(row), int(column)), correlation)


def likely_mismatch(
    intensities: np.ndarray, masks: np.ndarray, valid: np.ndarray | None = None
) -> str | None:
    """Why the frames may not fit the masks, and the config key that settles it."""
    if masks[0].size < MIN_PIXELS:
        return None
    return (
        _wrong_order(intensities, masks, valid)
        or _wrong_orientation(intensities, masks, valid)
        or _uneven_exposure(intensities, masks, valid)
    )


def misplacement(frames: np.ndarray, masks: np.ndarray, valid: np.ndarray | None) -> str | None:
    """That part of `likely_mismatch` which no calibration can mend."""
    if masks[0].size < MIN_PIXELS:
        return None
    return _wrong_order(frames, masks, valid) or _wrong_orientation(frames, masks, valid)


def _wrong_order(frames: np.ndarray, masks: np.ndarray, valid: np.ndarray | None) -> str | None:
    count, shape = len(frames), frames.shape[1:]
    if not 1 < count <= 256:
        return None
    rows = max(1, 4 * SAMPLE_PIXELS // (count * shape[1]))
    expected = np.array([_expected(mask, shape)[:rows].ravel() for mask in masks])
    for shift in ((0, 0), (-(shape[0] // 2), -(shape[1] // 2))):
        seen = [np.roll(_seen(frames, valid, at), shift, (0, 1))[:rows] for at in range(count)]
        likeness = _normalised(np.reshape(seen, (count, -1))) @ _normalised(expected).T
        order, best = likeness.argmax(axis=1), likeness.max(axis=1)
        lead = best - np.sort(likeness, axis=1)[:, -2]
        is_clear = lead.min() > 6 / np.sqrt(min(masks[0].size, expected.shape[1]))
        if is_clear and (order != np.arange(count)).any():
            return (
                "The masks seem to be in another order than the frames: "
                f"try data.mask_order: {order.tolist()}."
            )
    return None


def _wrong_orientation(
    frames: np.ndarray, masks: np.ndarray, valid: np.ndarray | None
) -> str | None:
    beams: dict[tuple[bool, str], Beam] = {}
    for transpose, flip in product((False, True), FLIPS):
        candidate = turned(frames, transpose, flip)
        if np.less_equal(masks.shape, candidate.shape).all():
            usable = None if valid is None else turned(valid, transpose, flip)
            if beam := find_beam(candidate, masks, usable):
                beams[transpose, flip] = beam
    if not beams:
        return None
    # Real masks cannot tell a half turn, so of near equals take the one with zero frequency
    # in a usual place, and then the simplest.
    top = max(float(beam.correlation.max()) for beam in beams.values())
    equals = [key for key, beam in beams.items() if beam.correlation.max() > 0.9 * top]
    if (False, "none") in equals:
        return _shifted(beams[False, "none"])
    transpose, flip = min(equals, key=lambda key: _distance_from_usual(beams[key]))
    faults = ["transposed"] * transpose + ["flipped"] * (flip != "none")
    keys = ["data.transpose: true"] * transpose + [f"data.flip: {flip}"] * (flip != "none")
    return f"The frames seem {' and '.join(faults)} against the masks: try {' with '.join(keys)}."


def _shifted(beam: Beam) -> str | None:
    if not beam.is_sharp or beam.strength_at((0, 0)) > 0.2:
        return None
    shape = beam.correlation.shape
    rows, columns = ((at + n // 2) % n - n // 2 for at, n in zip(beam.pixel, shape, strict=True))
    return (
        f"The frames seem shifted by {rows} rows and {columns} columns from where zero frequency "
        "was taken to be: set data.zero_frequency."
    )


def _distance_from_usual(beam: Beam) -> int:
    shape, pixel = np.array(beam.correlation.shape), np.array(beam.pixel)
    offsets = [(pixel - usual) % shape for usual in (0, shape // 2)]
    return min(int(np.minimum(offset, shape - offset).sum()) for offset in offsets)


def _uneven_exposure(frames: np.ndarray, masks: np.ndarray, valid: np.ndarray | None) -> str | None:
    """By Parseval, a frame's sum follows its mask's energy, if the object is spread widely."""
    usable = True if valid is None else valid.all(axis=0)
    sums = np.array([frame.sum(where=usable, dtype=float) for frame in frames])
    energies = np.array([np.linalg.norm(mask.astype(complex)) ** 2 for mask in masks])
    if min(sums.min(), energies.min()) <= 0:
        return None
    factors = sums / energies / (sums[0] / energies[0])
    if factors.max() < 1.3 * factors.min():
        return None
    listed = ", ".join(f"{factor:.3g}" for factor in factors[:16]) + ", ..." * (len(sums) > 16)
    return f"The frames seem unevenly exposed, by about [{listed}]: set data.exposure."


def turned(stack: np.ndarray, transpose: bool, flip: str) -> np.ndarray:
    return np.flip(stack.swapaxes(1, 2) if transpose else stack, FLIPS[flip])


def _seen(frames: np.ndarray, valid: np.ndarray | None, at: int) -> np.ndarray:
    frame = frames[at].reshape(1, -1)
    usable = None if valid is None else valid[at].reshape(1, -1)
    return _normalised(_contrast(frame, usable)).reshape(frames.shape[1:])


def _expected(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    power = np.abs(scipy.fft.fft2(_unit(mask).astype(np.complex64), shape)) ** 2
    return _normalised(_contrast(power.reshape(1, -1))).reshape(shape)


def _unit(values: np.ndarray) -> np.ndarray:
    return values / (np.abs(values).max() or 1)


def _contrast(rows: np.ndarray, valid: np.ndarray | None = None) -> np.ndarray:
    """Each row clipped, in units of its mean, less 1; and 0 where it is invalid."""
    rows = np.maximum(rows if valid is None else np.where(valid, rows, 0), 0)
    rows = (rows / _positive(rows.max(axis=1, keepdims=True))).astype(np.float32, copy=False)
    share = 1 if valid is None else _positive(valid.mean(axis=1, keepdims=True))
    for _ in range(3):  # clipping lowers the mean
        rows /= _positive(rows.mean(axis=1, keepdims=True) / share)
        np.minimum(rows, CLIP, out=rows)
    rows -= rows.mean(axis=1, keepdims=True) / share
    return rows if valid is None else rows * valid


def _normalised(rows: np.ndarray) -> np.ndarray:
    return rows / _positive(np.linalg.norm(rows, axis=-1, keepdims=True))


def _positive(divisors: np.ndarray) -> np.ndarray:
    return np.where(divisors > 0, divisors, 1)
