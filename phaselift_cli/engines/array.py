"""The array engine. It evaluates any model in batches, on any device, and so defines them all."""

import copy
import math
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from phaselift_cli.core.arrays import Array, Put, at_least, namespace, to_host, total
from phaselift_cli.core.layout import Layout
from phaselift_cli.core.native import aligned_zeros
from phaselift_cli.core.pointwise import Pointwise, chunks
from phaselift_cli.core.threads import shared_out
from phaselift_cli.engines.fields import DeviceFields, FieldOperator, Passes, PlainFields
from phaselift_cli.engines.frames import Frames, Which
from phaselift_cli.models.base import IMAGE, FieldModel, Gradients, Model, Names, Params
from phaselift_cli.models.detector import (
    AMPLITUDES,
    BACKGROUND,
    GAINS,
    Evaluation,
    Loss,
    background_gradient,
    background_of,
    compare,
)
from phaselift_cli.models.masks import Masks

BATCH = 1 << 16  # pixels, which stay in a processor's cache

# From a batch and its light to the weights that go back, if any do.
Response = Callable[[slice, Array], Array | None]
Reader = Callable[[Frames, Which], list[Array]]  # their data and roles, on the device


class Engine:
    """An image may be a stack of incoherent modes. Detector arrays are flat, in the order of
    `frames`. The C engines are subclasses, and tests hold them to this one."""

    pointwise, batch = Pointwise(), BATCH

    def __init__(self, model: Model, threads: int = 1, put: Put = np.asarray) -> None:
        self.model, self.threads, self._put, self.passes = model, threads, put, Passes()
        self.read: Reader = lambda frames, which: [*map(put, frames.read(which))]
        self._use_layout(Layout.row_major(model.frame_shape))

    def _use_layout(self, layout: Layout) -> None:
        model, empty = self.model, np.zeros(0)
        shape = (model.count, *model.frame_shape)
        self.frames = Frames(layout, shape, model.real_type, empty, empty, threads=self.threads)

    @property
    def is_compiled(self) -> bool:
        return type(self).lift is not Engine.lift

    def derive(self, frames: Frames) -> Self:
        """The same engine for other data or roles. Both share a workspace, and count together."""
        other = copy.copy(self)
        other.frames = frames
        return other

    def holding(
        self, intensities: np.ndarray, valid: np.ndarray | None, beam: tuple[int, int] = (0, 0)
    ) -> Self:
        return self.derive(self.frames.holding(intensities, valid, beam))

    @property
    def fields(self) -> FieldOperator | None:
        """T, if the frames are just |T u|²."""
        model = self.model
        if not (isinstance(model, FieldModel) and model.is_plain):
            return None
        if self._put is np.asarray or not isinstance(model, Masks):  # a user's map needs the host
            return PlainFields(model, self.passes)
        return DeviceFields(model, self.passes, self._put, self.frames.layout)

    def evaluate(self, p: Params, loss: Loss = AMPLITUDES, free: Names = ()) -> Evaluation:
        detector = Comparison(self, p, loss, free)
        gradients = self._sweep(p, free, detector.respond)
        return Evaluation(detector.sums, gradients | detector.gradients())

    def first_batch(self, p: Params) -> tuple[np.ndarray, np.ndarray]:
        """The sums of a few frames, and their gradient by the image."""
        detector, count = Comparison(self, p, AMPLITUDES, ()), min(self.model.count, 4)
        gradients = self._sweep(p, (), detector.respond, count)
        return detector.sums[:count], gradients[IMAGE]

    def lift(self, p: Params, weight: float, out: np.ndarray) -> None:
        """Adds weight · gains · light, which is linear in the lifted tensor."""
        rows, gains = out.reshape(self.model.count, -1), self.gains(p)

        def respond(frames: slice, light: Array) -> None:
            packed = self.frames.layout.pack(to_host(light)).reshape(-1, rows.shape[1])
            rows[frames] += weight * gains[frames, None] * packed

        self._sweep(p, (), respond)

    def normal(self, p: Params, weights: np.ndarray) -> np.ndarray:
        """The gradient of Σ weights · gains · light by the image."""
        gains = self.gains(p)[:, None, None]

        def respond(frames: slice, light: Array) -> Array:
            unpacked = self.frames.unpack(weights, frames).astype(gains.dtype, copy=False)
            return self._put(gains[frames] * unpacked)

        return self._sweep(p, (), respond)[IMAGE]

    def compare(
        self, fitted: Array, data: Array, roles: Array, loss: Loss
    ) -> tuple[Array, np.ndarray]:
        return compare(fitted, data, roles, loss)

    def gains(self, p: Params) -> np.ndarray:
        gains = p[GAINS] if GAINS in self.model.blocks else np.ones(self.model.count)
        return gains.astype(self.model.real_type)

    def background(self, p: Params) -> np.ndarray | None:
        """One packed frame of it, unless it is zero."""
        frame = background_of(self.model, p)
        return None if frame is None else self.frames.layout.pack_frame(frame)

    def predict(self, p: Params) -> np.ndarray:
        """The whole model's intensities."""
        out = aligned_zeros(self.frames.size, self.model.real_type)
        self.lift(p, 1.0, out)
        if (background := self.background(p)) is not None:
            out.reshape(self.model.count, -1)[:] += background
        return np.maximum(out, floor, out=out) if (floor := self.model.floor(p)) else out

    def _sweep(self, p: Params, free: Names, respond: Response, count: int = 0) -> Params:
        model, image = self.model, p[IMAGE].astype(self.model.complex_type, copy=False)
        modes = image.reshape(-1, *image.shape[-2:])
        passes = [model.at(p | {IMAGE: mode}, free, self._put) for mode in modes]

        def work(frames: slice) -> list[Gradients]:
            lights, backwards = zip(*(each.forward(frames) for each in passes), strict=True)
            weights = respond(frames, reduce(add, lights))
            return [] if weights is None else [backward(weights) for backward in backwards]

        batches = [
            *chunks(count or model.count, max(self.batch // math.prod(model.frame_shape), 1))
        ]
        for part in chunks(len(batches), self.threads):
            done = shared_out(work, batches[part], self.threads)
            for frames, by_mode in zip(batches[part], done, strict=True):
                for each, found in zip(passes, by_mode, strict=False):
                    each.add(frames, found)
        self.passes.count += len(modes) * (1 + bool(done[0]))
        if not done[0]:
            return {}
        summed = [each.gradients() for each in passes]
        gradients = {IMAGE: np.reshape([to_host(each[IMAGE]) for each in summed], image.shape)}
        for name in set(free) - {GAINS, BACKGROUND}:
            nothing = np.zeros(p[name].shape)  # a parameter may have no effect on this grid
            gradients[name] = reduce(add, (to_host(each.get(name, nothing)) for each in summed))
        return gradients


class Comparison:
    """Holds batches of light against the frames, through the detector's gains and background."""

    def __init__(self, engine: Engine, p: Params, loss: Loss, free: Names) -> None:
        self._model, self._frames, self._put = engine.model, engine.frames, engine._put
        self._read, self._compare = engine.read, engine.compare
        self._loss, self._free, self._floor = loss, free, engine.model.floor(p)
        self._gains, background = engine.gains(p), background_of(engine.model, p)
        self._background = 0.0 if background is None else self._put(background)
        self.sums, self._by_gain = np.zeros((len(self._gains), 4)), np.zeros(len(self._gains))
        self._by_pixel: dict[int, np.ndarray] = {}  # by a batch's first frame

    def respond(self, frames: Which, light: Array) -> Array:
        xp, gains = namespace(light), self._put(self._gains[frames, None, None])
        fitted = gains * light + self._background
        # Where a blur or an offset takes the model to zero, the loss must not pull without end.
        floored = at_least(fitted, self._floor) if self._floor else fitted
        arrays = floored, *self._read(self._frames, frames)
        flat = [xp.reshape(each, (light.shape[0], -1)) for each in arrays]
        weights, self.sums[frames] = self._compare(flat[0], flat[1], flat[2], self._loss)
        weights = xp.astype(xp.reshape(weights, light.shape), light.dtype, copy=False)
        if self._floor:
            weights = weights * xp.astype(fitted > self._floor, light.dtype)
        if GAINS in self._free:
            self._by_gain[frames] = total(weights * light, (1, 2)) / 2
        if BACKGROUND in self._free:
            first = int(np.arange(len(self.sums))[frames][0])
            self._by_pixel[first] = to_host(xp.sum(weights, axis=0))
        return gains * weights

    def gradients(self) -> Params:
        found = {GAINS: self._by_gain} if GAINS in self._free else {}
        if BACKGROUND in self._free:
            by_pixel = np.zeros(self._model.frame_shape)
            for first in sorted(self._by_pixel):
                by_pixel += self._by_pixel[first]
            found[BACKGROUND] = background_gradient(self._model, by_pixel)
        return found
