"""Through focus: a camera sees the field at several distances."""

import math
from collections.abc import Sequence

from phaselift_cli.instruments.base import Answer, Build, Instrument, Shape, Shapes
from phaselift_cli.instruments.camera_faults import CAMERA_FAULTS, with_camera_faults
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen
from phaselift_cli.instruments.through_focus import simulation
from phaselift_cli.instruments.through_focus.condenser import KERNELS
from phaselift_cli.instruments.through_focus.focus import Focus
from phaselift_cli.instruments.through_focus.plan import FocusPlan
from phaselift_cli.instruments.through_focus.problem import CURVATURE, ThroughFocusProblem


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

    def problem(self, measurement: Measurement, build: Build) -> ThroughFocusProblem:
        return ThroughFocusProblem(measurement, build)

    def hidden(self, answer: Answer) -> str:
        """A tilted field moves its frames as a drift does, and a curved one magnifies them."""
        if CURVATURE in answer.fitted:
            return "defocus"
        return "tilt" if "shifts" in answer.fitted else self.ambiguity

    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        frames = (recipe.frame_count(simulation.FRAMES), *specimen.shape)
        grid = math.prod(Focus(recipe.optics, frames).shape) * simulation.FINER**2
        return frames, 120 * grid + 24 * math.prod(frames)

    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
        arrays = simulation.simulate(specimen, recipe, seed)
        return Simulated(with_camera_faults(arrays, recipe.faults, seed), recipe.optics)
