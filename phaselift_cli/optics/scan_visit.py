"""The frames of a scan one by one, in NumPy."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from phaselift_cli.optics.detector import squared_modulus
from phaselift_cli.optics.scan_windows import cut, paste, with_margin, wrapped

if TYPE_CHECKING:
    from phaselift_cli.optics.scan import ScanOptics


class Visit:
    """Takes one frame at a time to the detector and back, and adds up the gradients."""

    def __init__(self, optics: "ScanOptics", image: np.ndarray, free: Collection[str]) -> None:
        self._optics, self._moves = optics, "positions" in free
        self._of_image, self._of_probe = optics.windows(free)
        self.step_factors: tuple[float, float, float] | None = None  # turn gradients into steps
        self.image = with_margin(image.astype(optics.complex_type))
        self.probe = wrapped(optics.values["probe"])
        self.by_image, self.by_probe = np.zeros_like(self.image), np.zeros_like(self.probe)
        self.by_corner, self.by_gain = np.zeros((optics.frames, 2)), np.zeros(optics.frames)
        self.by_background: np.ndarray = np.zeros(optics.layout.frame_size)

    def out(self, frame: int) -> np.ndarray:
        shape = self._optics.window_shape
        self._seen = cut(self.image, self._of_image, frame, shape)
        self._light = cut(self.probe, self._of_probe, frame, shape)
        self._fields = self._optics.propagated(self._light * self._seen)
        return squared_modulus(self._fields).sum(axis=0).ravel()

    def home(self, frame: int, weights: np.ndarray) -> None:
        optics, shape = self._optics, self._optics.window_shape
        weights = float(optics.values["gains"][frame]) * weights.reshape(shape)
        waves = optics.propagated(weights * self._fields, adjoint=True)
        by_seen, by_light = (waves * self._light.conj()).sum(axis=0), waves * self._seen.conj()
        if self.step_factors:
            of_image, of_probe, crowding = self.step_factors
            light, seen = squared_modulus(self._light).sum(axis=0), squared_modulus(self._seen)
            total = float(light.sum())
            by_seen *= of_image / (light + np.vdot(light, light) / total + 2 * crowding * total)
            by_light *= of_probe / (seen + np.vdot(light, seen) / total + 1e-30)
        paste(self.by_image, self._of_image, frame, by_seen)
        paste(self.by_probe, self._of_probe, frame, by_light)
        if self._moves:
            shifted = (self.probe, self._of_probe, by_light), (self.image, self._of_image, by_seen)
            array, windows, gradient = shifted[not optics.shifts_probe]
            slopes = (cut(array, windows, frame, shape, axis) for axis in range(2))
            self.by_corner[frame] = [np.vdot(gradient, slope).real for slope in slopes]
