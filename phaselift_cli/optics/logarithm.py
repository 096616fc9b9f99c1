"""Moves a field by its logarithm, which cannot tie a vortex into it."""

import numpy as np
import scipy.fft

from phaselift_cli.optics.parameters import Chart
from phaselift_cli.optics.stages import phasor

BRIGHTEST = 8.0  # the most that one descent may add to the logarithm of an amplitude


class LogChart(Chart):
    """anchor · exp(P x). At each frequency, P is the inverse root of a 2×2 curvature in the
    logarithm of the amplitude and the phase."""

    def __init__(self, anchor: np.ndarray, curvature: np.ndarray) -> None:
        """`curvature` is (2, 2, rows, columns), even in the frequency, in the order of an FFT."""
        (a, b), (_, d) = curvature
        root = np.sqrt(a * d - b**2)
        divisor = root * np.sqrt(a + d + 2 * root)
        # On z = x + i y, a symmetric matrix acts as `direct` z + `crossed` conj(z).
        direct, crossed = (a + d) / 2 + root, (d - a) / 2 - 1j * b
        self._direct = (direct / divisor).astype(anchor.real.dtype)
        self._crossed = (crossed / divisor).astype(anchor.dtype)
        self._anchor = anchor

    def _filtered(self, values: np.ndarray) -> np.ndarray:
        spectrum = scipy.fft.fft2(values)
        mirrored = np.roll(spectrum[::-1, ::-1], 1, axis=(0, 1)).conj()
        return scipy.fft.ifft2(self._direct * spectrum + self._crossed * mirrored, overwrite_x=True)

    def coordinates(self, anchor: np.ndarray) -> np.ndarray:
        return np.zeros(anchor.size, anchor.dtype)

    def value(self, coordinates: np.ndarray) -> np.ndarray:
        change = self._filtered(coordinates.reshape(self._anchor.shape))
        return self._anchor * np.exp(np.minimum(change.real, BRIGHTEST)) * phasor(change.imag)

    def pull(self, gradient: np.ndarray, value: np.ndarray) -> np.ndarray:
        return self._filtered(gradient * value.conj()).ravel()
