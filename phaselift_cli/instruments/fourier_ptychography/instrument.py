"""Fourier ptychography: a microscope takes a frame for each angle of its light."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.fft

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import FRAMES, Answer, Build, Entry, Instrument, Shape, Shapes
from phaselift_cli.instruments.camera_faults import CAMERA_FAULTS, with_camera_faults
from phaselift_cli.instruments.fourier_ptychography import simulation
from phaselift_cli.instruments.fourier_ptychography.microscope import (
    Microscope,
    about_middle,
    is_periodic,
)
from phaselift_cli.instruments.fourier_ptychography.plan import MicroscopePlan
from phaselift_cli.instruments.fourier_ptychography.problem import SpectrumProblem
from phaselift_cli.instruments.matching import matched
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.ptychography.overlap import LITTLE_OVERLAP, overlap_of
from phaselift_cli.instruments.ptychography.sampling import GEOMETRY_KEYS, stated_geometry
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen


def _angles(arrays: Mapping[str, np.ndarray], setup: Setup) -> np.ndarray:
    return stated_geometry(setup).applied(arrays["angles"].astype(float))


def _microscope(
    angles: np.ndarray, frame_shape: Shape, setup: Setup, is_padded: bool
) -> Microscope:
    microscope = Microscope(setup, frame_shape, float(np.hypot(*angles.T).max()), is_padded)
    if (np.ptp(angles, axis=0) * microscope.per_sine).max() < 1:
        raise InputError(
            f"the angles differ by {np.ptp(angles, axis=0).max():.2g} at most, which is less "
            "than a pixel of the spectrum; check data.angle_unit"
        )
    return microscope


def _spectrum(image: np.ndarray) -> np.ndarray:
    return scipy.fft.fftshift(scipy.fft.fft2(image, norm="forward"))


def _image(spectrum: np.ndarray) -> np.ndarray:
    return scipy.fft.ifft2(scipy.fft.ifftshift(spectrum), norm="forward")


def _overlap_notes(angles: np.ndarray, microscope: Microscope) -> tuple[str, ...]:
    share = overlap_of(angles * microscope.per_sine, microscope.ideal_pupil())
    note = (
        f"too little overlap: the pupils of neighbouring LEDs share {share:.0%} of their area, "
        "and 60% is usual; check optics.na and data.angle_unit, or move the LEDs further off"
    )
    return (note,) * (share < LITTLE_OVERLAP)


class FourierPtychography(Instrument):
    entries = FRAMES | {"angles": Entry(2, True, True)}
    needs = ("wavelength", "pixel", "na")
    takes = ("index", "distance", *GEOMETRY_KEYS)
    example = Setup.model_validate({"wavelength": "532 nm", "pixel": "1.6 um", "na": 0.1})
    faults = simulation.FAULTS | CAMERA_FAULTS
    plan = MicroscopePlan

    def extents(self, arrays: Mapping[str, np.ndarray], frame_shape: Shape, setup: Setup) -> Shapes:
        microscope = _microscope(_angles(arrays, setup), frame_shape, setup, is_padded=True)
        return {
            "image": microscope.image_shape,
            "spectrum": microscope.spectrum_shape,
            "window": microscope.window,
        }

    def image_shape(self, shapes: Shapes, setup: Setup) -> Shape:
        return shapes["image"]

    def grids(self, shapes: Shapes, setup: Setup) -> tuple[Shape, Shape]:
        """The preconditioners and the start hold further copies of the spectrum."""
        return (4, *shapes["spectrum"]), (shapes["intensities"][0], *shapes["window"])

    def problem(self, measurement: Measurement, build: Build) -> SpectrumProblem:
        if build.support is not None:
            raise InputError("prior.support has no meaning for Fourier ptychography")
        frames, setup = measurement.intensities, measurement.setup
        angles = _angles(measurement.arrays, setup)
        microscope = _microscope(angles, frames.shape[1:], setup, not is_periodic(frames))
        problem = SpectrumProblem(
            microscope,
            frames,
            angles,
            measurement.valid,
            real_type=build.real_type,
            threads=build.threads,
        )
        problem.pixel_size = setup["pixel"] / microscope.factor
        problem.notes = (*_overlap_notes(angles, microscope), *problem.notes)
        return problem

    def removed(self, answer: Answer) -> str:
        return "a complex factor, a tilt and a shift"

    def under(self, answer: Answer, truth: np.ndarray) -> np.ndarray:
        """A truth may sample the same field of view more finely, or more coarsely."""
        shape = answer.signals[0].shape
        if truth.ndim != 2 or truth.shape[0] * shape[1] != truth.shape[1] * shape[0]:
            return truth
        return _image(about_middle(_spectrum(truth), shape))

    def aligned(
        self, answer: Answer, truths: Mapping[str, np.ndarray], where: np.ndarray | float
    ) -> np.ndarray:
        """A tilt of the pupil shifts the image."""
        truth = truths["truth"]
        image = matched(answer.signals[0], truth, "tilt")
        shifted = _image(matched(_spectrum(image), _spectrum(truth), "tilt"))
        return matched(shifted * where, truth * where, "tilt")

    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        frame_shape = simulation.microscope_for(specimen.shape, recipe).frame_shape
        shape = (recipe.frames or simulation.LEDS, *frame_shape)
        return shape, 20 * math.prod(shape) + 640 * math.prod(specimen.shape)

    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
        arrays = simulation.simulate(specimen, recipe, seed)
        return Simulated(with_camera_faults(arrays, recipe.faults, seed), recipe.optics)
