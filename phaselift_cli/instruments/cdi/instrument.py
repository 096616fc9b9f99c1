"""Coherent diffraction imaging: one far-field pattern of an isolated object."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Answer, Build, Facts, Instrument, Shape, Shapes
from phaselift_cli.instruments.camera_faults import CAMERA_FAULTS, with_camera_faults
from phaselift_cli.instruments.cdi import simulation
from phaselift_cli.instruments.cdi.alignment import aligned, centred, fitted_to, tilt_of
from phaselift_cli.instruments.cdi.pattern import LARGEST
from phaselift_cli.instruments.cdi.plan import CdiPlan
from phaselift_cli.instruments.cdi.problem import CdiProblem
from phaselift_cli.instruments.matching import matched
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen

SMALLEST = 16  # pixels a side
STARTS, EXAMINING = 12, 3  # the memory that these take, in that of so many frames


class Cdi(Instrument):
    plan, ambiguity, cuts_field = CdiPlan, "tilt", True
    takes = ("wavelength", "distance", "detector_pixel", "pixel", "detector_aspect")
    faults = simulation.FAULTS | {k: v for k, v in CAMERA_FAULTS.items() if k != "flooded"}

    def image_shape(self, shapes: Shapes, setup: Setup) -> Shape:
        """At most: the data decide on the binning."""
        count, *sides = shapes["intensities"]
        if count > 1:
            raise InputError(
                f"a cdi problem takes one frame, but there are {count}; sum repeated exposures, "
                "or give each pattern as an input of its own"
            )
        if min(sides) < SMALLEST:
            raise InputError(f"a cdi pattern needs at least {SMALLEST} pixels a side")
        return tuple(sides)

    def grids(self, shapes: Shapes, setup: Setup) -> tuple[Shape, Shape]:
        field = [min(side, LARGEST) for side in self.image_shape(shapes, setup)]
        count = STARTS + EXAMINING * math.prod(shapes["intensities"]) // math.prod(field)
        return (count, *field), (count, *field)

    def problem(self, measurement: Measurement, build: Build) -> CdiProblem:
        return CdiProblem(measurement, build)

    def describe(self, measurement: Measurement) -> tuple[Facts, list[str]]:
        problem = self.problem(measurement, Build())
        facts: Facts = {"image_shape": list(problem.image_shape)}
        if problem.pixel_size:
            facts["pixel_size"] = problem.pixel_size
        return facts, list(problem.notes)

    def under(self, answer: Answer, truth: np.ndarray) -> np.ndarray:
        shape = answer.signals[0].shape
        return (
            truth if truth.shape == shape or truth.ndim != 2 else fitted_to(_middled(truth), shape)
        )

    def removed(self, answer: Answer) -> str:
        return f"a shift, the twin, {super().removed(answer)}"

    def aligned(
        self, answer: Answer, truths: Mapping[str, np.ndarray], where: np.ndarray | float
    ) -> np.ndarray:
        """A shift is found poorly under a wrong tilt, so each is found twice."""
        image, truth = answer.signals[0].astype(complex), truths["truth"] * where
        places = np.indices(image.shape)
        image = image * np.exp(1j * np.tensordot(tilt_of(truth) - tilt_of(image), places, 1))
        for _ in range(2):
            image = matched(aligned(image, truth), truth, self.ambiguity)
        return image * where

    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        shape = simulation.frame_shape(specimen, recipe)
        return (1, *shape), 48 * simulation.FINER**2 * math.prod(shape)

    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
        arrays = simulation.simulate(specimen, recipe, seed)
        return Simulated(with_camera_faults(arrays, recipe.faults, seed), recipe.optics)


def _middled(truth: np.ndarray) -> np.ndarray:
    """A truth that is cut to its object need not be periodic."""
    return centred(fitted_to(truth, tuple(2 * side for side in truth.shape)))
