"""How the light of a scan falls on its image."""

import numpy as np
import scipy.fft

from phaselift_cli.core.arrays import squared_modulus


def brightness(probe: np.ndarray) -> np.ndarray:
    """What a unit of the image adds to a frame's light, for each pixel of a window."""
    return squared_modulus(probe).sum(axis=0) * probe[0].size


def overlaid(window: np.ndarray, corners: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The sum of copies of a window, one at each corner."""
    sums, (rows, columns) = np.zeros(shape, window.dtype), window.shape
    for row, column in corners.astype(int).tolist():
        sums[row : row + rows, column : column + columns] += window
    return sums


def usual(coverage: np.ndarray) -> float:
    """The coverage that most of the light meets."""
    return float(np.sum(coverage**2) / coverage.sum())


def gathered(array: np.ndarray, window: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Σ window · array under it, at each corner."""
    shape = [scipy.fft.next_fast_len(length, real=True) for length in array.shape]
    spectrum = scipy.fft.rfft2(window.astype(np.float64), shape).conj()
    sums = scipy.fft.irfft2(spectrum * scipy.fft.rfft2(array, shape), shape)
    return sums[tuple(corners.astype(int).T)]
