"""Each pixel's standard error, and the resolution, from samples of an image's error."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.fft
import scipy.ndimage

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.core.pointwise import inner

WIDEST = 512  # of the middle part in which the resolution is found
RINGS = 32
FINEST = 2.0  # the shortest period that a grid holds
EXACT = 0.01  # an error that is too small to matter, whatever its spectrum
HALF_BIT = 0.41  # the signal's power over the noise's, down to which a ring is trusted


def smoothed(values: np.ndarray, times: int) -> np.ndarray:
    """The mean of three neighbours along each axis, so many times over."""
    for axis in list(range(values.ndim)) * times:
        values = np.moveaxis(values, axis, 0)
        total = values.copy(order="K")
        total[1:] += values[:-1]
        total[:-1] += values[1:]
        total[0] += values[0]
        total[-1] += values[-1]
        values = np.moveaxis(np.divide(total, 3, out=total), 0, axis)
    return values


def local_mean(values: np.ndarray, where: np.ndarray | None, times: int) -> np.ndarray:
    """Over the pixels of `where`, and zero far from them."""
    if where is None or where.all():
        return smoothed(values, times)
    return smoothed(values * where, times) / (smoothed(where.astype(values.dtype), times) + 1e-6)


def _unpredicted(image: np.ndarray) -> np.ndarray:
    return squared_modulus(image - smoothed(image, 1))


def fine_detail(image: np.ndarray, where: np.ndarray | None) -> np.ndarray:
    """The local mean square of what a pixel's neighbours do not predict."""
    return local_mean(_unpredicted(image), where, 1)


def _squares(sample: np.ndarray, where: np.ndarray) -> np.ndarray:
    """The slowest waves of one sample vanish in places by chance. So they count by their mean, and
    by that of their mirror images, which keeps their rise towards the edges."""
    size = np.maximum(np.array(sample.shape) // 8, 1)
    slow = scipy.ndimage.uniform_filter(sample * where, size)
    squares = squared_modulus(slow)
    mean = squares.mean(where=where)
    for axis in range(sample.ndim):
        squares = (squares + np.flip(squares, axis)) / 2
    return squared_modulus(sample - slow) + (squares + mean) / 2


def standard_errors(
    image: np.ndarray,
    samples: Sequence[np.ndarray],
    lit: np.ndarray | None,
    dimness: np.ndarray | float,
    error: float,
    has_slow_errors: bool = False,
) -> np.ndarray:
    """The map has about the relative norm `error` on `lit`. `dimness` is what is known beforehand
    of each pixel's variance; the samples tell the rest."""
    where = np.ones(image.shape, bool) if lit is None else lit
    power = squared_modulus(image)
    variance = np.ones_like(power)
    if samples:
        squared = partial(_squares, where=where) if has_slow_errors else squared_modulus
        squares = np.sum([*map(squared, samples)], axis=0) / (dimness + 1e-6)
        variance = local_mean(squares, where, 3 if len(samples) < 4 else 1)
        variance += 0.1 * float(variance.mean(where=where)) + 1e-30  # a few may be small by chance
    variance *= dimness
    light, total = (float(each.sum(where=where, dtype=float)) for each in (power, variance))
    variance *= error**2 * light / total
    if not where.all():  # filled in from the neighbours, or a mere guess if those are unlit too
        near = smoothed(where.astype(power.dtype), 1)
        filled = smoothed((_unpredicted(image) + variance) * where, 1) / (near + 1e-6)
        filled += (1 - near) ** 16 * (light / np.count_nonzero(where))
        np.copyto(variance, filled, where=~where & (dimness > 0))
    return np.sqrt(variance).astype(power.dtype, copy=False)


def phase_share(image: np.ndarray, samples: Sequence[np.ndarray], lit: np.ndarray | None) -> float:
    """Of the error's variance. Noise turns the phase with half of it, and a slow error with all."""
    weights = image.conj() if lit is None else image.conj() * lit
    weights = weights / np.abs(weights).max()
    across = total = 0.0
    for turned in (weights * each for each in samples):
        across, total = across + inner(turned.imag, turned.imag), total + inner(turned, turned)
    return across / total if total > 0 else 0.5


def resolution(
    image: np.ndarray,
    samples: Sequence[np.ndarray],
    error: float,
    lit: np.ndarray | None,
    is_shrunk: bool = False,
    unsampled: float = 0.0,
) -> float:
    """The period in pixels from which on the error outweighs the image, ring by ring. Of the
    squared error, the share `unsampled` is not in the samples, and is taken to be white."""
    if not samples and error < EXACT:
        return FINEST
    where = np.ones(image.shape, bool) if lit is None else lit
    box, squared = lit_box(where), (error * np.linalg.norm(image * where)) ** 2
    inside = where[box]
    signal, counts = ring_powers(image[box] - image[box][inside].mean(), inside)
    white = np.random.default_rng(0).standard_normal(where.shape, np.float32)
    parts = [(each, (1 - unsampled) / len(samples)) for each in samples]
    noise = sum(
        ring_powers(each[box], inside)[0]
        * share
        * squared
        / (np.linalg.norm(each * where) or 1) ** 2
        for each, share in [*parts, (white, unsampled if samples else 1.0)]
    )
    # A plain fit holds signal and noise. A Wiener filter leaves image and error in their ratio.
    least = HALF_BIT + (not is_shrunk)
    votes = np.clip(np.log((signal + 1e-30) / (least * noise + 1e-30)), -1, 1) * (counts > 0)
    return finest_period(votes, max(inside.shape))


def finest_period(votes: np.ndarray, side: int) -> float:
    """From each ring's vote for or against. A ring or two may fail by chance."""
    trusted = 1 + int(np.argmax(np.cumsum(votes)))
    return FINEST * len(votes) / trusted if votes[:trusted].sum() > 0 else float(side)


def lit_box(lit: np.ndarray) -> tuple[slice, ...]:
    spans = (np.flatnonzero(lit.any(axis=_others(lit, axis))) for axis in range(lit.ndim))
    return tuple(_middle(int(span[0]), int(span[-1]) + 1) for span in spans)


def _others(array: np.ndarray, axis: int) -> tuple[int, ...]:
    return tuple(each for each in range(array.ndim) if each != axis)


def _middle(start: int, end: int) -> slice:
    spare = max(end - start - WIDEST, 0)
    return slice(start + spare // 2, end - (spare + 1) // 2)


def ring_powers(image: np.ndarray, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tapered, so that neither the borders nor the edge of the light pass for detail."""
    tapered = image * (smoothed(where.astype(np.float32), 2) > 0.5)
    radii = np.zeros((1,) * image.ndim, np.float32)
    for axis, length in enumerate(image.shape):
        along = [-1 if each == axis else 1 for each in range(image.ndim)]
        edge = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
        taper = np.sin(np.pi / 2 * np.minimum(4 * edge / length, 1)) ** 2
        tapered = tapered * taper.astype(np.float32).reshape(along)
        radii = radii + scipy.fft.fftfreq(length).astype(np.float32).reshape(along) ** 2
    count = int(np.clip(max(image.shape) // 4, 1, RINGS))
    rings = (np.sqrt(radii) * (FINEST * count)).astype(int).ravel()
    power = squared_modulus(scipy.fft.fftn(tapered)).ravel()
    return np.bincount(rings, power, count)[:count], np.bincount(rings, minlength=count)[:count]
