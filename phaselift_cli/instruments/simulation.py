"""What every simulator shares: the options, the specimen on any grid, and the camera's noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.registry import MASKED_FOURIER
from phaselift_cli.instruments.setup import Setup

MAX_COUNT = 2**53  # beyond this, a double no longer holds every count


@dataclass(frozen=True)
class Recipe:
    """The options of `tfpr simulate` that shape the data."""

    phase: Path | None = None
    phase_range: float = math.pi
    size: tuple[int, int] | None = None
    masks: str = "rademacher"
    num_masks: int = 4
    oversample: float = 2.0
    noise: float = 0.0
    photons: float | None = None
    seed: int = 0
    problem: str = MASKED_FOURIER
    kernel: Path | None = None
    kernel_size: int = 9
    coils: int = 8
    acceleration: int = 2
    frames: int | None = None
    coherence: float | None = None
    modes: tuple[float, ...] = ()  # their weights
    optics: Setup = field(default_factory=Setup)
    faults: Mapping[str, float] = field(default_factory=dict)

    def frame_count(self, usual: int) -> int:
        listed = len(self.optics.defocus or ())
        if listed and self.frames not in (None, listed):
            raise InputError(f"--frames is {self.frames}, but optics.defocus has {listed} values")
        return listed or self.frames or usual


class Simulated(NamedTuple):
    arrays: Mapping[str, np.ndarray]  # the instrument's entries, and `truth`
    setup: Setup = Setup()  # what the lab would state


@dataclass(frozen=True, eq=False)
class Specimen:
    """The pictures as they were read, so that a finer grid shows more of them."""

    picture: np.ndarray
    phase: np.ndarray | None
    shape: tuple[int, ...]
    kernel: np.ndarray | None = None

    def on(self, shape: tuple[int, ...]) -> np.ndarray:
        """The picture times exp(i phase), cropped to the proportions of `shape` and scaled."""
        image = resized(self.picture, shape)
        return image if self.phase is None else image * np.exp(1j * resized(self.phase, shape))

    @cached_property
    def image(self) -> np.ndarray:
        return self.on(self.shape)


def resized(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Crop the middle to the proportions of `shape`, and scale it: bicubic, with anti-aliasing."""
    if image.shape == shape:
        return image
    if np.iscomplexobj(image):
        return resized(image.real, shape) + 1j * resized(image.imag, shape)
    (rows, columns), scale = image.shape, min(np.divide(image.shape, shape))
    top, left = max(0, (rows - shape[0] * scale) / 2), max(0, (columns - shape[1] * scale) / 2)
    unit = np.abs(image).max() or 1.0  # Pillow works in single precision
    picture = Image.fromarray((image / unit).astype(np.float32)).resize(
        (shape[1], shape[0]), Image.Resampling.BICUBIC, (left, top, columns - left, rows - top)
    )
    return np.clip(np.asarray(picture, float) * unit, image.min(), image.max())


def brightness(frames: np.ndarray, photons: float | None) -> float:
    """The factor that gives the frames this mean."""
    if not frames.any():
        raise InputError("no light passes: the image is zero wherever a mask is open")
    return 1.0 if photons is None else photons / frames.mean()


def recorded(
    frames: np.ndarray,
    is_counted: bool,
    noise: float,
    photon_rng: np.random.Generator,
    noise_rng: np.random.Generator,
) -> np.ndarray:
    """Poisson counts if they are counted, and then Gaussian noise of norm noise·‖frames‖."""
    noise_norm = noise * _norm(frames) if noise else 0.0
    if is_counted:
        frames = _counts(frames, photon_rng)
    if noise:
        errors = noise_rng.standard_normal(frames.shape)
        errors *= noise_norm / _norm(errors)
        frames = np.add(errors, frames, out=errors)
    return frames


def photographed(
    frames: np.ndarray, recipe: Recipe, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The frames with the recipe's noise, and the factor that gave them its mean count."""
    light = brightness(frames, recipe.photons)
    return recorded(frames * light, bool(recipe.photons), recipe.noise, *rng.spawn(2)), light


def binned(image: np.ndarray, size: int) -> np.ndarray:
    """The means of squares of pixels."""
    rows, columns = image.shape
    return image.reshape(rows // size, size, columns // size, size).mean(axis=(1, 3))


def _norm(values: np.ndarray) -> float:
    return float(np.linalg.norm(values.ravel()))


def _counts(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if (peak := means.max()) > MAX_COUNT:
        raise InputError(f"too many photons: a pixel would count {peak:.3g}, past {MAX_COUNT:.3g}")
    counts = np.empty(means.shape, np.int32 if peak < 2**30 else np.int64)
    for frame, mean in zip(counts, means, strict=True):
        frame[:] = rng.poisson(mean)
    if not counts.any():
        raise InputError("no photon arrived in any frame; ask for more")
    return counts
