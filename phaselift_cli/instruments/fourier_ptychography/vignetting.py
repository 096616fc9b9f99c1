"""An LED at the aperture's edge lights only a part of its frame, which no one pupil explains."""

import numpy as np

from phaselift_cli.engines.frames import Frames

BLOCKS = 4  # along a frame's side
UNEVEN, USUAL = 0.05, 4.0  # a slope, and times the median of like frames


def _slope(frames: Frames, packed: np.ndarray, frame: int) -> np.ndarray:
    """Over half a frame along each axis, as a share of its mean."""
    at = slice(frame, frame + 1)
    (values,), (used,) = frames.unpack(packed, at), frames.unpack(frames.roles, at) != 0
    values = np.minimum(values, np.quantile(values, 0.98))  # hot pixels would outweigh a dark frame
    rows, columns = (np.linspace(0, n, BLOCKS, endpoint=False).astype(int) for n in values.shape)
    sums, counts = (
        np.add.reduceat(np.add.reduceat(each, rows, 0, float), columns, 1)
        for each in (values * used, used)
    )
    mean = sums.sum() / max(counts.sum(), 1)
    blocks = np.where(counts, sums / counts.clip(1), mean).clip(0) / (abs(mean) or 1)
    places = np.linspace(-1, 1, 2 * BLOCKS + 1)[1::2]
    return np.array([blocks.mean(axis) @ places for axis in (0, 1)]) / (places @ places)


def half_lit_frames(frames: Frames, levels: np.ndarray) -> np.ndarray:
    """Those whose light falls off to one side far more than the specimen makes the others'."""
    slopes = np.array([_slope(frames, frames.data, at) for at in range(frames.count)])
    # A specimen's own slope differs between the bright field and the dark one.
    shares, brightest = levels / levels.max(), np.argsort(-levels)[:5]
    usual = [
        np.median(slopes[each], axis=0) for each in (shares > 0.5, shares <= 0.5) if each.any()
    ]
    apart = np.linalg.norm(slopes - np.linspace(usual[0], usual[-1], 11)[:, None], axis=2).min(
        axis=0
    )
    # Scattered light is far more uneven by itself than the LED's own.
    of_bright, of_dark = (USUAL * np.median(each) for each in (apart[brightest], apart))
    limits = np.maximum(np.where(shares > 0.1, of_bright, of_dark), UNEVEN)
    return np.flatnonzero((shares > 0.01) & (apart > limits))


def is_half_lit(frames: Frames, fitted: np.ndarray, frame: int) -> bool:
    """Whether the fit lacks its slope. A defocus, say, moves the specimen and gives it one too."""
    apart = _slope(frames, frames.data, frame) - _slope(frames, fitted, frame)
    return bool(np.linalg.norm(apart) > UNEVEN)
