"""The bench's whole model, worked through frame by frame."""

from collections.abc import Callable, Collection
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.layout import Layout
from phaselift_cli.core.threads import shared_out
from phaselift_cli.instruments.coded.bench.detail import Detail
from phaselift_cli.instruments.coded.bench.geometry import Geometry
from phaselift_cli.instruments.coded.bench.modulator import (
    Commands,
    Holes,
    Modulator,
    Spread,
    interpolation,
)
from phaselift_cli.instruments.coded.bench.parameters import bench_parameters
from phaselift_cli.instruments.coded.bench.path import PLACEMENT, Path
from phaselift_cli.optics.base import Optics
from phaselift_cli.optics.detector import Fit, Loss, compare

ON_MASKS = {"stroke", "curve", "crosstalk", "zero_order"}
QUADRATIC = (0, 1, 0, 2, 1, 0), (0, 0, 1, 0, 1, 2)  # the powers of row and column
DARKEST = 1e-3  # of the mean intensity: the resampling errs by as much
# Takes a frame's number and its light; gives the weights to pull back, if that is wanted.
Response = Callable[[int, np.ndarray], np.ndarray | None]
Pulled = tuple[np.ndarray, dict[str, np.ndarray]]


class Line(NamedTuple):
    """One wavelength of the source, as `Geometry.by_line` gives it, on its way to the camera."""

    ratio: float
    level: float
    modulator: Modulator
    path: Path


