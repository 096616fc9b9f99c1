"""Other places for an object whose light lies in a few pixels.

A pattern does not change when its exit wave is shifted, or mirrored and conjugated. Only the masks
say where the wave lies, and they say little about a few pixels. So a fit can settle in a wrong
place, and two places can fit equally. A very bright pixel also makes each pattern a hologram,
whose autocorrelation is the exit wave around that pixel, wherever it is.
"""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
import scipy.fft

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.core.pointwise import inner
from phaselift_cli.instruments.coded.ambiguities import is_striped

FEW_PIXELS, SMALL_SHARE = 200, 0.15
FRAMES, MOST_PIXELS = (2, 6), 1 << 22  # the more pixels a frame has, the fewer frames tell enough
PLACES = 2  # for each kind of wave
PLAUSIBLE = 0.8  # the share of a moved wave that the masks must let through
Shape = tuple[int, ...]


def is_concentrated(image: np.ndarray, masks: np.ndarray, coverage: np.ndarray) -> bool:
    """Whether the masks might not fix the place of so little."""
    light = squared_modulus(image) * coverage
    light /= light.max() or 1
    pixels = float(light.sum()) ** 2 / (inner(light, light) or 1)
    share = pixels / int(np.count_nonzero(coverage))
    if share < SMALL_SHARE and pixels < FEW_PIXELS:
        return True
    return share < 0.7 and (is_striped(masks, 0) or is_striped(masks, 1))


def moved_images(image: np.ndarray, masks: np.ndarray, shape: Shape) -> Iterator[np.ndarray]:
    """Shifted and mirrored images that give nearly the same patterns, of `shape`."""
    masks = masks[
        brightest([inner(mask * image, mask * image) for mask in masks], math.prod(shape))
    ]
    for is_mirrored in (False, True):
        waves = _padded(masks * image, shape)
        waves = waves[:, ::-1, ::-1].conj() if is_mirrored else waves
        passed = _share_passed(waves, masks)
        if not is_mirrored:
            passed[0, 0] = 0
        for shift in _best(passed):
            if passed[shift] > PLAUSIBLE:
                yield _through(waves, masks, shift)


def holograms(frames: np.ndarray, masks: np.ndarray) -> Iterator[np.ndarray]:
    """The images that these patterns show, if one pixel outshines the rest."""
    waves = scipy.fft.ifft2(frames.astype(np.float32))
    waves /= np.sqrt(np.maximum(waves[:, :1, :1].real, 1e-20))
    # The dim pixels are many, so they tell the place; the bright ones would drown them.
    sizes = np.abs(waves)
    limit = 2 * np.quantile(sizes.ravel()[:: max(1, sizes.size >> 14) | 1], 0.9)
    dim = waves * (limit / np.maximum(sizes, limit + 1e-30))
    for shift in _best(_share_passed(dim, masks) * _share_passed(waves, masks)):
        yield _through(waves, masks, shift)


def brightest(lights: list[float] | np.ndarray, pixels: int) -> np.ndarray:
    """The frames to work with, if each has so many pixels."""
    return np.argsort(lights)[::-1][: np.clip(MOST_PIXELS // pixels, *FRAMES)]


def _padded(stack: np.ndarray, shape: Shape) -> np.ndarray:
    padded = np.zeros((len(stack), *shape), np.complex64)
    padded[:, : stack.shape[1], : stack.shape[2]] = stack
    return padded


def _inverse_coverage(masks: np.ndarray) -> np.ndarray:
    coverage = squared_modulus(masks).sum(axis=0)
    return 1 / (coverage + 1e-6 * coverage.max())


def _share_passed(waves: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """For each shift, how much of the waves one image can give at most, each in its own phase."""
    shape, inverse = waves.shape[1:], _inverse_coverage(masks)
    total = np.zeros(shape, np.float32)
    for j, k in combinations_with_replacement(range(len(masks)), 2):
        pair = (masks[j] * masks[k].conj() * inverse).astype(np.complex64)
        spectrum = scipy.fft.fft2(pair, shape) * scipy.fft.fft2(waves[j] * waves[k].conj()).conj()
        total += (1 + (j != k)) * np.abs(scipy.fft.ifft2(spectrum, overwrite_x=True))
    return total / (inner(waves, waves) or 1)


def _best(scores: np.ndarray) -> list[tuple[int, int]]:
    order = np.argpartition(-scores.ravel(), min(PLACES, scores.size - 1))[:PLACES]
    return [divmod(int(at), scores.shape[1]) for at in order]


def _through(waves: np.ndarray, masks: np.ndarray, shift: tuple[int, int]) -> np.ndarray:
    """The image whose exit waves are nearest to the shifted ones."""
    rows, columns = (
        (np.arange(size) - by) % period
        for size, by, period in zip(masks.shape[1:], shift, waves.shape[1:], strict=True)
    )
    parts, inverse = waves[:, rows][:, :, columns] * masks.conj(), _inverse_coverage(masks)
    flat = (parts * inverse**0.5).reshape(len(parts), -1)
    phases = np.sign(np.linalg.eigh(flat.conj() @ flat.T)[1][:, -1])
    return np.tensordot(phases, parts, 1) * inverse
