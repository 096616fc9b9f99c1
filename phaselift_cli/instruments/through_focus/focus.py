"""The set-up of a stack in pixels, and the padded grid that its field needs."""

import math
from typing import Any

import numpy as np
import scipy.fft

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Shape
from phaselift_cli.instruments.setup import Setup

LEAST_PHASE = 1e-3  # radians, by which the finest detail must turn across the stack


class Focus:
    def __init__(self, setup: Setup, frames: Shape) -> None:
        self.pixel, index = setup["pixel"], setup.index or 1.0
        self.wavelength, self.sine = setup["wavelength"] / index / self.pixel, setup.sine()
        self.distances = np.array(setup.distances(frames[0])) / self.pixel
        self.source_sine = (setup.condenser_na or 0.0) / index
        sine = min(self.sine, self.wavelength / 2 + self.source_sine, 0.95)
        self.reach = float(np.abs(self.distances).max()) * sine / (1 - sine**2) ** 0.5
        # Light enters a frame from beyond its edges, so the field there is unknown too.
        sides = (side + min(2 * math.ceil(self.reach) + 8, max(side, 32)) for side in frames[1:])
        self.shape = tuple(16 * scipy.fft.next_fast_len(-(-side // 16), True) for side in sides)
        extras = np.subtract(self.shape, frames[1:]).tolist()
        self._widths = [(each // 2, each - each // 2) for each in extras]
        self.inside = tuple(slice(before, -after) for before, after in self._widths)

    def check(self) -> None:
        """Refuses lengths with which no frame could tell of the phase."""
        cutoff, is_single = min(self.sine / self.wavelength, 0.5), len(self.distances) == 1
        span = abs(self.distances[0]) if is_single else np.ptp(self.distances)
        if not span and is_single:
            raise InputError("one frame in focus shows no phase: give its optics.defocus, not 0")
        if not span:
            raise InputError("optics.defocus needs two or more different distances, or one frame")
        if cutoff * min(self.shape) < 2:
            fault = "optics.pixel and the wavelength make the frames narrower than a few spots"
        elif np.pi * self.wavelength * span * cutoff**2 < LEAST_PHASE:
            fault = "at this optics.pixel and wavelength, optics.defocus hardly changes the frames"
        else:
            return
        raise InputError(f"{fault}; check their units")

    def padded(self, image: np.ndarray, mode: Any = "constant") -> np.ndarray:
        return np.pad(image, [(0, 0)] * (image.ndim - 2) + self._widths, mode)
