"""Coded diffraction: masks in the specimen's plane, and a camera behind them."""

from collections.abc import Sequence
from types import MappingProxyType

import numpy as np

from phaselift_cli.instruments.base import (
    FRAMES,
    Answer,
    Build,
    Entry,
    Facts,
    Instrument,
    Shape,
    Shapes,
)
from phaselift_cli.instruments.coded.advice import likely_mismatch
from phaselift_cli.instruments.coded.bench.calibrating import CodedProblem
from phaselift_cli.instruments.coded.bench.problem import Bench
from phaselift_cli.instruments.coded.bench.remarks import Stated
from phaselift_cli.instruments.coded.bench.setup import (
    EXAMPLE,
    FAULTS,
    NEEDS,
    check_sampling,
    geometry_of,
    simulate_bench,
    simulated_geometry,
    simulation_bytes,
)
from phaselift_cli.instruments.coded.bench.simulation import CELLS
from phaselift_cli.instruments.coded.light import illuminated, light_bytes, truths_of
from phaselift_cli.instruments.coded.masks import aperture, covered_pixels
from phaselift_cli.instruments.coded.plan import BenchPlan, CodedPlan
from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.instruments.coded.simulation import detector_shape, simulate
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.setup import Setup, missing
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen
from phaselift_cli.models.bench.geometry import Geometry
from phaselift_cli.models.bench.model import FINE
from phaselift_cli.solvers.memory import MemoryPlan, plan_memory
from phaselift_cli.solvers.plan import Plan
from phaselift_cli.solvers.settings import Settings

SCARCE = 1.5  # measurements for each real unknown
ENTRIES = {"intensities": FRAMES["intensities"], "masks": Entry(3, True, True)} | FRAMES


class Coded(Instrument):
    entries = ENTRIES
    takes = (*NEEDS, "propagation", "index", "bandwidth", "spectrum_weights")
    example = EXAMPLE
    faults = MappingProxyType({name: meaning for name, (meaning, _, _) in FAULTS.items()})

    def check(self, setup: Setup) -> None:
        super().check(setup)
        for key in NEEDS if setup.stated() else ():
            if not setup.has(key):
                raise missing(key)

    def rolls_frames(self, setup: Setup) -> bool:
        return not setup.stated()

    def image_shape(self, shapes: Shapes, setup: Setup) -> Shape:
        if setup.stated():
            check_sampling(_geometry(shapes, setup))
        return shapes["masks"][1:]

    def grids(self, shapes: Shapes, setup: Setup) -> tuple[Shape, Shape]:
        return shapes["masks"], shapes["intensities"]

    def memory(self, shapes: Shapes, setup: Setup, settings: Settings, budget: int) -> MemoryPlan:
        if not setup.stated():
            return plan_memory(*self.grids(shapes, setup), settings, budget, may_end_early=True)
        need = super().memory(shapes, setup, settings, budget).bytes
        need += _geometry(shapes, setup).working_bytes(FINE)
        return MemoryPlan(need, budget - need)

    def problem(self, measurement: Measurement, build: Build) -> CodedProblem:
        setup, phases = measurement.setup, measurement.phases
        masks, frames, valid = measurement.masks, measurement.intensities, measurement.valid
        problem: CodedProblem
        if setup.stated():
            beam = measurement.beam
            if beam == (0, 0):  # as an FFT leaves them
                frames, beam = np.fft.fftshift(frames, (1, 2)), None
                valid = None if valid is None else np.fft.fftshift(valid, (1, 2))
            geometry = geometry_of(setup, masks.shape[1:], frames.shape[1:], beam)
            problem = Bench(masks, frames, valid, geometry, phases, build.support, build.threads)
        else:
            problem = MaskedFourier(masks, frames, valid, phases=phases, **build._asdict())
        problem.stated = Stated(measurement.mask_2pi, setup.distance, setup.propagation == "near")
        problem.pixel_size = setup.pixel
        return problem

    def plan_for(self, setup: Setup) -> type[Plan]:
        return BenchPlan if setup.stated() else CodedPlan

    def hidden(self, answer: Answer) -> str:
        """A camera's offset and distance hide a tilt and a defocus, and its gains a factor."""
        return "defocus" if answer.pixel_size else "factor" if "cells" in answer.fitted else "phase"

    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        if recipe.optics.stated():
            geometry = simulated_geometry(specimen.shape, recipe)
            need = simulation_bytes(geometry, recipe.num_masks)
            need += light_bytes(specimen.shape, recipe, CELLS)
            return (recipe.num_masks, *geometry.shape), need
        count, (rows, columns) = recipe.num_masks, detector_shape(specimen.shape, recipe.oversample)
        copies = 2 if recipe.noise or recipe.photons or recipe.coherence or recipe.modes else 1
        frames = (8 * copies * count + 40) * rows * columns
        frames += light_bytes(specimen.shape, recipe)
        return (count, rows, columns), frames + 32 * count * specimen.image.size

    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
        if recipe.optics.stated():
            return simulate_bench(specimen, recipe, seed)
        modes = illuminated(specimen.image, recipe, seed)
        made = simulate(
            modes,
            masks=recipe.masks,
            num_masks=recipe.num_masks,
            oversample=recipe.oversample,
            noise=recipe.noise,
            photons=recipe.photons,
            seed=seed,
        )
        return Simulated(made._asdict() | truths_of(modes))

    def describe(self, measurement: Measurement) -> tuple[Facts, list[str]]:
        frames, masks, valid = measurement.intensities, measurement.masks, measurement.valid
        if measurement.setup.stated():
            return self._describe_bench(measurement)
        redundancy = self.problem(measurement, Build()).redundancy
        covered = int(np.count_nonzero(covered_pixels(masks, valid)))
        facts = {
            "oversampling": [m / n for m, n in zip(frames.shape[1:], masks.shape[1:], strict=True)],
            "mask_values": "complex" if np.iscomplexobj(masks) else "real",
            "mask_coverage": covered / masks[0].size,
            "measurements_per_unknown": redundancy,
        }
        warnings = []
        inside = aperture(masks)
        if uncovered := (masks[0].size if inside is None else int(inside.sum())) - covered:
            warnings.append(
                f"no mask lets {uncovered:,} pixels through ({uncovered / masks[0].size:.1%}); "
                "they can only be filled in from their neighbours"
            )
        if redundancy < SCARCE:
            warnings.append(
                f"only {redundancy:.2g} measurements for each unknown; recovery may "
                "fail. More masks or more oversampling help"
            )
        if mismatch := likely_mismatch(frames, masks, valid):
            warnings.append(mismatch)
        return facts, warnings

    def _describe_bench(self, measurement: Measurement) -> tuple[Facts, list[str]]:
        bench, masks = self.problem(measurement, Build()), measurement.masks
        facts = {
            "oversampling": bench.bench.geometry.speckle.tolist(),
            "mask_values": "complex" if np.iscomplexobj(masks) else "real",
            "mask_coverage": bench.covered_count / masks[0].size,
            "measurements_per_unknown": bench.redundancy,
            "pixel_size": bench.pixel_size,
        }
        return facts, [*filter(None, [bench.mismatch()])]


def _geometry(shapes: Shapes, setup: Setup) -> Geometry:
    return geometry_of(setup, shapes["masks"][1:], shapes["intensities"][1:])
