"""Simulated measurements of an image."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.coded.masks import draw_masks
from phaselift_cli.instruments.coded.problem import intensities_of

MAX_COUNT = 2**53  # beyond this, a double no longer holds every count


class Simulated(NamedTuple):
    intensities: np.ndarray
    masks: np.ndarray


def simulate(
    image: np.ndarray,
    *,
    masks: str = "rademacher",
    num_masks: int = 4,
    oversample: float = 2.0,
    noise: float = 0.0,
    photons: float | None = None,
    seed: int | Sequence[int] = 0,
) -> Simulated:
    """Draw masks and measure `image` through them. A seed gives the same masks at any noise.

    `photons` is the mean count per detector pixel. The masks are scaled to that brightness, so
    the model holds for `image` itself. `noise` then adds Gaussian noise of norm noise·‖g‖.
    """
    mask_rng, photon_rng, noise_rng = np.random.default_rng(seed).spawn(3)
    drawn = draw_masks(masks, (num_masks, *image.shape), mask_rng)
    frames = intensities_of(image, drawn, detector_shape(image.shape, oversample))
    if not frames.any():
        raise InputError("no light passes: the image is zero wherever a mask is open")
    if photons is not None:
        brightness = photons / frames.mean()
        drawn *= np.sqrt(brightness)
        frames *= brightness
    noise_norm = noise * _norm(frames) if noise else 0.0
    if photons is not None:
        frames = _counts(frames, photon_rng)
    if noise:
        errors = noise_rng.standard_normal(frames.shape)
        errors *= noise_norm / _norm(errors)
        frames = np.add(errors, frames, out=errors)
    return Simulated(frames, drawn)


def detector_shape(shape: tuple[int, ...], oversample: float) -> tuple[int, ...]:
    return tuple(math.ceil(round(length * oversample, 6)) for length in shape)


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
