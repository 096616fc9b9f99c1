"""Free space by the angular spectrum: a plane wave gains exp(+i kz z). Lengths are in pixels."""

from typing import NamedTuple

import numpy as np

NODES = 5  # of the quadrature over distances; they follow phases of up to about 3 rad rms


class Waves(NamedTuple):
    """Plane waves on a grid of frequencies, in cycles per pixel."""

    rows: np.ndarray  # a column vector
    columns: np.ndarray
    wavelength: float  # in the medium

    @classmethod
    def of(cls, shape: tuple[int, ...], wavelength: float) -> "Waves":
        """In the order of an FFT."""
        return cls(np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1])[None], wavelength)

    @property
    def sines(self) -> np.ndarray:
        return self.wavelength * np.hypot(self.rows, self.columns)

    @property
    def cosines(self) -> np.ndarray:
        return np.sqrt(np.maximum(1 - self.sines**2, 1e-12))

    @property
    def lag(self) -> np.ndarray:
        """kz − k, free of cancellation. The axial wave's own phase changes no intensity."""
        return -2 * np.pi / self.wavelength * np.minimum(self.sines, 1) ** 2 / (1 + self.cosines)

    @property
    def tangents(self) -> np.ndarray:
        """How far each wave moves along the rows and along the columns, for each pixel of z."""
        return np.abs(np.broadcast_arrays(self.rows, self.columns)) * self.wavelength / self.cosines

    @property
    def ramps(self) -> np.ndarray:
        """The phases that move a field by one row, and by one column."""
        return -2 * np.pi * np.stack(np.broadcast_arrays(self.rows, self.columns))

    def blurred_along_axis(self, deviation: float) -> np.ndarray:
        """Factors whose patterns add up to the mean over a Gaussian of distances."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(NODES)
        phases = deviation * nodes[:, None, None] * self.lag
        return np.sqrt(weights / weights.sum())[:, None, None] * np.exp(1j * phases)
