"""Windows of an array at fractional corners, interpolated along each axis in turn."""

from functools import reduce
from typing import NamedTuple

import numpy as np

TAPS = 8
SLACK = 4  # pixels by which a window may leave its array
MARGIN = SLACK + TAPS // 2  # around an array, as far as the taps reach


class Windows(NamedTuple):
    corners: np.ndarray  # (frame, axis): where the first tap lies in the array with its margin
    weights: np.ndarray  # (frame, axis, weight or its derivative by the corner, tap)

    @property
    def taps(self) -> int:
        return self.weights.shape[-1]


def windows_at(corners: np.ndarray, taps: int) -> Windows:
    """One tap rounds. More give the best linear estimate for a Gaussian spectrum, which is exact
    at whole pixels. Eight are within 0.1 % up to 0.4 of Nyquist's frequency, and 1 % up to 0.6."""
    if taps == 1:
        weights = np.broadcast_to([[1.0], [0.0]], (*corners.shape, 2, 1))
        return Windows(np.rint(corners).astype(np.int64, order="C") + MARGIN, weights)
    first = np.floor(corners).astype(np.int64, order="C") + 1 - taps // 2
    nodes, variance = np.arange(taps), (0.4 + 0.2 * taps) ** 2
    distances = nodes - (corners - first)[..., None]
    near = np.exp(-(distances**2) / (2 * variance))
    among = np.exp(-((nodes - nodes[:, None]) ** 2) / (2 * variance))
    weights = np.stack([near, near * distances / variance], axis=-2) @ np.linalg.inv(among)
    return Windows(first + MARGIN, weights)


def with_margin(array: np.ndarray) -> np.ndarray:
    return np.pad(array, [(0, 0)] * (array.ndim - 2) + [(MARGIN, MARGIN)] * 2)


def without_margin(array: np.ndarray) -> np.ndarray:
    return array[..., MARGIN:-MARGIN, MARGIN:-MARGIN]


def wrapped(array: np.ndarray) -> np.ndarray:
    """With a margin that repeats it. A sampled pattern folds the probe's tails in just this way."""
    return np.pad(array, [(0, 0)] * (array.ndim - 2) + [(MARGIN, MARGIN)] * 2, "wrap")


def folded(array: np.ndarray) -> np.ndarray:
    """The adjoint of `wrapped`."""
    for _ in range(2):
        length = array.shape[-1] - 2 * MARGIN
        inner = array[..., MARGIN:-MARGIN].copy()
        for at in (*range(MARGIN), *range(MARGIN + length, 2 * MARGIN + length)):
            inner[..., (at - MARGIN) % length] += array[..., at]
        array = inner.swapaxes(-1, -2)
    return array


def _reach(windows: Windows, frame: int, shape: tuple[int, ...]) -> tuple:
    spans = zip(windows.corners[frame], shape[-2:], strict=True)
    return ..., *(slice(first, first + length + windows.taps - 1) for first, length in spans)


def _filtered(array: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    rows, columns = (length + 1 - len(down) for length in array.shape[-2:])
    half = reduce(np.add, (w * array[..., i : i + rows, :] for i, w in enumerate(down.tolist())))
    return reduce(np.add, (w * half[..., i : i + columns] for i, w in enumerate(across.tolist())))


def cut(
    array: np.ndarray, windows: Windows, frame: int, shape: tuple[int, int], slope: int = -1
) -> np.ndarray:
    """A frame's window of an array with its margin, or the derivative along the axis `slope`."""
    down, across = (windows.weights[frame, axis, int(axis == slope)] for axis in range(2))
    return _filtered(array[_reach(windows, frame, shape)], down, across)


def paste(array: np.ndarray, windows: Windows, frame: int, window: np.ndarray) -> None:
    """Adds the adjoint of `cut`."""
    padded = np.pad(window, [(0, 0)] * (window.ndim - 2) + [(windows.taps - 1,) * 2] * 2)
    down, across = windows.weights[frame, :, 0, ::-1]
    array[_reach(windows, frame, window.shape)] += _filtered(padded, down, across)
