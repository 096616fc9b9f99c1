"""A scan's image and probe as C holds them, and the runs of frames into which it parts a sweep."""

import ctypes
from ctypes import c_int64, c_void_p
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.native import address, aligned_zeros
from phaselift_cli.models.windows import Windows

WIDEST = 16  # floats in a vector
BLOCK = 4  # rows that a shift reads at once, also at a plane's end
MOST_RUNS, LEAST_RUNS = 32, 4
OVERLAPS = 1 << 28  # bytes; each run adds a window's height of rows to the shares of the gradient


class Runs(NamedTuple):
    order: np.ndarray  # of the frames
    bounds: np.ndarray  # where each run begins in it, and the last one ends

    def spans(self, windows: Windows, height: int) -> np.ndarray:
        """The first row and the end of those that each run meets, and the count of all before."""
        rows, starts = windows.corners[self.order, 0], self.bounds[:-1]
        tops = np.minimum.reduceat(rows, starts)
        heights = np.maximum.reduceat(rows, starts) + height + windows.taps - 1 - tops
        return np.column_stack([tops, tops + heights, np.cumsum(heights) - heights])


def runs_of(corners: np.ndarray, band: int) -> Runs:
    """Strips of the scan, which are the same for any number of threads. Later ones are shorter,
    so that the threads end together. A window's height of all slices takes `band` bytes."""
    frames = len(corners)
    count = int(np.clip(min(0.7 * frames**0.5, OVERLAPS / band), LEAST_RUNS, MOST_RUNS))
    bounds = np.unique(np.rint(frames * (1 - np.linspace(1, 0, count + 1) ** 1.6))).astype(np.int64)
    downwards = np.argsort(corners[:, 0], kind="stable")
    numbers = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    return Runs(downwards[np.lexsort((corners[downwards, 1], numbers))], bounds)


class Plane(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("rows", "columns", "margin", "stride", "taps")),
        *((name, c_void_p) for name in ("given", "result", "values", "shares")),
        *((name, c_void_p) for name in ("spans", "corners", "weights")),
    )


class Planes:
    """The memory in which C works on a stack of complex arrays. It adds a `margin` of zeros."""

    def __init__(self, margin: int) -> None:
        self._margin = margin
        self._values = self._shares = np.zeros(0, np.float32)
        self.result = np.zeros(0, np.complex64)
        self._in_use: tuple = ()  # by C

    def described(
        self, given: np.ndarray, windows: Windows, spans: np.ndarray | None, has_result: bool
    ) -> list[Plane]:
        """The sweep leaves in `result` their gradient if there are `spans`, else the arrays."""
        rows, columns = (length + 2 * self._margin for length in given.shape[1:])
        # Vectors overrun a row's end. An odd number of them keeps rows off the same cache sets.
        stride = WIDEST * (-(-columns // WIDEST) + 1 | 1)
        shared_rows = 0 if spans is None else int(np.sum(spans[:, 1] - spans[:, 0]))
        self._values = _at_least(self._values, (len(given) * rows + BLOCK) * 2 * stride)
        self._shares = _at_least(self._shares, len(given) * shared_rows * 2 * stride)
        given = np.ascontiguousarray(given, np.complex64)
        self.result = np.empty_like(given[: len(given) * has_result])
        weights = np.ascontiguousarray(windows.weights, np.float32)
        self._in_use = given, spans, weights
        return [
            Plane(
                *(rows, columns, self._margin, stride, windows.taps, given[at].ctypes.data),
                self.result[at].ctypes.data if has_result else None,
                self._values[at * rows * 2 * stride :].ctypes.data,
                self._shares[at * shared_rows * 2 * stride :].ctypes.data if shared_rows else None,
                None if spans is None else address(spans, np.int64, spans.size),
                address(windows.corners, np.int64, 2 * len(weights)),
                weights.ctypes.data,
            )
            for at in range(len(given))
        ]

    def taken(self) -> np.ndarray:
        """The result. It keeps neither that nor what was given, which may be large."""
        result, self.result, self._in_use = self.result, self.result[:0].copy(), ()
        return result


def _at_least(memory: np.ndarray, size: int) -> np.ndarray:
    return memory if memory.size >= size else aligned_zeros(size + size // 16, np.float32)
