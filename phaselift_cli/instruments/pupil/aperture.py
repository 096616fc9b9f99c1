"""The pupil's grid, from the microscope's lengths."""

import math

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Shape
from phaselift_cli.instruments.lengths import format_length
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.models.propagation import Waves

LEAST_RADIUS, COARSEST = 2.5, 8


class Aperture:
    """The set-up in camera pixels. The pupil is sampled at the frames' own frequencies."""

    def __init__(self, setup: Setup, frames: Shape) -> None:
        self.pixel, self.sine, self.frame_shape = setup["pixel"], setup.sine(), frames[1:]
        self.wavelength = setup["wavelength"] / (setup.index or 1.0) / self.pixel
        self.distances = np.array(setup.distances(frames[0])) / self.pixel
        self.cutoff = self.sine / self.wavelength  # in cycles per pixel
        self.radii = self.cutoff * np.array(frames[1:])
        self.finer = math.ceil(4 * self.cutoff - 0.05)  # samples that the intensity needs
        if self.radii.min() < LEAST_RADIUS or self.finer > COARSEST:
            raise InputError(
                f"optics.pixel, optics.na and the wavelength give a spot {0.5 / self.cutoff:.3g} "
                f"pixels wide, in frames of {min(frames[1:])}; check their units"
            )
        self.halves = np.ceil(self.radii + 0.5).astype(int)
        self.box = tuple((2 * self.halves + 1).tolist())
        self.finer = max(
            self.finer, *(-(-b // n) for b, n in zip(self.box, frames[1:], strict=True))
        )
        self.pattern_shape = tuple(self.finer * side for side in frames[1:])
        self.image_shape = tuple(map(max, self.box, frames[1:]))
        rows, columns = (
            np.arange(-h, h + 1) / n for h, n in zip(self.halves, frames[1:], strict=True)
        )
        self.waves = Waves(rows[:, None], columns[None], self.wavelength)
        starts = [
            side // 2 - half for side, half in zip(self.image_shape, self.halves, strict=True)
        ]
        self.inside = tuple(slice(at, at + n) for at, n in zip(starts, self.box, strict=True))

    @property
    def disc(self) -> tuple[np.ndarray, np.ndarray]:
        """y and x of the box, in units of the pupil's radius."""
        return self.waves.rows / self.cutoff, self.waves.columns / self.cutoff


def sampling_notes(aperture: Aperture) -> list[str]:
    notes = []
    if aperture.cutoff > 0.5:
        finest = format_length(aperture.pixel / 4 / aperture.cutoff, 3)
        notes.append(
            f"the sampling is too coarse for optics.na: the spots need an optics.pixel of {finest}"
        )
    reach = np.ptp(aperture.distances) / 2 * math.tan(math.asin(min(aperture.sine, 0.9)))
    if reach > min(aperture.frame_shape) / 2:
        notes.append(
            f"the farthest spots are {2 * reach:.0f} pixels wide and overflow the frames, so the "
            "propagator's sampling is too coarse; crop less, or leave those planes out"
        )
    return notes
