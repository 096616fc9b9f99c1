"""The coordinates in which a descent moves a scan's image, probe and positions."""

from functools import partial

import numpy as np

from phaselift_cli.core.arrays import phasor, squared_modulus
from phaselift_cli.core.threads import bands, shared_out
from phaselift_cli.instruments.ptychography.probes import radius_of
from phaselift_cli.models.coverage import brightness, gathered
from phaselift_cli.models.preconditioners import Mapped, Preconditioner
from phaselift_cli.models.scan import Scan

MOST_WAVES = 96  # along an axis
SAMPLED_WINDOWS = 32
LEAST_CONTRAST = 0.005


class SlowPhasePreconditioner(Preconditioner):
    """(anchor + scale · pixels) · exp(i slow phase).

    Each frame sees only the differences of the phase across its probe. So a wave of q radians a
    pixel, longer than the probe's `reach`, has (q · reach)² times a pixel's curvature, and would
    be the last thing to converge if it had no coordinate of its own.
    """

    def __init__(
        self, anchor: np.ndarray, curvature: np.ndarray, reach: float, threads: int = 1
    ) -> None:
        self._anchor, self._scale = anchor, (curvature**-0.5).astype(anchor.real.dtype)
        self._waves, squares = [], []
        for length in anchor.shape:
            numbers = np.pi / length * np.arange(min(2 + length // (2 * reach), length, MOST_WAVES))
            waves = np.cos(np.outer(np.arange(length) + 0.5, numbers))
            self._waves.append((waves / np.linalg.norm(waves, axis=0)).astype(self._scale.dtype))
            squares.append((numbers * reach) ** 2)
        seen = np.add.outer(*squares)
        seen[0, 0] = 1
        level = float(np.mean(curvature * squared_modulus(anchor)))
        self._gains = np.sqrt(2 * np.maximum(1 / seen - 1, 0) / level).astype(self._scale.dtype)
        self.origin = np.zeros(anchor.size + self._gains.size, anchor.dtype)
        self._by_bands = partial(shared_out, items=bands(anchor.shape), threads=threads)

    def _split(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pixels, slow = np.split(coordinates, [self._anchor.size])
        return pixels.reshape(self._anchor.shape), slow.reshape(self._gains.shape)

    def forward(self, coordinates: np.ndarray) -> Mapped:
        (pixels, slow), (down, across) = self._split(coordinates), self._waves
        phases = (self._gains * slow.real) @ across.T
        image, turn = np.empty_like(self._anchor), np.empty_like(self._anchor)

        def fill(rows: slice) -> None:
            turn[rows] = phasor(down[rows] @ phases)
            np.multiply(
                self._anchor[rows] + self._scale[rows] * pixels[rows], turn[rows], image[rows]
            )

        def backward(gradient: np.ndarray) -> np.ndarray:
            found = np.empty(coordinates.size, gradient.dtype)
            by_pixels, by_waves = self._split(found)

            def of_band(rows: slice) -> np.ndarray:
                np.multiply(self._scale[rows] * gradient[rows], turn[rows].conj(), by_pixels[rows])
                by_phase = gradient[rows] * image[rows].conj()
                return np.asarray(down[rows].T @ np.ascontiguousarray(by_phase.imag))

            by_waves[:] = self._gains * (np.sum(self._by_bands(of_band), axis=0) @ across)
            return found

        self._by_bands(fill)
        return image, backward


def phase_reach(model: Scan, probe: np.ndarray) -> float:
    """The distance over which a frame compares the image's phases, along an axis."""
    if model.transfer is None:
        return max(radius_of(probe) / 2**0.5, 1.0)
    waves, places = model.propagated(probe), np.indices(probe.shape[1:])[:, None]
    moved = model.propagated(places * probe) - places * waves
    # What crosses the window's edge has not moved by the whole window.
    shifts = np.minimum(squared_modulus(moved), squared_modulus(waves) * len(probe[0]) ** 2 / 16)
    return max(float(shifts.sum() / squared_modulus(waves).sum() / 2) ** 0.5, 1.0)


def _some_windows(image: np.ndarray, corners: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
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


def _contrast(image: np.ndarray, probe: np.ndarray, corners: np.ndarray) -> float:
    """The share of the light that the image scatters out of the probe's own pattern."""
    light = brightness(probe)
    seen = _some_windows(image, corners, light.shape)
    straight = np.sum(squared_modulus(np.sum(seen * light, axis=(1, 2)))) / light.sum()
    return float(1 - straight / np.sum(squared_modulus(seen) * light))


class ProbePreconditioner(Preconditioner):
    """Moves the probe at the detector. Its phases there show only in the scattered light, so
    under a faint specimen they take longer steps than its moduli, and along circles."""

    def __init__(
        self, model: Scan, probe: np.ndarray, image: np.ndarray, corners: np.ndarray
    ) -> None:
        self._model, self.origin = model, np.zeros(probe.size, probe.dtype)
        light = brightness(probe)
        seen = squared_modulus(_some_windows(image, corners, light.shape))
        level = float(np.sum(seen * light) / light.sum()) / len(seen)
        self._anchor, self._scale = self._carried(probe), (level * model.count * light.size) ** -0.5
        power = squared_modulus(self._anchor)
        scattered = max(_contrast(image, probe, corners), LEAST_CONTRAST)
        floor = (
            scattered * np.sum(power**2, (1, 2), keepdims=True) / power.sum((1, 2), keepdims=True)
        )
        share = np.minimum(scattered + floor / (floor + power), 1)
        self._turns = self._scale * (share**-0.5 - 1) * self._anchor / (power + floor)

    def _carried(self, waves: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """The unitary propagation."""
        return self._model.propagated(waves, adjoint) * waves[0].size ** -0.5

    def forward(self, coordinates: np.ndarray) -> Mapped:
        change = coordinates.reshape(self._anchor.shape)
        turn = phasor((self._turns.conj() * change).imag)
        waves = (self._anchor + self._scale * change) * turn

        def backward(gradient: np.ndarray) -> np.ndarray:
            gradient = self._carried(gradient)
            by_phase = (gradient * waves.conj()).imag
            return np.ravel(self._scale * gradient * turn.conj() + 1j * self._turns * by_phase)

        return self._carried(waves, True), backward
