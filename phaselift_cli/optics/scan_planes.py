"""A scan's image and probe as C holds them, and the runs of frames into which it parts a sweep."""

import ctypes
from ctypes import c_int64, c_void_p
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.native import address, aligned_zeros
from phaselift_cli.optics.scan_windows import MARGIN, Windows

WIDEST = 16  # floats in a vector
MOST_RUNS = 32


class Runs(NamedTuple):
    order: np.ndarray  # of the frames
    bounds: np.ndarray  # where each run begins in it, and the last one ends


def runs_of(corners: np.ndarray) -> Runs:
    """Strips of the scan, which are the same for any number of threads. Later ones are shorter,
    so that the threads end together."""
    frames = len(corners)
    count = int(np.clip(0.7 * frames**0.5, 4, MOST_RUNS))
    bounds = np.unique(np.rint(frames * (1 - np.linspace(1, 0, count + 1) ** 1.6))).astype(np.int64)
    downwards = np.argsort(corners[:, 0], kind="stable")
    numbers = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    return Runs(downwards[np.lexsort((corners[downwards, 1], numbers))], bounds)


class Plane(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("rows", "stride", "taps")),
        *((name, c_void_p) for name in ("values", "gradient", "shares")),
        *((name, c_void_p) for name in ("spans", "corners", "weights")),
    )


class Planes:
    """A stack of complex arrays with a margin, and each row split in two parts."""

    def __init__(self, count: int, rows: int, columns: int) -> None:
        # Vectors overrun a row's end. An odd number of them keeps rows off the same cache sets.
        stride = WIDEST * (-(-(columns + 2 * MARGIN) // WIDEST) + 1 | 1)
        self.shape, self._shape = (rows, columns), (count, rows + 2 * MARGIN, 2, stride)
        self.values, self.gradient = (self._zeros(rows + 2 * MARGIN) for _ in range(2))
        self._shares = self._zeros(0)

    def _zeros(self, rows: int) -> np.ndarray:
        shape = self._shape[0], rows, *self._shape[2:]
        return aligned_zeros(int(np.prod(shape)), np.float32).reshape(shape)

    def _part(self, planes: np.ndarray, has_margin: bool) -> np.ndarray:
        (rows, columns), edge = np.add(self.shape, 2 * MARGIN), 0 if has_margin else MARGIN
        return planes[:, edge : rows - edge, :, edge : columns - edge]

    def load(self, arrays: np.ndarray, has_margin: bool = False) -> None:
        part = self._part(self.values, has_margin)
        part[:, :, 0], part[:, :, 1] = arrays.real, arrays.imag

    def read(self, planes: np.ndarray, has_margin: bool = False) -> np.ndarray:
        part = self._part(planes, has_margin)
        arrays = np.empty(part[:, :, 0].shape, np.complex64)
        arrays.real, arrays.imag = part[:, :, 0], part[:, :, 1]
        return arrays

    def _share_out(self, windows: Windows, height: int, runs: Runs) -> None:
        rows, starts = windows.corners[runs.order, 0], runs.bounds[:-1]
        tops = np.minimum.reduceat(rows, starts)
        heights = np.maximum.reduceat(rows, starts) + height + windows.taps - 1 - tops
        self._spans = np.column_stack([tops, tops + heights, np.cumsum(heights) - heights])
        if self._shares.shape[1] < heights.sum():
            self._shares = self._zeros(heights.sum() + MARGIN * len(tops))

    def described(self, windows: Windows, height: int, runs: Runs | None) -> list[Plane]:
        """With `runs`, they get a gradient. The windows are `height` rows high."""
        _, rows, _, stride = self._shape
        self._weights = np.ascontiguousarray(windows.weights, np.float32)
        if runs:
            self._share_out(windows, height, runs)
        corners = address(windows.corners, np.int64, 2 * len(self._weights))
        planes = []
        for arrays in zip(self.values, self.gradient, self._shares, strict=True):
            values, *pulled = (each.ctypes.data for each in arrays)
            sums = (*pulled, self._spans.ctypes.data) if runs else (None,) * 3
            planes.append(
                Plane(rows, stride, windows.taps, values, *sums, corners, self._weights.ctypes.data)
            )
        return planes
