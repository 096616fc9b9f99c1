"""The normal form: detector(|FFT(masks · basis(u))|²), with three chains of stages round the
compiled transform. Gradients run back through the chains."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from types import MappingProxyType

import numpy as np

from phaselift_cli.core.layout import Layout
from phaselift_cli.optics.base import Optics
from phaselift_cli.optics.detector import Fit, Loss, compare
from phaselift_cli.optics.parameters import Parameter, Values
from phaselift_cli.optics.tiled import fastest_transform
from phaselift_cli.optics.transform import MASKS, FieldOptics

DARKEST = 1e-7  # of the mean intensity


class Stage(ABC):
    """A map on an image or on a stack of frames, in their precision. It is linear in its input,
    but for an offset, and for stages on the masks that give their own `pull`."""

    parameters: Mapping[str, Parameter] = MappingProxyType({})
    is_offset = False  # it adds something that the light does not change; it must come last

    @abstractmethod
    def forward(self, given: np.ndarray, values: Values) -> np.ndarray: ...

    @abstractmethod
    def adjoint(self, gradient: np.ndarray, values: Values) -> np.ndarray: ...

    def pull(self, gradient: np.ndarray, given: np.ndarray, values: Values) -> np.ndarray:
        """The gradient by the input, from that by the output."""
        return self.adjoint(gradient, values)

    def slope(
        self, name: str, gradient: np.ndarray, given: np.ndarray, made: np.ndarray, values: Values
    ) -> np.ndarray:
        """Re⟨gradient, the derivative of `made` by each entry of a real parameter⟩."""
        raise NotImplementedError(name)

    def is_neutral(self, values: Values) -> bool:
        """Whether it changes nothing, and can be skipped: by default, at its start."""
        pairs = self.parameters.items()
        return bool(pairs) and all(np.array_equal(values[name], p.start) for name, p in pairs)


class Chain:
    """One run through some stages. It keeps what lies between them."""

    def __init__(self, stages: Sequence[Stage], given: np.ndarray, values: Values) -> None:
        self._stages, self._values, self._between = stages, values, [given]
        for stage in stages:
            last = self._between[-1]
            self._between.append(last if stage.is_neutral(values) else stage.forward(last, values))
        self.made = self._between[-1]

    def pull(self, gradient: np.ndarray, free: Collection[str], slopes: dict) -> np.ndarray:
        """Adds the gradients of the free parameters to `slopes`."""
        for at, stage in reversed(list(enumerate(self._stages))):
            given, made = self._between[at : at + 2]
            for name in filter(stage.parameters.__contains__, free):
                slope = stage.slope(name, gradient, given, made, self._values)
                slopes[name] = slopes.get(name, 0) + slope
            if made is not given:
                gradient = stage.pull(gradient, given, self._values)
        return gradient


class StagedOptics(Optics):
    """While the detector's stages are neutral, a fit is one fused sweep of the transform."""

    def __init__(
        self,
        masks: np.ndarray,
        pattern_shape: tuple[int, ...],
        threads: int = 1,
        *,
        basis: Sequence[Stage] = (),
        on_masks: Sequence[Stage] = (),
        detector: Sequence[Stage] = (),
        image_shape: tuple[int, ...] | None = None,
        frame_shape: tuple[int, ...] | None = None,
    ) -> None:
        """`masks` are what enters `on_masks`; they set the precision. `pattern_shape` is that of
        the FFT. The other shapes are needed where the basis or the detector changes them."""
        self._basis, self._on_masks, self._detector = basis, on_masks, detector
        stages = (*basis, *on_masks, *detector)
        self.parameters = {name: p for stage in stages for name, p in stage.parameters.items()}
        self._mask_names = {name for stage in on_masks for name in stage.parameters}
        self._given_masks = masks
        self._masks = Chain(on_masks, masks, {n: p.start for n, p in self.parameters.items()})
        self.transform = transform = fastest_transform(self._masks.made, pattern_shape, threads)
        shapes = image_shape or transform.image_shape, len(masks), frame_shape or pattern_shape
        super().__init__(*shapes, transform.real_type, threads)
        if self.frame_shape == pattern_shape:
            self.layout, self.pointwise = transform.layout, transform.pointwise

    @property
    def passes(self) -> int:  # type: ignore[override]
        return self.transform.passes

    @property
    def plain(self) -> FieldOptics | None:
        stages = (*self._basis, *self._detector)
        return self.transform if all(each.is_neutral(self.values) for each in stages) else None

    def _update(self, changed: Collection[str]) -> None:
        if self._mask_names.intersection(changed):
            self._masks = Chain(self._on_masks, self._given_masks, self.values)
            self.transform.use_masks(self._masks.made)

    def _acting(self, offsets: bool) -> list[Stage]:
        stages = (stage for stage in self._detector if stage.is_offset == offsets)
        return [stage for stage in stages if not stage.is_neutral(self.values)]

    def _patterns(self, signals: Sequence[np.ndarray]) -> np.ndarray:
        packed: np.ndarray = np.empty(self.transform.size, self.real_type)
        for index, signal in enumerate(signals):
            self.transform.intensity(signal, 1.0, packed, add=bool(index))
        return self.transform.layout.unpack(packed)

    def _packed(self, layout: Layout, frames: np.ndarray) -> np.ndarray:
        return layout.pack(frames.astype(self.real_type, copy=False))

    def intensity(self, image: np.ndarray, weight: float, out: np.ndarray, add: bool) -> None:
        signal = Chain(self._basis, image, self.values).made
        if not (stages := self._acting(offsets=False)):
            return self.transform.intensity(signal, weight, out, add)
        frames = Chain(stages, self._patterns([signal]), self.values).made
        out[:] = weight * self._packed(self.layout, frames) + (out if add else 0)

    def normal(self, image: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if stages := self._acting(offsets=False):
            frames = self.layout.unpack(weights)
            for stage in reversed(stages):
                frames = stage.adjoint(frames, self.values)
            weights = self._packed(self.transform.layout, frames)
        basis = Chain(self._basis, image, self.values)
        return basis.pull(self.transform.normal(basis.made, weights), (), {})

    def background(self) -> np.ndarray | None:
        if not (stages := self._acting(offsets=True)):
            return None
        dark: np.ndarray = np.zeros((self.frames, *self.frame_shape), self.real_type)
        return self._packed(self.layout, Chain(stages, dark, self.values).made)

    def fit(
        self,
        image: np.ndarray,
        data: np.ndarray,
        roles: np.ndarray,
        loss: Loss,
        free: Collection[str] = (),
    ) -> Fit:
        values, slopes = self.values, dict[str, np.ndarray]()
        bases = [Chain(self._basis, mode, values) for mode in image.reshape(-1, *self.image_shape)]
        signals = [basis.made for basis in bases]
        wanted = (MASKS,) if self._mask_names.intersection(free) else ()
        is_fused = all(
            stage.is_neutral(values) and not stage.parameters.keys() & free
            for stage in self._detector
        )
        if is_fused:
            signal = signals[0] if len(signals) == 1 else np.stack(signals)
            fit = self.transform.fit(signal, data, roles, loss, wanted)
        else:
            fit = self._fit_through_detector(signals, data, roles, loss, wanted, free, slopes)
        if wanted:
            self._masks.pull(fit.slopes[MASKS], free, slopes)
        pairs = zip(bases, fit.gradient.reshape(-1, *signals[0].shape), strict=True)
        pulled = [basis.pull(gradient, free, slopes) for basis, gradient in pairs]
        gradient = pulled[0] if len(pulled) == 1 else np.stack(pulled)
        return fit._replace(gradient=gradient.reshape(image.shape), slopes=slopes)

    def _fit_through_detector(
        self,
        signals: list[np.ndarray],
        data: np.ndarray,
        roles: np.ndarray,
        loss: Loss,
        wanted: Collection[str],
        free: Collection[str],
        slopes: dict[str, np.ndarray],
    ) -> Fit:
        detector = Chain(self._detector, self._patterns(signals), self.values)
        fitted = self._packed(self.layout, detector.made)
        # Where a blur or an offset takes the model to zero, the loss must not pull without end.
        slope, sums = compare(np.maximum(fitted, DARKEST), data, roles, loss)
        slope *= fitted > DARKEST
        halved = detector.pull(self.layout.unpack(slope) / 2, free, slopes)
        weights = self._packed(self.transform.layout, 2 * halved)
        pulled = [self.transform.pull(signal, weights, wanted) for signal in signals]
        by_masks = {name: reduce(np.add, (each[name] for _, each in pulled)) for name in wanted}
        return Fit.of(np.stack([gradient for gradient, _ in pulled]), sums, by_masks)
