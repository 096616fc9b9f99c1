"""The coordinates in which a descent moves a scan's image."""

from functools import partial

import numpy as np

from phaselift_cli.core.threads import bands, shared_out
from phaselift_cli.instruments.ptychography.probes import radius_of
from phaselift_cli.optics.detector import squared_modulus
from phaselift_cli.optics.parameters import Chart
from phaselift_cli.optics.scan import ScanOptics
from phaselift_cli.optics.stages import phasor

MOST_WAVES = 96  # along an axis


class SlowPhaseChart(Chart):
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
        self._turn = np.ones_like(anchor)
        self._by_bands = partial(shared_out, items=bands(anchor.shape), threads=threads)

    def coordinates(self, anchor: np.ndarray) -> np.ndarray:
        return np.zeros(anchor.size + self._gains.size, anchor.dtype)

    def _split(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pixels, slow = np.split(coordinates, [self._anchor.size])
        return pixels.reshape(self._anchor.shape), slow.reshape(self._gains.shape)

    def value(self, coordinates: np.ndarray) -> np.ndarray:
        (pixels, slow), (down, across) = self._split(coordinates), self._waves
        phases, image = (self._gains * slow.real) @ across.T, np.empty_like(self._anchor)

        def fill(rows: slice) -> None:
            turn = self._turn[rows] = phasor(down[rows] @ phases)
            np.multiply(self._anchor[rows] + self._scale[rows] * pixels[rows], turn, image[rows])

        self._by_bands(fill)
        return image

    def pull(self, gradient: np.ndarray, value: np.ndarray) -> np.ndarray:
        """At the latest `value`."""
        pulled = np.empty(gradient.size + self._gains.size, gradient.dtype)
        (pixels, slow), (down, across) = self._split(pulled), self._waves

        def fill(rows: slice) -> np.ndarray:
            np.multiply(self._scale[rows] * gradient[rows], self._turn[rows].conj(), pixels[rows])
            by_phase = gradient[rows] * value[rows].conj()
            return np.asarray(down[rows].T @ np.ascontiguousarray(by_phase.imag))

        slow[:] = self._gains * (np.sum(self._by_bands(fill), axis=0) @ across)
        return pulled


def phase_reach(optics: ScanOptics) -> float:
    """The distance over which a frame compares the image's phases, along an axis."""
    probe = optics.values["probe"]
    if optics.scan.transfer is None:
        return max(radius_of(probe) / 2**0.5, 1.0)
    waves, places = optics.propagated(probe), np.indices(probe.shape[1:])[:, None]
    moved = optics.propagated(places * probe) - places * waves
    # What crosses the window's edge has not moved by the whole window.
    shifts = np.minimum(squared_modulus(moved), squared_modulus(waves) * len(probe[0]) ** 2 / 16)
    return max(float(shifts.sum() / squared_modulus(waves).sum() / 2) ** 0.5, 1.0)
