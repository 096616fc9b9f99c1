"""Partially coherent light on a specimen, as a stack of orthogonal modes."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from phaselift_cli.core.coherence import diagonal_modes, modes_of
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.simulation import Recipe

BEAM_WIDTH = 1 / 6  # the intensity's standard deviation, as a share of the image's side
NEGLECTED = 1e-4  # of the beam's light
MOST_MODES = 128
GRAINS = 2  # of a fibre's speckle: its spectrum's standard deviation, in periods of the image


def _schell_orders(shape: Sequence[int], coherence: float) -> np.ndarray:
    """The orders along each axis of the modes that matter, by Starikov and Wolf's weights."""
    a, b = 1 / (2 * BEAM_WIDTH * np.array(shape)) ** 2, 1 / (2 * coherence**2)
    ratios = b / (a + b + np.sqrt(a**2 + 2 * a * b))
    shares = np.outer(
        *((1 - q) * q ** np.arange(min(n, MOST_MODES)) for q, n in zip(ratios, shape, strict=True))
    )
    order = np.argsort(-shares, axis=None, kind="stable")
    count = 1 + int(np.searchsorted(np.cumsum(shares.flat[order]), 1 - NEGLECTED))
    if count > MOST_MODES:
        raise InputError(
            f"--coherence: such a beam has more than {MOST_MODES} modes; "
            "give at least an eighth of the image's side"
        )
    return np.transpose(np.unravel_index(order[:count], shares.shape))


def _line_modes(length: int, coherence: float, count: int) -> np.ndarray:
    """Along one axis, from the mutual intensity itself, so that the image's edges cut them."""
    x = np.arange(length) - (length - 1) / 2
    amplitude = np.exp(-((x / (BEAM_WIDTH * length)) ** 2) / 4)
    mutual = np.outer(amplitude, amplitude) * np.exp(-((x[:, None] - x) ** 2) / (2 * coherence**2))
    values, vectors = scipy.linalg.eigh(mutual, subset_by_index=(length - count, length - 1))
    return modes_of(vectors.T, values)[::-1]


def schell_beam(image: np.ndarray, coherence: float) -> np.ndarray:
    """The image in a Gaussian beam whose degree of coherence is exp(−d² / 2 coherence²)."""
    orders = _schell_orders(image.shape, coherence)
    counts = zip(image.shape, orders.max(axis=0) + 1, strict=True)
    rows, columns = (_line_modes(length, coherence, count) for length, count in counts)
    return diagonal_modes(np.stack([np.outer(rows[i], columns[j]) * image for i, j in orders]))


def fibre_light(
    image: np.ndarray, weights: Sequence[float], rng: np.random.Generator
) -> np.ndarray:
    """The image in smooth random fields, whose light has just these shares behind it."""
    if len(weights) > min(int(np.count_nonzero(image)), MOST_MODES):
        raise InputError(f"--modes: {len(weights)} are too many for this image")
    periods = np.arange(-4 * GRAINS, 4 * GRAINS, 0.5)  # halves, so that no field repeats
    band = np.exp(-(periods**2) / (4 * GRAINS**2))
    down, across = (
        band * np.exp(2j * np.pi * np.outer(np.arange(n) / n, periods)) for n in image.shape
    )
    waves = rng.normal(size=(len(weights), len(periods), 2 * len(periods))).view(complex)
    fields = down @ waves @ across.T
    vectors = np.linalg.qr((fields * image).reshape(len(weights), -1).T)[0].T
    shares = np.sort(weights)[::-1] / np.sum(weights)
    return (vectors * np.linalg.norm(image) * shares[:, None] ** 0.5).reshape(fields.shape)


def illuminated(
    image: np.ndarray, recipe: Recipe, seed: Sequence[int], cells: int = 1
) -> np.ndarray:
    """For an image with `cells` samples across a pixel. Coherent light gives a stack of one."""
    if recipe.coherence:
        return schell_beam(image, recipe.coherence * cells)
    if len(recipe.modes) > 1:
        return fibre_light(image, recipe.modes, np.random.default_rng([*seed, 1]))
    return image[None]


def light_bytes(shape: Sequence[int], recipe: Recipe, cells: int = 1) -> int:
    """What making the modes takes."""
    if recipe.coherence:
        count = len(_schell_orders(shape, recipe.coherence))
        return cells**2 * (64 * count * math.prod(shape) + 32 * max(shape) ** 2)
    return 80 * cells**2 * len(recipe.modes) * math.prod(shape)


def truths_of(modes: np.ndarray) -> dict[str, np.ndarray]:
    return {"truth": modes[0]} | ({"truth_modes": modes} if len(modes) > 1 else {})
