"""Known masks before one Fourier transform: camera(|FFT(masks · exp(i phases) · image)|²).

It serves coded diffraction, through-focus stacks and pupils.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, reduce
from operator import add
from types import MappingProxyType

import numpy as np

from phaselift_cli.core.arrays import (
    Array,
    Put,
    beside,
    fft_of,
    namespace,
    phasor,
    squared_modulus,
    total,
)
from phaselift_cli.models.base import (
    IMAGE,
    Backward,
    Block,
    FieldModel,
    FramePass,
    Gradients,
    Names,
    Params,
)

BLUR = "blur"
# A Gaussian's variance in camera pixels², which unlike its width has a gradient at zero.
BLUR_BLOCK = Block(np.zeros(()), 0.02, (0, 4.0**2))
DARKEST = 1e-7  # of the mean intensity
NOTHING: Mapping = MappingProxyType({})


class Masks(FieldModel):
    def __init__(
        self,
        masks: np.ndarray,
        frame_shape: tuple[int, ...],
        blocks: Mapping[str, Block] = NOTHING,
        *,
        phases: Mapping[str, np.ndarray] = NOTHING,
        in_fourier_plane: bool = False,
        finer: int = 1,
        kernels: int = 1,
        background_shapes: np.ndarray | None = None,
    ) -> None:
        """`masks` set the precision. A block in `phases` holds the coefficients of those shapes,
        for each frame or for all. Masks `in_fourier_plane` are transfer functions, taken at the
        negated frequencies. The transform's pattern is `finer` than the camera. A frame is
        the sum of the patterns of so many `kernels`, which follow each other in `masks`."""
        self.masks, self.frame_shape, self.blocks = masks, frame_shape, blocks
        self.count = self.parts = len(masks) // kernels
        self.image_shape, self._kernels = masks.shape[1:], kernels
        self.real_type, self.background_shapes = masks.real.dtype.type, background_shapes
        self.phases = {
            name: each.reshape(len(each), -1).astype(self.real_type)
            for name, each in phases.items()
        }
        self._in_fourier_plane, self._finer = in_fourier_plane, finer
        self.pattern_shape = tuple(finer * length for length in frame_shape)
        self.is_plain = not (blocks or in_fourier_plane or finer > 1 or kernels > 1)

    def floor(self, p: Params) -> float:
        return DARKEST if BLUR in self.blocks else 0.0

    def at(self, p: Params, free: Names, put: Put) -> FramePass:
        return _Pass(self, p, free, put)

    def wave(self, image: Array) -> Array:
        """What meets the masks."""
        return fft_of(image).ifftn(image, **_UNITARY) if self._in_fourier_plane else image

    def wave_adjoint(self, gradient: Array) -> Array:
        return fft_of(gradient).fftn(gradient, **_UNITARY) if self._in_fourier_plane else gradient

    def _by_frame(self, stack: Array) -> Array:
        return namespace(stack).reshape(stack, (-1, self._kernels, *stack.shape[1:]))

    def _summed(self, stack: Array) -> Array:
        """Over each frame's kernels."""
        return namespace(stack).sum(self._by_frame(stack), axis=1) if self._kernels > 1 else stack

    def masks_at(self, p: Params, frames: slice, put: Put) -> Array:
        shape, phases = (-1, *self.image_shape), []
        masks = put(self._by_frame(self.masks)[frames].reshape(shape))
        for name in filter(lambda name: p[name].any(), self.phases):
            terms = p[name][frames] if self.blocks[name].by_frame else p[name]
            phases.append(put(terms.astype(self.real_type)) @ put(self.phases[name]))
        if not phases:
            return masks
        xp = namespace(masks)
        turns = xp.reshape(phasor(reduce(add, phases)), shape)[:, None, ...]
        return xp.reshape(self._by_frame(masks) * turns, shape)

    def phase_gradients(self, masks: Array, gradient: Array, free: Names) -> Gradients:
        """From the gradient by a batch of masks."""
        xp, found = namespace(masks), {}
        if names := [name for name in self.phases if name in free]:
            by_phase = self._summed(xp.imag(gradient * xp.conj(masks)))
            by_phase = xp.reshape(by_phase, (by_phase.shape[0], -1))
        for name in names:
            rows = by_phase @ beside(masks, self.phases[name]).T
            found[name] = rows if self.blocks[name].by_frame else xp.sum(rows, axis=0)[None, :]
        return found

    def has_camera(self, p: Params, free: Names) -> bool:
        """Whether the frames are more than the transform's patterns."""
        return self._finer > 1 or self._kernels > 1 or BLUR in free or bool(p.get(BLUR, 0))

    @cached_property
    def _blur_exponent(self) -> np.ndarray:
        rows, columns = self.pattern_shape
        squares = np.fft.fftfreq(rows)[:, None] ** 2 + np.fft.rfftfreq(columns) ** 2
        return (-2 * (np.pi * self._finer) ** 2 * squares).astype(self.real_type)

    @cached_property
    def _blur_rates(self) -> np.ndarray:
        """Weighted by Parseval's theorem. Most columns stand for their mirror images too."""
        (rows, columns), exponent = self.pattern_shape, self._blur_exponent
        twice = 1 + (2 * np.arange(exponent.shape[1]) % columns > 0).astype(self.real_type)
        return exponent * twice / (rows * columns)

    def _blur_transfer(self, patterns: Array, p: Params) -> Array:
        return beside(patterns, np.exp(float(p[BLUR]) * self._blur_exponent))

    def _blurred(self, patterns: Array, p: Params) -> Array:
        if not p.get(BLUR, 0):
            return patterns
        return _frames(_spectra(patterns) * self._blur_transfer(patterns, p), patterns)

    def camera(
        self, patterns: Array, p: Params, free: Names
    ) -> tuple[Array, Callable[[Array], tuple[Array, Gradients]]]:
        """A periodic blur, and every so many pixels. `backward` gives weights for the patterns."""
        summed, sampled = self._summed(patterns), np.s_[:, :: self._finer, :: self._finer]
        if BLUR not in free:
            return self._blurred(summed, p)[sampled], lambda w: (self.camera_adjoint(w, p), {})
        xp, transfer = namespace(summed), self._blur_transfer(summed, p)
        spectra = _spectra(summed) * transfer

        def backward(weights: Array) -> tuple[Array, Gradients]:
            back, rates = _spectra(self._on_fine_grid(weights)), beside(summed, self._blur_rates)
            found = {BLUR: total(xp.real(xp.conj(back) * spectra) * rates) / 2}
            return self._by_kernel(_frames(back * transfer, summed)), found

        return _frames(spectra, summed)[sampled], backward

    def _on_fine_grid(self, weights: Array) -> Array:
        shape = (weights.shape[0], *self.pattern_shape)
        fine = namespace(weights).zeros(shape, dtype=weights.dtype, device=weights.device)
        fine[:, :: self._finer, :: self._finer] = weights
        return fine

    def _by_kernel(self, fine: Array) -> Array:
        return namespace(fine).repeat(fine, self._kernels, axis=0) if self._kernels > 1 else fine

    def camera_adjoint(self, weights: Array, p: Params) -> Array:
        return self._by_kernel(self._blurred(self._on_fine_grid(weights), p))

    def transformed(self, waves: Array) -> Array:
        """Zero-padded, an axis at a time, which skips the columns that are zero."""
        for axis, length in enumerate(self.pattern_shape, -2):
            waves = fft_of(waves).fft(waves, n=length, axis=axis)
        return waves

    def transformed_back(self, fields: Array) -> Array:
        (rows, columns), inverse = self.image_shape, fft_of(fields).ifft
        half = inverse(fields, axis=-1, norm="forward")[..., :columns]
        return inverse(half, axis=-2, norm="forward")[..., :rows, :]

    def field(self, part: int, image: Array) -> Array:
        return namespace(image).reshape(
            self.transformed(beside(image, self.masks[part]) * image), (-1,)
        )

    def field_adjoint(self, part: int, field: Array) -> Array:
        xp, mask = namespace(field), beside(field, self.masks[part])
        return xp.conj(mask) * self.transformed_back(xp.reshape(field, self.pattern_shape))


