"""Faults of a detector that show without any fit."""

from collections.abc import Callable

import numpy as np
import scipy.ndimage

AROUND = 5  # pixels a side, which show how often a live one is dark
CHANCE = 0.01  # that any live pixel is taken for dead
FLOOD, WASHED_OUT = 2.0, 0.3  # times the usual level and contrast
SPIKE = 4.0  # times as far above the frame's level as its neighbours, and as its scatter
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
    is_odd = used * np.log(chances) < np.log(CHANCE / lit.size)
    # Beyond a beam's rim it is dark too. But a gap has light on both sides, or a sheer edge.
    lines = ((len(lit) // 4 | 1, 1), (1, lit.shape[1] // 4 | 1))
    closed = [scipy.ndimage.grey_closing(is_live & is_odd, each, mode="wrap") for each in lines]
    return is_zero & is_odd & (np.any(closed, axis=0) | (darks[*nearest] < 0.5))


def flooded_frames(levels: np.ndarray, values: Callable[[int], np.ndarray]) -> np.ndarray:
    """Bright ones that have lost their contrast, as a longer exposure would not. `levels` are the
    frames' means, and `values` gives those of one frame."""

    def contrast(frame: int) -> float:
        sample = (found := values(frame))[:: len(found) // SAMPLE | 1]
        return 1 - float(np.quantile(sample, 0.25) / levels[frame]) if len(sample) else 1.0

    usual = int(np.argsort(levels)[(len(levels) - 1) // 2])
    bright = np.flatnonzero(levels > FLOOD * levels[usual])
    if not (len(bright) and levels[usual] > 0):
        return bright[:0]
    return bright[np.less([*map(contrast, bright.tolist())], WASHED_OUT * contrast(usual))]


def spikes(frame: np.ndarray, used: np.ndarray, least: float) -> np.ndarray:
    """Flat indices of lone pixels that stand so far out of a picture. A fit would bend to them.
    Two neighbours may be bright too, as a cosmic ray leaves a track."""
    if not len(values := frame[used]):
        return np.zeros(0, int)
    low, level, high = np.quantile(values[:: len(values) // SAMPLE | 1], [0.16, 0.5, 0.84])
    rows, columns = np.nonzero(frame > level + max(SPIKE * (high - low), least))
    down, across = np.indices((3, 3)).reshape(2, 1, -1)
    around = np.pad(frame, 1, constant_values=level)[
        rows[:, None] + down, columns[:, None] + across
    ]
    is_lone = frame[rows, columns] - level > SPIKE * (np.sort(around, axis=1)[:, -4] - level)
    return np.ravel_multi_index((rows, columns), frame.shape)[is_lone]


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
    offset = float(found.mean() - np.clip(np.cbrt(skew / 2), 0, max(found.mean(), 0)))
    return offset if abs(offset) > max(found.std(), NOTABLE * data.mean()) else 0.0
