"""How the light of a scan falls on its unknowns, and so how far each may step."""

from collections.abc import Callable

import numpy as np
import scipy.fft

from phaselift_cli.optics.detector import squared_modulus
from phaselift_cli.optics.parameters import Chart
from phaselift_cli.optics.stages import phasor

SAMPLED_WINDOWS = 32
LEAST_CONTRAST = 0.005

Carrier = Callable[[np.ndarray, bool], np.ndarray]


def brightness(probe: np.ndarray) -> np.ndarray:
    """What a unit of the image adds to a frame's light, for each pixel of a window."""
    return squared_modulus(probe).sum(axis=0) * probe[0].size


def spread(window: np.ndarray, corners: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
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


def some_windows(image: np.ndarray, corners: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A few windows from all over the scan."""
    chosen = corners[:: -(-len(corners) // SAMPLED_WINDOWS)].astype(int)
    return np.array([image[r:, c:][: shape[0], : shape[1]] for r, c in chosen])


def position_curvatures(image: np.ndarray, probe: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """For each frame and axis. A shift shows only as far as both image and probe have detail."""
    light, curvatures = brightness(probe), []
    frames = gathered(squared_modulus(image), light, corners)
    for axis in (0, 1):
        of_image = gathered(squared_modulus(np.gradient(image, axis=axis)), light, corners)
        of_probe = frames * brightness(np.gradient(probe, axis=axis + 1)).sum() / light.sum()
        curvatures.append(of_image * of_probe / (of_image + of_probe + 1e-30))
    return np.maximum(np.transpose(curvatures), 0)


def contrast(image: np.ndarray, probe: np.ndarray, corners: np.ndarray) -> float:
    """The share of the light that the image scatters out of the probe's own pattern."""
    light = brightness(probe)
    seen = some_windows(image, corners, light.shape)
    straight = np.sum(squared_modulus(np.sum(seen * light, axis=(1, 2)))) / light.sum()
    return float(1 - straight / np.sum(squared_modulus(seen) * light))


class ProbeChart(Chart):
    """Moves the probe at the detector. Its phases there show only in the scattered light, so
    under a faint specimen they take longer steps than its moduli, and along circles."""

    def __init__(
        self, probe: np.ndarray, carried: Carrier, curvature: float, scattered: float
    ) -> None:
        """`carried` is the unitary propagation, or its adjoint."""
        self._carried, self._anchor, self._scale = carried, carried(probe, False), curvature**-0.5
        power, scattered = squared_modulus(self._anchor), max(scattered, LEAST_CONTRAST)
        floor = (
            scattered * np.sum(power**2, (1, 2), keepdims=True) / power.sum((1, 2), keepdims=True)
        )
        seen = np.minimum(scattered + floor / (floor + power), 1)
        self._turns = self._scale * (seen**-0.5 - 1) * self._anchor / (power + floor)

    def coordinates(self, anchor: np.ndarray) -> np.ndarray:
        return np.zeros(anchor.size, anchor.dtype)

    def value(self, coordinates: np.ndarray) -> np.ndarray:
        change = coordinates.reshape(self._anchor.shape)
        self._turn = phasor((self._turns.conj() * change).imag)
        self._latest = (self._anchor + self._scale * change) * self._turn
        return self._carried(self._latest, True)

    def pull(self, gradient: np.ndarray, value: np.ndarray) -> np.ndarray:
        """At the coordinates that `value` was last asked for."""
        gradient = self._carried(gradient, False)
        by_phase = (gradient * self._latest.conj()).imag
        return np.ravel(self._scale * gradient * self._turn.conj() + 1j * self._turns * by_phase)