_UNITARY = {"axes": (-2, -1), "norm": "ortho"}


def _spectra(frames: Array) -> Array:
    return fft_of(frames).rfftn(frames, axes=(-2, -1))


def _frames(spectra: Array, like: Array) -> Array:
    return fft_of(like).irfftn(spectra, s=like.shape[1:], axes=(-2, -1))


class _Pass(FramePass):
    def __init__(self, model: Masks, p: Params, free: Names, put: Put) -> None:
        super().__init__(model, free)
        self._model, self._p, self._put = model, p, put
        self._wave = model.wave(put(p[IMAGE]))

    def forward(self, frames: slice) -> tuple[Array, Backward]:
        model, xp = self._model, namespace(self._wave)
        masks = model.masks_at(self._p, frames, self._put)
        fields = model.transformed(masks * self._wave)
        light, from_camera = model.camera(squared_modulus(fields), self._p, self.free)

        def backward(weights: Array) -> Gradients:
            weights, found = from_camera(weights)
            waves = model.transformed_back(weights * fields)
            if any(name in self.free for name in model.phases):
                found |= model.phase_gradients(masks, xp.conj(self._wave) * waves, self.free)
            return found | {IMAGE: xp.sum(xp.conj(masks) * waves, axis=0)}

        return light, backward

    def gradients(self) -> Gradients:
        return self.sums | {IMAGE: self._model.wave_adjoint(self.sums[IMAGE])}
