"""The bench's whole model: masks and specimen on a fine grid, the path, and the camera."""

from collections.abc import Callable
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.arrays import Array, Put, fft_of, namespace
from phaselift_cli.core.latest import Latest
from phaselift_cli.models.base import (
    IMAGE,
    Backward,
    Block,
    FramePass,
    Gradients,
    Model,
    Names,
    Params,
)
from phaselift_cli.models.bench.detail import Detail, detail_blocks
from phaselift_cli.models.bench.geometry import Geometry
from phaselift_cli.models.bench.modulator import (
    CURVE_TERMS,
    Commands,
    Holes,
    Modulator,
    interpolation,
)
from phaselift_cli.models.bench.path import PLACEMENT, Path
from phaselift_cli.models.detector import background_block, gains_block

COARSE, FINE = 2, 4  # cells across a mask pixel
ON_MASKS = ("stroke", "curve", "crosstalk", "zero_order")
QUADRATIC = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)  # the powers of row and column
DARKEST = 1e-3  # of the mean intensity: the resampling errs by as much


def _scalar(start: float, step: float, low: float, high: float) -> Block:
    return Block(np.array(float(start)), step, (low, high))


def bench_blocks(frames: int, geometry: Geometry) -> dict[str, Block]:
    """`cells` is the fineness of the grid, as `Path` takes it, and is never free. `zero_order` is
    a complex amplitude, `blur` a variance, and `background` the terms of a quadratic."""
    across = max(geometry.mask_shape)
    speckle, reach = float(geometry.speckle.min()), geometry.bin * max(geometry.shape) / 2
    blurs = -geometry.has_squares / 12, max(0.2 * speckle**2, 2)  # the least is a point pixel's
    return {
        "cells": _scalar(COARSE * geometry.has_squares, 1, 0, FINE),
        "smoothness": _scalar(1, 0.1, 0, 1.2),
        "stroke": _scalar(1, 0.01, 0.3, 3),
        "curve": Block(np.zeros(CURVE_TERMS), 0.02, (-2, 2)),
        "crosstalk": _scalar(0, 0.02, 0, 0.8),
        "zero_order": Block(np.zeros(2), 0.01, (-0.6, 0.6)),
        "envelope": _scalar(0, 0.1, -4, 8),
        "scale": _scalar(1, 0.05 / across, 0.7, 1.4),
        "aspect": _scalar(1, 0.05 / across, 0.8, 1.25),
        "rotation": _scalar(0, 3 / across, -15, 15),
        "offset": Block(np.zeros(2), 0.03 * speckle, (-reach, reach)),
        "blur": Block(np.array(0.0), 0.002 * speckle**2, blurs, flawless=blurs[0]),
        "gains": gains_block(frames),
        "background": background_block(6),
        **detail_blocks(),
    }


class Line(NamedTuple):
    """One wavelength of the source, as `Geometry.by_line` gives it, on its way to the camera."""

    ratio: float
    level: float
    modulator: Modulator
    path: Path


