"""A padded Fourier transform of which only some inputs are given and some outputs wanted."""

import ctypes
from collections.abc import Sequence
from ctypes import c_int64, c_void_p

import numpy as np
import scipy.fft

from phaselift_cli.core.arrays import Array, beside, fft_of, namespace, padded
from phaselift_cli.core.native import aligned_zeros, best_kernels
from phaselift_cli.core.native.fft import Axis, axis_of, frequency_order, suits_kernels


class _Plan(ctypes.Structure):
    _fields_ = (
        ("axis", Axis),
        *((name, c_int64) for name in ("inputs", "outputs", "inverse")),
        *((name, c_void_p) for name in ("sources", "targets")),
    )


def fast_length(least: float) -> int:
    """The next length whose primes are 2, 3 and 5."""
    return int(scipy.fft.next_fast_len(int(np.ceil(least)), real=True))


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

    def forward(self, field: Array) -> Array:
        for length, places, frequencies in self._axes:
            field = _columns(field, length, places, frequencies, inverse=False)
        return field

    def adjoint(self, spectrum: Array) -> Array:
        for length, places, frequencies in self._axes:
            spectrum = _columns(spectrum, length, frequencies, places, inverse=True)
        return spectrum


def _columns(
    values: Array, length: int, sources: np.ndarray, targets: np.ndarray, inverse: bool
) -> Array:
    """Transforms each column, and returns them as rows."""
    xp, kernels = namespace(values), best_kernels()
    if values.shape[0] != len(sources):
        raise ValueError(f"expected {len(sources)} rows, got {values.shape[0]}")
    if kernels is None or xp is not np or not suits_kernels((length,)):
        first = int(sources[0])
        periods = padded(
            xp.astype(values, xp.complex64), [(first, -(first + len(sources)) % length), (0, 0)]
        )
        lines = xp.sum(xp.reshape(periods, (-1, length, values.shape[1])), axis=0).T
        fft = fft_of(values)
        done = fft.ifft(lines, norm="forward") if inverse else fft.fft(lines)
        return xp.take(done, beside(done, targets), axis=1)
    values = np.ascontiguousarray(values, np.complex64)
    positions = np.argsort(frequency_order(length))
    sources, targets = (positions[sources], targets) if inverse else (sources, positions[targets])
    axis = axis_of(length)
    plan = _Plan(
        axis, len(sources), len(targets), inverse, sources.ctypes.data, targets.ctypes.data
    )
    out = np.empty((values.shape[1], len(targets)), np.complex64)
    line = aligned_zeros(2 * kernels.lanes * length, np.float32)
    kernels.library.zoom_columns(
        ctypes.byref(plan), values.ctypes.data, len(out), out.ctypes.data, line.ctypes.data
    )
    return out
