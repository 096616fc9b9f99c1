"""A whole instrument in one file; docs/architecture.md says how to register it."""

from collections.abc import Sequence
from types import MappingProxyType

import numpy as np

from phaselift_cli.core.arrays import Array, fft_of, namespace, squared_modulus
from phaselift_cli.engines.array import Engine
from phaselift_cli.instruments.base import FRAMES, Build, Entry, Instrument, Shape
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen, photographed
from phaselift_cli.models.base import IMAGE, Backward, FramePass, Model, Names, Params, Put
from phaselift_cli.models.detector import GAINS, gains_block
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.calibration import Calibration
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.steps import Steps


class FourFModel(Model):
    def __init__(self, masks: np.ndarray) -> None:
        self.masks, self.count, self.real_type = masks, len(masks), masks.real.dtype.type
        self.image_shape = self.frame_shape = masks.shape[1:]
        self.blocks = {GAINS: gains_block(self.count)}  # the engine applies them

    def at(self, p: Params, free: Names, put: Put) -> FramePass:
        return FourFPass(self, free, put(self.masks), put(p[IMAGE]))


class FourFPass(FramePass):
    def __init__(self, model: Model, free: Names, masks: Array, image: Array) -> None:
        super().__init__(model, free)
        self.masks, self.spectrum = masks, fft_of(image).fftn(image)

    def forward(self, frames: slice) -> tuple[Array, Backward]:
        xp, fft, masks = namespace(self.masks), fft_of(self.masks), self.masks[frames, ...]
        fields = fft.ifftn(masks * self.spectrum, axes=(1, 2))

        def backward(weights: Array) -> dict[str, Array]:
            spectra = xp.conj(masks) * fft.fftn(weights * fields, axes=(1, 2))
            return {IMAGE: fft.ifftn(xp.sum(spectra, axis=0))}

        return squared_modulus(fields), backward


class FourFCalibration(Calibration):
    def steps(self) -> Steps[None]:
        yield from self.trial("flicker", (GAINS,), 60)


class FourFPlan(IntensityPlan):
    calibration_class = FourFCalibration


class FourF(Instrument):
    entries = FRAMES | {"masks": Entry(3, required=True, by_frame=True)}
    faults = MappingProxyType({"gains": "the scatter of the frames' brightness"})
    plan = FourFPlan

    def problem(self, measurement: Measurement, build: Build) -> IntensityProblem:
        unit = len(measurement.masks) ** 0.5  # so that T* T = 1
        model = FourFModel((measurement.masks / unit).astype(build.complex_type))
        engine = Engine(model, build.threads).holding(measurement.intensities, measurement.valid)
        problem = IntensityProblem(engine, coverage=np.ones(model.image_shape), unit=unit)
        return problem.replaced(calibratable=(GAINS,))

    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        return (recipe.num_masks, *specimen.shape), 64 * recipe.num_masks * specimen.image.size

    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
        rng = np.random.default_rng(seed)
        masks = np.exp(2j * np.pi * rng.random((recipe.num_masks, *specimen.shape)))
        gains = rng.lognormal(0, recipe.faults.get("gains", 0), (len(masks), 1, 1))
        frames = gains * np.abs(np.fft.ifft2(masks * np.fft.fft2(specimen.image))) ** 2
        counts, light = photographed(frames, recipe, rng)
        truth = specimen.image * light**0.5
        return Simulated({"intensities": counts, "masks": masks, "truth": truth})
