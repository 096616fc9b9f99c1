"""How the light of a scan falls on its unknowns, and so how far each may step."""

import numpy as np
import scipy.fft

from phaselift_cli.optics.detector import squared_modulus

SAMPLED_WINDOWS = 16


def brightness(probe: np.ndarray) -> np.ndarray:
    """What a unit of the image adds to a frame's light, for each pixel of a window."""
    return squared_modulus(probe).sum(axis=0) * probe[0].size


def _convolved(large: np.ndarray, small: np.ndarray, is_adjoint: bool) -> np.ndarray:
    shape = [scipy.fft.next_fast_len(length, real=True) for length in large.shape]
    spectrum = scipy.fft.rfft2(small.astype(np.float64), shape)
    spectrum = (spectrum.conj() if is_adjoint else spectrum) * scipy.fft.rfft2(large, shape)
    return scipy.fft.irfft2(spectrum, shape)[: large.shape[0], : large.shape[1]]


def spread(window: np.ndarray, corners: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The sum of copies of a nonnegative window, one at each corner."""
    counts = np.zeros(shape)
    np.add.at(counts, tuple(corners.astype(int).T), 1)
    sums = _convolved(counts, window, is_adjoint=False)
    return np.where(sums > 1e-12 * sums.max(), sums, 0).astype(window.dtype)


def gathered(array: np.ndarray, window: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Σ window · array under it, at each corner."""
    return _convolved(array, window, is_adjoint=True)[tuple(corners.astype(int).T)]


def some_windows(image: np.ndarray, corners: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The squared modulus in a few windows from all over the scan."""
    chosen = corners[:: -(-len(corners) // SAMPLED_WINDOWS)].astype(int)
    return np.array([squared_modulus(image[r:, c:][: shape[0], : shape[1]]) for r, c in chosen])


def position_curvatures(image: np.ndarray, probe: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """For each frame and axis. A shift shows only as far as both image and probe have detail."""
    light, curvatures = brightness(probe), []
    frames = gathered(squared_modulus(image), light, corners)
    for axis in (0, 1):
        of_image = gathered(squared_modulus(np.gradient(image, axis=axis)), light, corners)
        of_probe = frames * brightness(np.gradient(probe, axis=axis + 1)).sum() / light.sum()
        curvatures.append(of_image * of_probe / (of_image + of_probe + 1e-30))
    return np.maximum(np.transpose(curvatures), 0)
