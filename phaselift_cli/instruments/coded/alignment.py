"""How the frames lie against the masks, told without solving.

A frame is the mask's spectrum blurred by the object's. So the cross-correlation of a frame with
|FFT(mask)|² estimates the object's power spectrum, which for a natural image has one sharp peak,
at zero frequency. It has none if the frame is turned or belongs to another mask. Nor has it for
an object like white noise, and then nothing is concluded.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

Pixel = tuple[int, int]

FLIPS = {"none": (), "vertical": (-2,), "horizontal": (-1,), "both": (-2, -1)}
SAMPLE_PIXELS = 2**20  # more frames than hold this many pixels add nothing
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
    coefficient = float(normalised(np.hstack(seen)) @ normalised(np.hstack(expected)))
    independent = len(masks) * sum(masks.shape[1:]) / 2
    return coefficient > max(0.2, 5 / np.sqrt(independent))


def find_beam(frames: np.ndarray, masks: np.ndarray, valid: np.ndarray | None) -> Beam | None:
    """The peak of the cross-correlation, if it stands clear of chance."""
    shape = frames.shape[1:]
    count = min(len(frames), -(-SAMPLE_PIXELS // frames[0].size))
    cross = np.zeros((shape[0], shape[1] // 2 + 1), np.complex64)
    for at in range(count):
        seen = scipy.fft.rfft2(seen_contrast(frames, valid, at))
        seen *= scipy.fft.rfft2(expected_contrast(masks[at], shape)).conj()
        cross += seen
    share = 1.0 if valid is None else max(float(valid[:count].mean()), 1e-3)
    correlation = scipy.fft.irfft2(cross, shape) / (count * share**0.5)
    row, column = np.unravel_index(correlation.argmax(), shape)
    # A broad envelope, as coarse or 0/1 masks give, is no part of the chance fluctuations.
    step = -(-shape[0] // masks.shape[1]) * 2
    scatter = float((correlation - np.roll(correlation, step, axis=0)).std()) / np.sqrt(2)
    scatter = max(scatter, float(correlation.std()) / 2)
    peak = float(correlation[row, column])
    if peak <= (np.sqrt(2 * np.log(correlation.size)) + 3) * scatter:
        return None
    return Beam((int(row), int(column)), correlation)


def turned(stack: np.ndarray, transpose: bool, flip: str) -> np.ndarray:
    return np.flip(stack.swapaxes(1, 2) if transpose else stack, FLIPS[flip])


def seen_contrast(frames: np.ndarray, valid: np.ndarray | None, at: int) -> np.ndarray:
    frame = frames[at].reshape(1, -1)
    usable = None if valid is None else valid[at].reshape(1, -1)
    return normalised(_contrast(frame, usable)).reshape(frames.shape[1:])


def expected_contrast(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    power = np.abs(scipy.fft.fft2(_unit(mask).astype(np.complex64), shape)) ** 2
    return normalised(_contrast(power.reshape(1, -1))).reshape(shape)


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


def normalised(rows: np.ndarray) -> np.ndarray:
    return rows / _positive(np.linalg.norm(rows, axis=-1, keepdims=True))


def _positive(divisors: np.ndarray) -> np.ndarray:
    return np.where(divisors > 0, divisors, 1)
