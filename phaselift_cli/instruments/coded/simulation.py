"""Simulated measurements of an image."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaselift_cli.instruments.coded.masks import draw_masks
from phaselift_cli.instruments.coded.problem import intensities_of
from phaselift_cli.instruments.simulation import brightness, recorded


class Patterns(NamedTuple):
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
) -> Patterns:
    """Draw masks and measure an image, or a stack of incoherent modes, through them. A seed gives
    the same masks at any noise.

    `photons` is the mean count per detector pixel. The masks are scaled to that brightness, so
    the model holds for `image` itself. `noise` then adds Gaussian noise of norm noise·‖g‖.
    """
    mask_rng, photon_rng, noise_rng = np.random.default_rng(seed).spawn(3)
    first, *others = image.reshape(-1, *image.shape[-2:])
    drawn = draw_masks(masks, (num_masks, *first.shape), mask_rng)
    frames = intensities_of(first, drawn, detector_shape(first.shape, oversample))
    for mode in others:
        frames += intensities_of(mode, drawn, frames.shape[1:])
    factor = brightness(frames, photons)
    if photons is not None:
        drawn *= np.sqrt(factor)
        frames *= factor
    return Patterns(recorded(frames, photons is not None, noise, photon_rng, noise_rng), drawn)


def detector_shape(shape: tuple[int, ...], oversample: float) -> tuple[int, ...]:
    return tuple(math.ceil(round(length * oversample, 6)) for length in shape)
