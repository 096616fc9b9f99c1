"""What a camera's pixels collect from an intensity that is known on another grid.

One kernel interpolates, integrates over the pixel and blurs. It is the least-squares best of its
length for speckle, whose power falls linearly to the edge of its band.
"""

import ctypes
import math
from collections.abc import Iterator, Sequence
from ctypes import c_double, c_int64, c_void_p
from functools import lru_cache

import numpy as np

from phaselift_cli.core.arrays import Array, beside, namespace, scatter_add, to_host, total
from phaselift_cli.core.native import address, best_kernels

TAPS, POWERS = 8, 6
VALUE, DERIVATIVE, WIDENING = range(3)


class _Plan(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("rows", "columns", "stride")),
        ("map", c_double * 6),
        ("kernels", c_void_p),
    )


@lru_cache(maxsize=8)
def _designer(band: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the linear map from a response at them to the taps' polynomials."""
    frequencies = np.linspace(0, band, 48)
    weights = np.sqrt(1.02 - frequencies / band)
    weights[0] = 300  # the mean must be kept
    between = np.cos(np.pi * (np.arange(12) + 0.5) / 12) / 2
    solutions = []
    for t in between:
        turns = 2 * np.pi * np.outer(frequencies, np.arange(TAPS) - (TAPS - 1) / 2 - t)
        waves = weights[:, None] * np.exp(1j * turns)
        normal = (waves.conj().T @ waves).real + 1e-6 * np.eye(TAPS)
        solutions.append(np.linalg.solve(normal, waves.real.T * weights))
    return frequencies, np.tensordot(np.linalg.pinv(np.vander(between, POWERS)), solutions, 1)


def pixel_kernel(band: float, width: float, unit: float, blur: float) -> np.ndarray:
    """(kind, power, tap) for one axis, in the grid's units: a pixel of `width` behind a Gaussian
    of variance `blur` · `unit`², for intensities with frequencies up to `band`."""
    frequencies, design = _designer(band)
    exponent = -2 * (np.pi * frequencies * unit) ** 2
    response = np.sinc(frequencies * width) * np.exp(exponent * blur)
    value = design @ response
    derivative = np.roll(value * np.arange(POWERS)[::-1, None], 1, axis=0)
    return np.array([value, derivative, design @ (response * exponent)], np.float32)


class Resampler:
    """`mapping` takes a pixel's (row, column, 1) to its place on an endless grid. `window` is the
    part of that grid which the methods take and give."""

    def __init__(
        self, shape: tuple[int, ...], mapping: np.ndarray, kernels: Sequence[np.ndarray]
    ) -> None:
        self.shape, self._kernels = shape, np.array(kernels, np.float32)
        bottom, right = shape[0] - 1, shape[1] - 1
        corners = mapping @ [[0, 0, bottom, bottom], [0, right, 0, right], [1, 1, 1, 1]]
        low = np.floor(corners.min(axis=1)).astype(int) - TAPS // 2
        high = np.floor(corners.max(axis=1)).astype(int) + TAPS // 2 + 2
        self.window = [range(*ends) for ends in zip(low, high, strict=True)]
        self._grid_shape = tuple(len(each) for each in self.window)
        self._map = mapping.astype(float)
        self._map[:, 2] -= low + TAPS // 2 - 1
        entries = (c_double * 6)(*self._map.ravel())
        self._plan = _Plan(*shape, self._grid_shape[1], entries, self._kernels.ctypes.data)
        self._native = best_kernels()

    def _call(self, name: str, *addresses: int | None) -> None:
        assert self._native is not None
        getattr(self._native.library, name)(ctypes.byref(self._plan), *addresses)

    def _grid(self, grid: np.ndarray) -> int | None:
        return address(grid, np.float32, self._grid_shape[0] * self._grid_shape[1])

    def _frame(self, frame: np.ndarray) -> int | None:
        return address(frame, np.float32, self.shape[0] * self.shape[1])

    def _pixels(self) -> np.ndarray:
        return np.stack([*np.indices(self.shape), np.ones(self.shape)]).reshape(3, -1)

    def _rows_of_taps(self, down: int, across: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each row of the kernel, the (pixel, tap) indices into the grid and their weights."""
        whole, between = np.divmod(self._map @ self._pixels(), 1)
        rows, columns = (
            np.vander(between[axis] - 0.5, POWERS) @ self._kernels[axis, kind]
            for axis, kind in enumerate((down, across))
        )
        first = (whole[0] * self._grid_shape[1] + whole[1]).astype(int)[:, None] + np.arange(TAPS)
        for row in range(TAPS):
            yield (
                first + row * self._grid_shape[1],
                (rows[:, row, None] * columns).astype(np.float32),
            )

    def _read(self, grid: Array, down: int, across: int) -> Array:
        xp = namespace(grid)
        flat, frame = xp.reshape(grid, (-1,)), 0
        for at, taps in self._rows_of_taps(down, across):
            values = xp.reshape(xp.take(flat, beside(grid, at.ravel())), at.shape)
            frame = frame + xp.sum(values * beside(grid, taps), axis=1)
        return xp.reshape(frame, self.shape)

    def _is_native(self, array: Array) -> bool:
        return self._native is not None and isinstance(array, np.ndarray)

    def forward(self, grid: Array) -> Array:
        if not self._is_native(grid):
            return self._read(grid, VALUE, VALUE)
        frame = np.empty(self.shape, np.float32)
        self._call("resample", self._grid(grid), self._frame(frame))
        return frame

    def adjoint(self, frame: Array) -> Array:
        xp = namespace(frame)
        grid = xp.zeros(self._grid_shape, dtype=xp.float32, device=frame.device)
        if self._is_native(frame):
            self._call("resample_back", self._frame(frame), self._grid(grid))
            return grid
        for at, taps in self._rows_of_taps(VALUE, VALUE):
            shares = xp.reshape(beside(frame, taps) * xp.reshape(frame, (-1, 1)), (-1,))
            grid += xp.reshape(scatter_add(at.ravel(), shares, math.prod(grid.shape)), grid.shape)
        return grid

    def derivatives(self, grid: Array, weights: Array) -> tuple[np.ndarray, float]:
        """Those of Σ weights · forward(grid), by the mapping and by the blur."""
        if self._is_native(grid):
            sums = np.zeros(7)
            self._call(
                "resample_derivatives", self._grid(grid), self._frame(weights), sums.ctypes.data
            )
            return sums[:6].reshape(2, 3), float(sums[6])
        kinds = (DERIVATIVE, VALUE), (VALUE, DERIVATIVE)
        moved = np.array([to_host(self._read(grid, *each) * weights).ravel() for each in kinds])
        widened = self._read(grid, WIDENING, VALUE) + self._read(grid, VALUE, WIDENING)
        return moved @ self._pixels().T, float(total(widened * weights))
