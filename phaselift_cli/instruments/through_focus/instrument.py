"""Through focus: a camera sees the field at several distances."""

import math
from collections.abc import Sequence
from dataclasses import replace

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Answer, Build, Instrument, Shape, Shapes
from phaselift_cli.instruments.camera_faults import CAMERA_FAULTS, with_camera_faults
from phaselift_cli.instruments.hologram.plan import HologramPlan
from phaselift_cli.instruments.hologram.problem import HologramProblem
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.ptychography.sampling import magnification
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen
from phaselift_cli.instruments.through_focus import simulation
from phaselift_cli.instruments.through_focus.condenser import KERNELS
from phaselift_cli.instruments.through_focus.focus import Focus
from phaselift_cli.instruments.through_focus.plan import FocusPlan
from phaselift_cli.instruments.through_focus.problem import CURVATURE, ThroughFocusProblem
from phaselift_cli.solvers.plan import Plan


class ThroughFocus(Instrument):
    plan = FocusPlan
    needs, takes = ("wavelength", "pixel", "defocus"), ("na", "index", "condenser_na")
    example = Setup.model_validate(
        {"wavelength": "532 nm", "pixel": "0.5 um", "defocus_step": "15 um"}
    )
    faults = simulation.FAULTS | CAMERA_FAULTS

    def grids(self, shapes: Shapes, setup: Setup) -> tuple[Shape, Shape]:
        count, *_ = frames = shapes["intensities"]
        padded = (count, *Focus(setup, frames).shape)
        kernels = KERNELS if setup.condenser_na else 1
        return (3 * kernels * count, *padded[1:]), (kernels * count, *padded[1:])

    def equivalent(self, setup: Setup) -> Setup:
        """One frame at a `distance`. A cone beam gives the frame of a plane wave at a shorter
        one, magnified (the Fresnel scaling theorem)."""
        if setup.distance is None:
            return setup
        if setup.has("defocus") or setup.propagation == "far":
            other = "optics.defocus" if setup.has("defocus") else "propagation: far"
            raise InputError(f"optics.distance belongs to one hologram, and excludes {other}")
        cone = magnification(setup.model_copy(update={"propagation": "near"}))
        pixel = setup.pixel or setup["detector_pixel"] / (setup.magnification or 1) / cone
        used = ("distance", "focus_distance", "propagation", "detector_pixel", "magnification")
        plain = {"pixel": pixel, "defocus": (setup.distance / cone,)}
        return setup.model_copy(update=dict.fromkeys(used) | plain)

    def problem(self, measurement: Measurement, build: Build) -> ThroughFocusProblem:
        kind = HologramProblem if len(measurement.intensities) == 1 else ThroughFocusProblem
        return kind(measurement, build)

    def plan_for(self, setup: Setup) -> type[Plan]:
        return HologramPlan if len(setup.defocus or ()) == 1 else FocusPlan

    def hidden(self, answer: Answer) -> str:
        """A tilted field moves its frames as a drift does, and a curved one magnifies them."""
        if CURVATURE in answer.fitted:
            return "defocus"
        return "tilt" if "shifts" in answer.fitted else self.ambiguity

    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        recipe = _defocused(recipe)
        frames = (recipe.frame_count(simulation.FRAMES), *specimen.shape)
        grid = math.prod(Focus(recipe.optics, frames).shape) * simulation.FINER**2
        return frames, 120 * grid + 24 * math.prod(frames)

    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
        recipe = _defocused(recipe)
        arrays = simulation.simulate(specimen, recipe, seed)
        return Simulated(with_camera_faults(arrays, recipe.faults, seed), recipe.optics)


def _defocused(recipe: Recipe) -> Recipe:
    """A single frame lies one step from focus, where the middle one of a stack would lie in it."""
    if recipe.frames != 1 or not (step := recipe.optics.defocus_step):
        return recipe
    optics = recipe.optics.model_copy(update={"defocus": (step,), "defocus_step": None})
    return replace(recipe, optics=optics)
