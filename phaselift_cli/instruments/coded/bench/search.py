"""Finds the camera's place without an image, where a descent would not reach it.

A frame is the mask's own pattern blurred by the specimen's spectrum, so the two correlate where
they lie in register. The search begins on the camera's middle, which forgives most, and widens.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from phaselift_cli.models.base import Params
from phaselift_cli.models.bench.model import BenchModel
from phaselift_cli.models.bench.modulator import Commands, Modulator
from phaselift_cli.models.bench.path import Path
from phaselift_cli.models.bench.resampling import Resampler, pixel_kernel
from phaselift_cli.models.bench.zoom import fast_length

FIRST_REGION = 56  # speckles across
# How far the scale and the rotation, in radians, are searched: at first, and if that fails
USUAL, WIDE = (0.08, 0.07), (0.3, 0.17)
MOST_STEPS = 20  # to either side
FRAMES = 6  # more add little
CLIP = 4.0  # in local means: a few bright pixels must not decide
CLEAR = 8.0  # how many standard deviations a match stands above chance


class Match(NamedTuple):
    clarity: float
    values: Params


def find_geometry(
    bench: BenchModel,
    p: Params,
    frames: np.ndarray,
    used: np.ndarray,
    commands: Commands | None = None,
    widens: bool = True,
) -> Match:
    """The scale, rotation and offset at which the masks' own patterns fit `frames` best."""
    search = Search(bench, p, frames[:FRAMES], used[:FRAMES], commands or bench.commands)
    match = _narrowed(search, USUAL, widens)
    if match.clarity < 10 * CLEAR and widens:
        other = _narrowed(search, WIDE, widens)
        return other if other.clarity > 2 * max(CLEAR, match.clarity) else match
    return match


def _narrowed(search: "Search", ends: tuple[float, float], widens: bool) -> Match:
    geometry, across, reach = search.geometry, FIRST_REGION, np.array(ends)
    best = Match(0.0, {name: search.p[name] for name in ("scale", "rotation", "offset")})
    while True:
        seen = min(across, max(geometry.shape) / search.speckle)
        # A step moves the region's edge by half a speckle; or, across a gap, turns the phase of
        # the masks' finest detail by a radian.
        steps = np.array(
            [1 / seen if geometry.pitch is None else 1.2 / geometry.fresnel_scale, 1 / seen]
        )
        scales, turns = (
            np.linspace(-end, end, 2 * min(int(np.ceil(end / step - 0.01)), MOST_STEPS) + 1)
            for end, step in zip(reach, steps, strict=True)
        )
        best = search.best(best.values, scales, np.degrees(turns), across)
        if not widens or (seen < across and (reach <= steps).all()):
            return best
        reach = np.minimum(reach, steps) / (2 if seen < across else 1)
        across *= 2


def _contrast(frames: np.ndarray, used: np.ndarray, speckle: float) -> np.ndarray:
    """Speckle without its envelope."""

    def around(values: np.ndarray) -> np.ndarray:
        return scipy.ndimage.uniform_filter(
            values.mean(axis=0, dtype=np.float32), int(12 * speckle)
        )

    share = np.maximum(around(used), 1e-3)
    frames = np.maximum(frames, 0) * used
    for _ in range(2):
        level = around(frames) / share
        frames = np.minimum(frames / (level + 0.1 * level.mean() + 1e-30), CLIP)
    return ((frames - around(frames) / share) * used).astype(np.float32)


class Search:
    def __init__(
        self, bench: BenchModel, p: Params, frames: np.ndarray, used: np.ndarray, commands: Commands
    ) -> None:
        self.p, self._commands = p, commands
        self.geometry = replace(bench.geometry, mask_shape=commands.shape)
        self.speckle = max(float(self.geometry.speckle.min()) / self.geometry.bin, 1.0)
        self._seen = _contrast(frames, used, self.speckle)
        self._kernels = [pixel_kernel(0.36, 0, 0, 0)] * 2
        self._light(p["scale"])

    def _light(self, scale: np.ndarray) -> None:
        """The patterns of the masks alone."""
        self._path = Path(self.geometry, 1, {**self.p, "scale": scale})
        modulator = Modulator(self._commands, self._commands.shape, 1, self.p)
        masks = (modulator.mask(frame).modulated for frame in range(len(self._seen)))
        grids = np.array([self._path.forward(mask).grid for mask in masks])
        self._grids = _contrast(grids, np.ones((1, *grids.shape[1:]), bool), 3)

    def best(self, around: Params, scales: np.ndarray, turns: np.ndarray, across: int) -> Match:
        geometry = self.geometry
        shape = np.minimum(geometry.shape, int(across * self.speckle))
        middle = (np.subtract(geometry.centre, geometry.corner) + around["offset"]) / geometry.bin
        top, left = np.clip(middle - shape / 2, 0, geometry.shape - shape).astype(int)
        size = [fast_length(n) for n in shape]
        seen = scipy.fft.rfft2(self._seen[:, top : top + shape[0], left : left + shape[1]], size)
        matches = []
        for change, turn in product(scales, turns):
            values = {
                "scale": np.asarray(around["scale"] * (1 + change)),
                "rotation": np.asarray(around["rotation"] + turn),
                "offset": around["offset"],
            }
            if geometry.pitch is not None and turn == turns[0]:
                self._light(values["scale"])
            mapping = self._path.mapping({**self.p, **values})
            mapping[:, 2] += mapping[:, :2] @ (top, left)
            expected = scipy.fft.rfft2(self._patterns(tuple(shape), mapping), size)
            correlation = scipy.fft.irfft2((seen * expected.conj()).sum(axis=0), size)
            clarity, shift = self._peak(correlation)
            matches.append(
                Match(clarity, values | {"offset": around["offset"] + geometry.bin * shift})
            )
        return max(matches, key=lambda match: match.clarity)

    def _patterns(self, shape: tuple[int, ...], mapping: np.ndarray) -> np.ndarray:
        camera = Resampler(shape, mapping, self._kernels)
        rows, columns = (
            np.array(wanted) - known.start
            for wanted, known in zip(camera.window, self._path.window, strict=True)
        )
        grids = self._grids.take(rows, 1, mode="clip").take(columns, 2, mode="clip")
        return np.array([camera.forward(grid) for grid in grids])

    def _peak(self, correlation: np.ndarray) -> tuple[float, np.ndarray]:
        """The specimen's spectrum may be a spike or a patch, so squares are summed over a patch."""
        chance = 1.48 * float(np.median(np.abs(correlation[::3, ::3]))) + 1e-30
        squares = (np.maximum(correlation, 0) / chance) ** 2
        half = round(2.5 * self.speckle)
        patches = scipy.ndimage.uniform_filter(squares, 2 * half + 1, mode="wrap")
        at, near = np.unravel_index(patches.argmax(), patches.shape), np.arange(-half, half + 1)
        patch = squares.take(at[0] + near, 0, mode="wrap").take(at[1] + near, 1, mode="wrap") ** 2
        shift = at + np.array([patch.sum(axis=1), patch.sum(axis=0)]) @ near / (patch.sum() + 1e-30)
        size = np.array(patches.shape)
        # By chance, a square has the mean 1/2, and the mean of a patch scatters by about 1/4.
        return 4 * (float(patches.max()) - 0.5), (shift + size / 2) % size - size / 2
