"""A padded Fourier transform of which only some inputs are given and some outputs wanted."""

import ctypes
from collections.abc import Sequence
from ctypes import c_int64, c_void_p
from functools import lru_cache

import numpy as np
import scipy.fft

from phaselift_cli.core.native import aligned_zeros, best_kernels
from phaselift_cli.optics.tiled import _Axis, _frequency_order, _radices


class _Plan(ctypes.Structure):
    _fields_ = (
        ("axis", _Axis),
        *((name, c_int64) for name in ("inputs", "outputs", "inverse")),
        *((name, c_void_p) for name in ("sources", "targets")),
    )


def fast_length(least: float) -> int:
    """The next length whose primes are 2, 3 and 5."""
    return int(scipy.fft.next_fast_len(int(np.ceil(least)), real=True))


@lru_cache(maxsize=32)
def _tables(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    radices = _radices(length)
    assert radices is not None
    roots = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return np.array(radices, np.int64), roots, np.argsort(_frequency_order(radices))


class Zoom:
    """Along each axis, spectrum[k] = Σ field[x] exp(−2πi k x / length), for x in `places` and k in
    `frequencies`. Either range may run beyond one period."""

    def __init__(
        self, lengths: Sequence[int], places: Sequence[range], frequencies: Sequence[range]
    ) -> None:
        self._axes = [
            (length, np.array(x, np.int64) % length, np.array(k, np.int64) % length)
            for length, x, k in zip(lengths, places, frequencies, strict=True)
        ]

    def forward(self, field: np.ndarray) -> np.ndarray:
        for length, places, frequencies in self._axes:
            field = _columns(field, length, places, frequencies, inverse=False)
        return field

    def adjoint(self, spectrum: np.ndarray) -> np.ndarray:
        for length, places, frequencies in self._axes:
            spectrum = _columns(spectrum, length, frequencies, places, inverse=True)
        return spectrum


def _columns(
    values: np.ndarray, length: int, sources: np.ndarray, targets: np.ndarray, inverse: bool
) -> np.ndarray:
    """Transforms each column, and returns them as rows."""
    values = np.ascontiguousarray(values, np.complex64)
    if len(values) != len(sources):
        raise ValueError(f"expected {len(sources)} rows, got {len(values)}")
    kernels = best_kernels()
    if kernels is None or _radices(length) is None:
        lines = np.zeros((length, values.shape[1]), np.complex64)
        for first in range(0, len(sources), length):
            lines[sources[first : first + length]] += values[first : first + length]
        done = scipy.fft.ifft(lines.T, norm="forward") if inverse else scipy.fft.fft(lines.T)
        return np.ascontiguousarray(done[:, targets])
    radices, roots, positions = _tables(length)
    sources, targets = (positions[sources], targets) if inverse else (sources, positions[targets])
    axis = _Axis(length, radices.ctypes.data, roots.ctypes.data)
    plan = _Plan(
        axis, len(sources), len(targets), inverse, sources.ctypes.data, targets.ctypes.data
    )
    out = np.empty((values.shape[1], len(targets)), np.complex64)
    line = aligned_zeros(2 * kernels.lanes * length, np.float32)
    kernels.library.zoom_columns(
        ctypes.byref(plan), values.ctypes.data, len(out), out.ctypes.data, line.ctypes.data
    )
    return out
