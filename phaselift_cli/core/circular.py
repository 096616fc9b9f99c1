"""Where light lies on a periodic grid, such as an FFT's."""

import numpy as np


def circular_moments(light: np.ndarray) -> np.ndarray:
    """Down and across. The angle tells where the light lies, and the modulus how compactly."""
    profiles = (light.sum(axis=axis, dtype=float) for axis in (1, 0))
    return np.array([np.fft.ifft(each, norm="forward")[1 % len(each)] for each in profiles])


def circular_centre(light: np.ndarray) -> np.ndarray:
    """From pixel 0, within half a period."""
    return np.angle(circular_moments(light)) / (2 * np.pi) * light.shape