class BenchModel(Model):
    real_type = np.float32

    def __init__(
        self, commands: Commands, geometry: Geometry, holes: Holes, is_rolled: bool = False
    ) -> None:
        """If it `is_rolled`, its frames have zero frequency in the corner, as an FFT's do."""
        self.commands, self.geometry, self.holes = commands, geometry, holes
        self.is_rolled = is_rolled
        self.count, self.frame_shape = len(commands.strengths), geometry.shape
        self.image_shape, self.blocks = geometry.mask_shape, bench_blocks(self.count, geometry)
        self._latest = Latest()

    @cached_property
    def background_shapes(self) -> np.ndarray:  # type: ignore[override]
        axes = (np.linspace(-1, 1, n, dtype=np.float32) for n in self.frame_shape)
        down, across = ([np.ones_like(t), t, t * t - 1 / 3] for t in axes)
        shapes = np.array([np.outer(down[i], across[j]) for i, j in QUADRATIC])
        return np.fft.ifftshift(shapes, (1, 2)) if self.is_rolled else shapes

    def floor(self, p: Params) -> float:
        return DARKEST if p["cells"] else 1e-12

    def lines(self, p: Params) -> list[Line]:
        """A mask's phase is a path length, so a longer wave gets less of it."""
        cells, lines = int(p["cells"]), list(self.geometry.by_line())
        given = (p[name] for name in ("cells", "envelope", "blur", *PLACEMENT))
        paths = self._latest.get("paths", lambda: [Path(g, cells, p) for _, _, g in lines], *given)
        found = []
        for (ratio, level, _), path in zip(lines, paths, strict=True):
            values = p | {"stroke": p["stroke"] / ratio}
            modulator = Modulator(self.commands, self.image_shape, max(cells, 1), values)
            found.append(Line(ratio, level, modulator, path))
        return found

    def detail(self, p: Params) -> Detail | None:
        if not p["detail"].size:
            return None
        given = p["cells"], p["detail_anchor"], p["detail_weight"]
        return self._latest.get("detail", lambda: Detail(p, int(p["cells"])), *given)

    def at(self, p: Params, free: Names, put: Put) -> FramePass:
        return _Pass(self, p, free, put)


class _Pass(FramePass):
    def __init__(self, model: BenchModel, p: Params, free: Names, put: Put) -> None:
        super().__init__(model, free)
        self._model, self._put, self._leak = model, put, complex(*p["zero_order"])
        self._lines, self._detail, self._details = model.lines(p), model.detail(p), put(p["detail"])
        cells = max(int(p["cells"]), 1)
        self._basis = interpolation(model.image_shape, cells, float(p["smoothness"]))
        self._filled = model.holes.forward(put(p[IMAGE]))
        self._field = self._basis.forward(self._filled)
        if self._detail:
            self._field += self._detail.on_cells(self._details, self._filled)

    def forward(self, frames: slice) -> tuple[Array, Backward]:
        xp, fft = namespace(self._field), fft_of(self._field)
        lights, backwards = zip(*map(self._frame, range(self._model.count)[frames]), strict=True)
        light = xp.stack(lights)

        def backward(weights: Array) -> Gradients:
            weights = fft.fftshift(weights, axes=(1, 2)) if self._model.is_rolled else weights
            found = [each for at, back in enumerate(backwards) for each in back(weights[at, ...])]
            return {name: reduce(add, (each[name] for each in found)) for name in found[0]}

        return fft.ifftshift(light, axes=(1, 2)) if self._model.is_rolled else light, backward

    def _frame(self, frame: int) -> tuple[Array, Callable[[Array], list[Gradients]]]:
        lines, field, xp = self._lines, self._field, namespace(self._field)
        power = float(self._model.commands.strengths[frame] ** 2)
        masks = [line.modulator.mask(frame, self._put) for line in lines]
        wholes = [mask.modulated + self._leak for mask in masks]
        lights = [
            line.path.forward(whole * field) for line, whole in zip(lines, wholes, strict=True)
        ]
        pairs = zip(lines, lights, strict=True)
        seen = reduce(add, (power * line.level * line.path.seen(light) for line, light in pairs))

        def backward(weights: Array) -> list[Gradients]:
            by_line = []
            for line, mask, whole, light in zip(lines, masks, wholes, lights, strict=True):
                gradient, found = line.path.backward(light, power * line.level * weights, self.free)
                if any(name in self.free for name in ON_MASKS):
                    by_mask = gradient * xp.conj(field)
                    found |= line.modulator.backward(frame, mask, by_mask, self.free)
                    found["stroke"] = found.get("stroke", np.zeros(())) / line.ratio
                gradient *= xp.conj(whole)
                by_line.append(found | {IMAGE: gradient})
            return by_line

        return seen, backward

    def gradients(self) -> Gradients:
        found, by_cells = dict(self.sums), self.sums[IMAGE]
        gradient, found["smoothness"] = self._basis.backward(by_cells, self._filled)
        if self._detail:
            more, found["detail"] = self._detail.backward(self._details, self._filled, by_cells)
            gradient = gradient + more
        return found | {IMAGE: self._model.holes.adjoint(gradient)}
