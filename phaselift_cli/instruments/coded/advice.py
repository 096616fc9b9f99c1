"""Names what keeps frames from fitting their masks, and the config key that settles it.

Correlations suggest a cure. It is offered only if a brief fit comes closer with it than without.
"""

from itertools import product

import numpy as np
import scipy.fft

from phaselift_cli.instruments.coded.alignment import (
    FLIPS,
    SAMPLE_PIXELS,
    Beam,
    expected_contrast,
    find_beam,
    normalised,
    seen_contrast,
    turned,
)

MIN_PIXELS = 256  # in smaller images, chance imitates a mismatch
TRIAL_STEPS, TRIAL_FRAMES = 12, 8
# The share of its misfit that a cure may leave. An image can mimic much of an uneven exposure.
PLACED, EXPOSED = 0.9, 0.6
HALF_TURN = dict(zip(FLIPS, reversed(FLIPS), strict=True))


def likely_mismatch(
    intensities: np.ndarray, masks: np.ndarray, valid: np.ndarray | None = None
) -> str | None:
    """Why the frames may not fit the masks, and the config key that settles it."""
    return misplacement(intensities, masks, valid) or _uneven_exposure(intensities, masks, valid)


def misplacement(frames: np.ndarray, masks: np.ndarray, valid: np.ndarray | None) -> str | None:
    """That part of `likely_mismatch` which no calibration can mend."""
    if masks[0].size < MIN_PIXELS:
        return None
    tests = (_wrong_order, _wrong_orientation, _amplitudes)
    return next(filter(None, (test(frames, masks, valid) for test in tests)), None)


def _amplitudes(frames: np.ndarray, masks: np.ndarray, valid: np.ndarray | None) -> str | None:
    """Speckle scatters by as much as its mean. Its square root scatters by half of that."""
    seen = frames[0] if valid is None or not valid[0].any() else frames[0][valid[0]]
    if seen.min() < -0.5 * seen.mean() or not seen.std() < 0.9 * seen.mean():
        return None
    squares = (frames / frames.max()) ** 2
    if _misfit(squares, masks, valid) > EXPOSED * _misfit(frames, masks, valid):
        return None
    return "The frames seem to hold amplitudes, not intensities: set data.values: amplitudes."


def _wrong_order(frames: np.ndarray, masks: np.ndarray, valid: np.ndarray | None) -> str | None:
    count, shape = len(frames), frames.shape[1:]
    if not 1 < count <= 256:
        return None
    rows = max(1, 4 * SAMPLE_PIXELS // (count * shape[1]))
    expected = np.array([expected_contrast(mask, shape)[:rows].ravel() for mask in masks])
    for shift in ((0, 0), (-(shape[0] // 2), -(shape[1] // 2))):
        seen = [
            np.roll(seen_contrast(frames, valid, at), shift, (0, 1))[:rows] for at in range(count)
        ]
        likeness = normalised(np.reshape(seen, (count, -1))) @ normalised(expected).T
        order, best = likeness.argmax(axis=1), likeness.max(axis=1)
        lead = best - np.sort(likeness, axis=1)[:, -2]
        is_clear = lead.min() > 6 / np.sqrt(min(masks[0].size, expected.shape[1]))
        if not is_clear or (order == np.arange(count)).all() or len(set(order)) < count:
            continue
        moved, usable = np.roll(frames, shift, (1, 2)), _moved(valid, shift)
        if _misfit(moved, masks[order], usable) < PLACED * _misfit(frames, masks, valid):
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
    transpose, flip = min(equals, key=lambda key: _distance_from_usual(beams[key]))
    if (False, "none") in equals:
        transpose, flip = False, "none"
    beam = beams[transpose, flip]
    if not (advice := _turn(transpose, flip, masks) or _shifted(beam)):
        return None
    shift = (-beam.pixel[0], -beam.pixel[1])
    cured = np.roll(turned(frames, transpose, flip), shift, (1, 2))
    usable = None if valid is None else _moved(turned(valid, transpose, flip), shift)
    return (
        advice if _misfit(cured, masks, usable) < PLACED * _misfit(frames, masks, valid) else None
    )


def _turn(transpose: bool, flip: str, masks: np.ndarray) -> str | None:
    if not (faults := ["transposed"] * transpose + ["flipped"] * (flip != "none")):
        return None
    keys = ["data.transpose: true"] * transpose + [f"data.flip: {flip}"] * (flip != "none")
    advice = f"The frames seem {' and '.join(faults)} against the masks: try {' with '.join(keys)}."
    return advice + other_cure(flip, masks)


def other_cure(flip: str, masks: np.ndarray) -> str:
    """Conjugate masks give the frames a half turn, and the image's conjugate."""
    if not (np.iscomplexobj(masks) and masks.imag.any()):
        return ""
    return (
        " Or the masks' phase has the opposite sign: negate data.mask_2pi or conjugate them, with "
        f"the flip {HALF_TURN[flip]!r}. Both fit equally; one gives the true image's conjugate."
    )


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
    if min(sums.min(), energies.min()) <= 0 or masks[0].size < MIN_PIXELS:
        return None
    factors = sums / energies / (sums[0] / energies[0])
    if factors.max() < 1.3 * factors.min():
        return None
    evened = frames / factors[:, None, None]
    if _misfit(evened, masks, valid) > EXPOSED * _misfit(frames, masks, valid):
        return None
    listed = ", ".join(f"{factor:.3g}" for factor in factors[:16]) + ", ..." * (len(sums) > 16)
    return f"The frames seem unevenly exposed, by about [{listed}]: set data.exposure."


def _misfit(frames: np.ndarray, masks: np.ndarray, valid: np.ndarray | None) -> float:
    """The amplitude residual after a few projections from a flat image."""
    chosen = np.unique(np.linspace(0, len(frames) - 1, TRIAL_FRAMES).astype(int))
    used = np.ones(frames[chosen].shape, bool) if valid is None else valid[chosen]
    moduli = np.sqrt(np.maximum(frames[chosen] * used / np.abs(frames).max(), 0), dtype=np.float32)
    masks = (masks[chosen] / np.abs(masks).max()).astype(np.complex64)
    coverage, (rows, columns) = np.sum(np.abs(masks) ** 2, axis=0) + 1e-12, masks.shape[1:]
    image = np.full(
        (rows, columns),
        np.linalg.norm(moduli) / (coverage.sum() * used[0].size) ** 0.5,
        np.complex64,
    )
    for _ in range(TRIAL_STEPS):
        fields = scipy.fft.fft2(masks * image, frames.shape[1:])
        waves = scipy.fft.ifft2(np.where(used, moduli * np.sign(fields), fields))
        image = np.sum(masks.conj() * waves[:, :rows, :columns], axis=0) / coverage
    return float(np.linalg.norm((np.abs(fields) - moduli) * used) / (np.linalg.norm(moduli) or 1))


def _moved(valid: np.ndarray | None, shift: tuple[int, int]) -> np.ndarray | None:
    return None if valid is None else np.roll(valid, shift, (1, 2))
