"""The bilinear problems as instruments: their arrays lie in one file, and need no camera."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Answer, Build, Facts, Instrument, Shape, Shapes
from phaselift_cli.instruments.bilinear import simulation
from phaselift_cli.instruments.bilinear.base import Arrays, BilinearProblem
from phaselift_cli.instruments.bilinear.deautoconvolution import Deautoconvolution
from phaselift_cli.instruments.bilinear.deconvolution import Deconvolution
from phaselift_cli.instruments.bilinear.edges import find_cut
from phaselift_cli.instruments.bilinear.mri import ParallelMri
from phaselift_cli.instruments.coded.masks import draw_masks
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen
from phaselift_cli.solvers.bilinear.plan import BilinearPlan
from phaselift_cli.solvers.memory import MemoryPlan, plan_operator_memory
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.trust.operators import LEAST_REDUNDANCY

BYTES_TO_SIMULATE = 112  # for each value of the frames


class Bilinear(Instrument):
    has_camera, plan = False, BilinearPlan
    model: Any  # the problem's class

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.entries = self.model.entries

    def image_shape(self, shapes: Shapes, setup: Setup) -> Shape:
        return self.model.image_shape(shapes)

    def memory(self, shapes: Shapes, setup: Setup, settings: Settings, budget: int) -> MemoryPlan:
        pixels = math.prod(self.image_shape(shapes, setup))
        return plan_operator_memory(shapes, pixels, settings, budget)

    def problem(self, measurement: Measurement, build: Build) -> BilinearProblem:
        if build.support is not None:
            raise InputError(
                f"prior.support belongs to masked Fourier intensities, not to {self.name}; "
                "the convolution problems take an array image_support in the measurement"
            )
        return self._built(measurement.arrays, build.precision)

    def _built(self, arrays: Arrays, precision: str) -> BilinearProblem:
        return self.model(arrays, precision)

    def describe(self, measurement: Measurement) -> tuple[Facts, list[str]]:
        model = self.problem(measurement, Build())
        coverage = 1.0 if model.covered is None else float(model.covered.mean())
        warnings = list(model.notes)
        if coverage < 1:
            warnings.append(
                f"no mask lets {1 - coverage:.1%} of the pixels through; "
                "they can only be filled in from their neighbours"
            )
        if model.redundancy < LEAST_REDUNDANCY:
            warnings.append(
                f"only {model.redundancy:.2g} measurements for each unknown; recovery may fail. "
                + model.advice
            )
        return {
            "unknowns": "real" if model.is_real else "complex",
            "mask_coverage": coverage,
            "measurements_per_unknown": float(model.redundancy),
        }, warnings

    def removed(self, answer: Answer) -> str:
        return self.ambiguity

    def aligned(
        self, answer: Answer, truths: Mapping[str, np.ndarray], where: np.ndarray | float
    ) -> np.ndarray:
        image, *partners = (each.astype(complex) for each in answer.signals)
        partner = truths.get("truth_partner", np.zeros(0))
        known = [partner] if partners and partner.shape == partners[0].shape else []
        return self.model.aligned([image * where, *partners], [truths["truth"] * where, *known])

    def patterns(self, problem: Any, answer: Answer) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if len(answer.signals) == 2:  # a checkpoint has no partner
            predicted = problem.predict([each.astype(complex) for each in answer.signals])
            yield problem.shaped(problem.data).ravel() * problem.data_scale, predicted.ravel()


def _sized(count: int, shape: Sequence[int], reach: Sequence[int] = (1, 1)) -> tuple[Shape, int]:
    frames = (count, shape[0] + reach[0] - 1, shape[1] + reach[1] - 1)
    return frames, BYTES_TO_SIMULATE * math.prod(frames)


def _mask_count(recipe: Recipe) -> int:
    return 1 if recipe.masks == "none" else recipe.num_masks


def _masks(specimen: Specimen, recipe: Recipe, rng: np.random.Generator) -> np.ndarray:
    shape = (_mask_count(recipe), *specimen.shape)
    return np.ones(shape) if recipe.masks == "none" else draw_masks(recipe.masks, shape, rng)


def _generators(seed: Sequence[int]) -> list[np.random.Generator]:
    """For the masks, the kernel and the noise: a seed gives the same first two at any noise."""
    return np.random.default_rng(seed).spawn(3)


class DeconvolutionRig(Bilinear):
    ambiguity = "the factor that image and kernel can trade"
    model = Deconvolution

    def _built(self, arrays: Arrays, precision: str) -> BilinearProblem:
        return Deconvolution(arrays, precision, find_cut(arrays))

    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        reach = (recipe.kernel_size,) * 2 if specimen.kernel is None else specimen.kernel.shape
        return _sized(_mask_count(recipe), specimen.shape, reach)

    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
        mask_rng, kernel_rng, rng = _generators(seed)
        masks, kernel = _masks(specimen, recipe, mask_rng), specimen.kernel
        if kernel is None:
            kernel = simulation.shake_kernel(recipe.kernel_size, kernel_rng)
        image = specimen.image
        return Simulated(simulation.simulate_deconvolution(image, masks, kernel, recipe.noise, rng))


class DeautoconvolutionRig(Bilinear):
    ambiguity = "the sign"
    model = Deautoconvolution

    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        return _sized(_mask_count(recipe), specimen.shape, specimen.shape)

    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
        mask_rng, _, rng = _generators(seed)
        image, masks = specimen.image, _masks(specimen, recipe, mask_rng)
        return Simulated(simulation.simulate_deautoconvolution(image, masks, recipe.noise, rng))


class Scanner(Bilinear):
    ambiguity = "the smooth factor that image and coils can trade; without true coils, all phase"
    model = ParallelMri

    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        return _sized(recipe.coils, specimen.shape)

    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
        options = recipe.coils, recipe.acceleration, recipe.noise, _generators(seed)[2]
        return Simulated(simulation.simulate_mri(specimen.image, *options))
