"""The C engine of `Masks`. While the detector adds nothing, an evaluation is one fused sweep."""

import copy

import numpy as np

from phaselift_cli.core.latest import Latest
from phaselift_cli.core.native import Kernels, address, best_kernels
from phaselift_cli.core.native.fft import suits_kernels
from phaselift_cli.engines.array import Comparison, Engine
from phaselift_cli.engines.fields import FieldOperator, Passes
from phaselift_cli.engines.tiled import TiledTransform
from phaselift_cli.models.base import IMAGE, Names, Params
from phaselift_cli.models.detector import AMPLITUDES, BACKGROUND, GAINS, Evaluation, Loss
from phaselift_cli.models.masks import Masks


class MasksEngine(Engine):
    model: Masks

    @property
    def masks(self) -> np.ndarray:
        return self.model.masks


class NativeMasks(MasksEngine):
    def __init__(
        self, model: Masks, threads: int, kernels: Kernels, passes: Passes | None = None
    ) -> None:
        super().__init__(model, threads)
        self.passes = passes or self.passes
        self._transform = TiledTransform(
            model.masks, model.pattern_shape, threads, kernels, self.passes
        )
        self._kernels, self._latest = kernels, Latest()
        if model.pattern_shape == model.frame_shape:
            self._use_layout(self._transform.layout)
            self.pointwise = self._transform.pointwise
        if model.is_plain:  # the transform's copy of the masks is the only one
            self.model = copy.copy(model)
            del self.model.masks

    @property
    def masks(self) -> np.ndarray:
        return self._transform.masks if self.model.is_plain else self.model.masks

    @property
    def fields(self) -> FieldOperator | None:
        return self._transform if self.model.is_plain else None

    def _loaded(self, p: Params, has_gains: bool = True) -> np.ndarray | None:
        """Gives the transform its masks, which may take the roots of the gains."""

        def load() -> np.ndarray:
            masks = self.model.masks_at(p, slice(None), np.asarray)
            roots = np.sqrt(self.gains(p)).repeat(len(masks) // self.model.count)
            masks = masks * roots[:, None, None] if has_gains else masks
            self._transform.use_masks(masks)
            return masks

        given = (p.get(name) for name in (GAINS, *self.model.phases))
        return None if self.model.is_plain else self._latest.get("masks", load, has_gains, *given)

    def _patterns(self, waves: np.ndarray) -> np.ndarray:
        packed = np.empty(self._transform.size, np.float32)
        for at, wave in enumerate(waves.reshape(-1, *self.model.image_shape)):
            self._transform.intensity(wave, 1.0, packed, add=bool(at))
        return self._transform.layout.unpack(packed)

    def compare(
        self, fitted: np.ndarray, data: np.ndarray, roles: np.ndarray, loss: Loss
    ) -> tuple[np.ndarray, np.ndarray]:
        if (size := fitted.shape[1]) % self._kernels.lanes:
            return super().compare(fitted, data, roles, loss)
        weights, sums = np.empty(fitted.shape, np.float32), np.zeros((len(fitted), 4))
        for *given, out, summed in zip(fitted, data, roles, weights, sums, strict=True):
            arrays = map(address, given, (np.float32, np.float32, np.uint8), [size] * 3)
            self._kernels.library.compare_frame(
                size, *arrays, *loss, out.ctypes.data, summed.ctypes.data
            )
        return weights, sums

    def evaluate(self, p: Params, loss: Loss = AMPLITUDES, free: Names = ()) -> Evaluation:
        model, transform, frames = self.model, self._transform, self.frames
        is_fused = not (
            model.has_camera(p, free) or BACKGROUND in free or np.any(p.get(BACKGROUND))
        )
        masks, waves = self._loaded(p, is_fused), model.wave(p[IMAGE])
        is_wanted = any(name in free for name in (*model.phases, *[GAINS] * is_fused))
        by_masks, found = transform.room_for_gradient() if is_wanted else None, Params()
        if is_fused:
            sums, gradient = transform.fit(waves, frames.data, frames.roles, loss, by_masks)
        else:
            detector = Comparison(self, p, loss, free)
            light, backward = model.camera(self._patterns(waves), p, free)
            weights, found = backward(detector.respond(slice(None), light))
            gradient = transform.normal(waves, transform.layout.pack(weights), by_masks)
            sums, found = detector.sums, found | detector.gradients()
        if masks is not None and by_masks is not None:
            found |= model.phase_gradients(masks, by_masks, free)
            if is_fused and GAINS in free:
                products = [np.vdot(*pair).real for pair in zip(by_masks, masks, strict=True)]
                found[GAINS] = np.array(products) / (2 * p[GAINS])
        return Evaluation(sums, found | {IMAGE: model.wave_adjoint(gradient)})

    def lift(self, p: Params, weight: float, out: np.ndarray) -> None:
        self._loaded(p)
        model, waves = self.model, self.model.wave(p[IMAGE])
        if model.has_camera(p, ()):
            out += weight * self.frames.layout.pack(model.camera(self._patterns(waves), p, ())[0])
            return
        for wave in waves.reshape(-1, *model.image_shape):
            self._transform.intensity(wave, weight, out, add=True)

    def normal(self, p: Params, weights: np.ndarray) -> np.ndarray:
        self._loaded(p)
        model = self.model
        if model.has_camera(p, ()):
            fine = model.camera_adjoint(self.frames.unpack(weights), p)
            weights = self._transform.layout.pack(fine)
        return model.wave_adjoint(self._transform.normal(model.wave(p[IMAGE]), weights))


def masks_engine(model: Masks, threads: int = 1, passes: Passes | None = None) -> MasksEngine:
    """C where it applies: single precision, and no prime length above 127. It may go on with
    another engine's count of `passes`."""
    kernels = best_kernels()
    if kernels and model.real_type == np.float32 and suits_kernels(model.pattern_shape):
        return NativeMasks(model, threads, kernels, passes)
    engine = MasksEngine(model, threads)
    engine.passes = passes or engine.passes
    return engine