class BenchOptics(Optics):
    def __init__(
        self,
        commands: Commands,
        geometry: Geometry,
        holes: Holes,
        threads: int = 1,
        layout: Layout | None = None,
    ) -> None:
        """With a `layout`, data are ordered as for a padded FFT: zero frequency in the corner."""
        self.commands, self.geometry, self._holes = commands, geometry, holes
        frames = len(commands.strengths)
        self.parameters = bench_parameters(frames, geometry)
        super().__init__(geometry.mask_shape, frames, geometry.shape, np.float32, threads)
        self._is_packed = layout is not None
        self.layout = layout or self.layout
        y, x = (np.linspace(-1, 1, n, dtype=np.float32) for n in geometry.shape)
        self._powers = [np.array([np.ones_like(t), t, t * t - 1 / 3]) for t in (y, x)]

    def _update(self, changed: Collection[str]) -> None:
        needs = {
            "path": {"cells", "envelope", "blur", *PLACEMENT},
            "modulator": {"cells", *ON_MASKS},
            "_lines": {"cells", "envelope", "blur", *PLACEMENT, *ON_MASKS},
            "_basis": {"cells", "smoothness"},
            "_detail": {"cells", "detail_anchor", "detail_weight"},
            "stray_light": {"background"},
        }
        for name, causes in needs.items():
            if not causes.isdisjoint(changed):
                vars(self).pop(name, None)

    @property
    def cells(self) -> int:
        return int(self.values["cells"])

    @cached_property
    def path(self) -> Path:
        return Path(self.geometry, self.cells, self.values)

    @cached_property
    def modulator(self) -> Modulator:
        return Modulator(self.commands, self.image_shape, max(self.cells, 1), self.values)

    @cached_property
    def _lines(self) -> list[Line]:
        """A mask's phase is a path length, so a longer wave gets less of it."""
        if self.geometry.lines == ((1.0, 1.0),):
            return [Line(1.0, 1.0, self.modulator, self.path)]
        lines, cells = [], max(self.cells, 1)
        for ratio, level, geometry in self.geometry.by_line():
            values = {**self.values, "stroke": self.values["stroke"] / ratio}
            modulator = Modulator(self.commands, self.image_shape, cells, values)
            lines.append(Line(ratio, level, modulator, Path(geometry, self.cells, self.values)))
        return lines

    @cached_property
    def _basis(self) -> Spread:
        return interpolation(self.image_shape, max(self.cells, 1), float(self.values["smoothness"]))

    @cached_property
    def _detail(self) -> Detail | None:
        return Detail(self.values, self.cells) if self.values["detail"].size else None

    @cached_property
    def stray_light(self) -> np.ndarray:
        terms = np.zeros((3, 3), np.float32)
        terms[QUADRATIC] = self.values["background"]
        return self._powers[0].T @ terms @ self._powers[1]

    def background(self) -> np.ndarray | None:
        if not self.values["background"].any():
            return None
        return np.tile(self._packed(self.stray_light), self.frames)

    def _packed(self, frame: np.ndarray) -> np.ndarray:
        return self.layout.pack_frame(np.fft.ifftshift(frame)) if self._is_packed else frame.ravel()

    def unpacked(self, flat: np.ndarray) -> np.ndarray:
        if self._is_packed:
            return np.fft.fftshift(self.layout.unpack_frame(flat))
        return flat.reshape(self.frame_shape)

    def _sweep(self, image: np.ndarray, respond: Response, free: Collection[str] = ()) -> Pulled:
        """Frames are added up in their order, so that threads change no bit."""
        filled, detail = self._holes.forward(image.astype(np.complex64)), self.values["detail"]
        field = self._basis.forward(filled)
        if self._detail:
            field += self._detail.on_cells(detail, filled)
        lines = self._lines
        total, slopes = np.zeros_like(field), {name: np.zeros(()) for name in free}

        def work(frame: int) -> Pulled | None:
            return self._frame(frame, lines, field, respond, free)

        for first in range(0, self.frames, self.threads):
            batch = range(self.frames)[first : first + self.threads]
            pulled = [each for each in shared_out(work, batch, self.threads) if each]
            for gradient, found in pulled:
                total += gradient
                slopes = {name: slopes[name] + found.get(name, 0) for name in free}
        self.passes += 1 + bool(pulled)
        if not pulled:
            return image, {}
        gradient, by_smoothness = self._basis.pull(total, filled)
        slopes["smoothness"] = np.array(by_smoothness)
        if self._detail:
            more, slopes["detail"] = self._detail.pull(detail, filled, total)
            gradient += more
        return self._holes.adjoint(gradient), {name: slopes[name] for name in free}

    def filled(self, image: np.ndarray) -> np.ndarray:
        return self._holes.forward(image)

    def _frame(
        self,
        frame: int,
        lines: list[Line],
        field: np.ndarray,
        respond: Response,
        free: Collection[str],
    ) -> Pulled | None:
        power = float(self.commands.strengths[frame] ** 2)
        gain = power * float(self.values["gains"][frame])
        masks = [line.modulator.mask(frame) for line in lines]
        leak = np.complex64(complex(*self.values["zero_order"]))
        wholes = [mask.modulated + leak for mask in masks]
        lights = [line.path.out(whole * field) for line, whole in zip(lines, wholes, strict=True)]
        pairs = zip(lines, lights, strict=True)
        seen = reduce(np.add, (line.level * line.path.seen(light) for line, light in pairs))
        weights = respond(frame, gain * seen)
        if weights is None:
            return None
        gradients, slopes = [], dict[str, np.ndarray]()
        for line, mask, whole, light in zip(lines, masks, wholes, lights, strict=True):
            gradient, found = line.path.home(light, gain * line.level * weights, free)
            if not ON_MASKS.isdisjoint(free):
                found |= line.modulator.slopes(frame, mask, gradient * field.conj(), free)
            for name, slope in found.items():
                slopes[name] = slopes.get(name, 0) + slope / (line.ratio if name == "stroke" else 1)
            gradients.append(np.multiply(gradient, whole.conj(), out=gradient))
        if "gains" in free:
            slopes["gains"] = np.zeros(self.frames)
            slopes["gains"][frame] = power * np.sum(weights * seen, dtype=float) / 2
        if "background" in free:
            slopes["background"] = (self._powers[0] @ weights @ self._powers[1].T)[QUADRATIC] / 2
        return reduce(np.add, gradients), slopes

    def intensity(self, image: np.ndarray, weight: float, out: np.ndarray, add: bool) -> None:
        frames = out.reshape(self.frames, -1)

        def respond(frame: int, seen: np.ndarray) -> None:
            frames[frame] = weight * self._packed(seen) + (frames[frame] if add else 0)

        self._sweep(image, respond)

    @property
    def _darkest(self) -> float:
        return DARKEST if self.path.camera else 1e-12

    def predicted(self, image: np.ndarray) -> np.ndarray:
        light = super().predicted(image)
        return np.maximum(light, self._darkest, out=light)

    def normal(self, image: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.pull(image, weights, ())[0]

    def pull(self, image: np.ndarray, weights: np.ndarray, free: Collection[str]) -> Pulled:
        frames = weights.astype(np.float32, copy=False).reshape(self.frames, -1)
        return self._sweep(image, lambda frame, _: self.unpacked(frames[frame]), free)

    def fit(
        self,
        image: np.ndarray,
        data: np.ndarray,
        roles: np.ndarray,
        loss: Loss,
        free: Collection[str] = (),
    ) -> Fit:
        if image.ndim == 3:
            return super().fit(image, data, roles, loss, free)
        data, roles = (each.reshape(self.frames, -1) for each in (data, roles))
        sums, stray = np.zeros((self.frames, 4)), self.stray_light
        darkest = self._darkest

        def respond(frame: int, seen: np.ndarray) -> np.ndarray:
            light = self._packed(seen + stray)
            slope, sums[frame] = compare(
                np.maximum(light, darkest), data[frame], roles[frame], loss
            )
            return self.unpacked((slope * (light > darkest)).astype(np.float32, copy=False))

        gradient, slopes = self._sweep(image, respond, free)
        if self._detail and "detail" in free:
            penalty, slope = self._detail.penalty(self.values["detail"])
            sums[0, 0] += penalty
            slopes["detail"] = slopes["detail"] + slope
        return Fit.of(gradient, sums.sum(axis=0), slopes)

    def scales(self, name: str, image: np.ndarray, roles: np.ndarray) -> np.ndarray:
        """The brightest frame, on a coarse grid, stands for all."""
        if self._detail and name == "detail":
            return self._detail.scales()
        powers = self.commands.strengths.astype(float) ** 2 * self.values["gains"]
        at = int(powers.argmax())
        commands = self.commands.changed(lambda masks: masks[[at]])
        one = BenchOptics(
            commands._replace(strengths=commands.strengths[[at]]), self.geometry, self._holes
        )
        cells = np.minimum(self.values["cells"], 2)
        one.values = {**self.values, "gains": self.values["gains"][[at]], "cells": cells}
        used = self.unpacked(roles.reshape(self.frames, -1)[at]).ravel()
        shares = powers / powers[at] if name == "gains" else powers.sum() / powers[at]
        return Optics.scales(one, name, image, used) / np.sqrt(shares + 1e-6)
