"""Faults of a detector that show without any fit."""

from collections.abc import Callable

import numpy as np
import scipy.ndimage

AROUND = 5  # pixels a side, which show how often a live one is dark
CHANCE = 0.01  # that any live pixel is taken for dead
FLOOD, EVEN, PATTERNED = 2.0, 0.5, 0.3
SAMPLE = 1 << 12
SQUARE, DARKEST = 6, 0.03  # pixels a side, and the share of such squares that show an offset
NOTABLE = 0.01  # of the mean intensity


def dead_pixels(lit: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Those that are zero in all frames, while the nearest live ones seldom are. The arrays count,
    for each pixel, the frames in which it is not zero, and those in which it is used."""
    is_live = lit > 0
    if not (is_zero := ~is_live & (used > 0)).any() or not is_live.any():
        return is_zero & False
    darks, looks = (
        AROUND**2 * scipy.ndimage.uniform_filter(each * is_live, AROUND, float, mode="wrap")
        for each in (used - lit, used)
    )
    nearest = scipy.ndimage.distance_transform_edt(~is_live, return_indices=True)[1]
    # Where the light falls off steeply, the darkest neighbour is the one to go by.
    darkest = scipy.ndimage.maximum_filter(is_live * (used - lit) / (used + 1), 3, mode="wrap")
    chances = np.maximum((darks + 1) / (looks + 2), darkest)[*nearest]
    return is_zero & (used * np.log(chances) < np.log(CHANCE / lit.size))


def flooded_frames(levels: np.ndarray, values: Callable[[int], np.ndarray]) -> np.ndarray:
    """Bright ones that are evenly lit, where a usual frame is mostly dark. `levels` are the
    frames' means, and `values` gives those of one frame."""

    def evenness(frame: int) -> float:
        sample = (found := values(frame))[:: len(found) // SAMPLE | 1]
        return float(np.quantile(sample, 0.25) / levels[frame]) if len(sample) else 0.0

    usual = int(np.argsort(levels)[(len(levels) - 1) // 2])
    bright = np.flatnonzero(levels > FLOOD * levels[usual])
    if not (len(bright) and levels[usual] > 0 and evenness(usual) < PATTERNED):
        return bright[:0]
    return bright[[evenness(frame) > EVEN for frame in bright.tolist()]]


def camera_offset(data: np.ndarray, used: np.ndarray) -> float:
    """The level of the darkest squares of frames that are dark in places, or zero if that is within
    their scatter. Half of a square's pixels choose it, and the others measure it."""
    count, rows, columns = np.array(data.shape) // (1, SQUARE, SQUARE)
    values, is_used = (
        each[:, : rows * SQUARE, : columns * SQUARE]
        .reshape(count, rows, SQUARE, columns, SQUARE)
        .swapaxes(2, 3)
        .reshape(-1, SQUARE**2)
        for each in (data, used)
    )
    if not (is_whole := is_used.mean(axis=1) > 0.9).any():
        return 0.0
    values, is_used = values[is_whole], is_used[is_whole]
    is_first = np.indices((SQUARE, SQUARE)).sum(axis=0).ravel() % 2 == 0
    darkest = np.argsort(values[:, is_first].mean(axis=1))[: max(int(DARKEST * len(values)), 4)]
    found = values[darkest][:, ~is_first][is_used[darkest][:, ~is_first]]
    found = np.minimum(found, np.quantile(found, 0.995), dtype=float)
    # Noise is even about the offset. Speckle is skewed, by as much as it is bright.
    skew = np.mean((found - found.mean()) ** 3) - 2 * (6 / len(found)) ** 0.5 * found.std() ** 3
    offset = float(found.mean() - np.cbrt(max(skew, 0) / 2))
    return offset if abs(offset) > max(found.std(), NOTABLE * data.mean()) else 0.0
