"""The pattern as the solver takes it: round the beam, and binned as far as the object allows.

Binning narrows the field of view, and leaves the image's pixel as it is.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from phaselift_cli.core.native.fft import MAX_RADIX, radices
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Shape
from phaselift_cli.instruments.cdi import detector
from phaselift_cli.instruments.measurement import Measurement

OVERSAMPLING, SMALLEST = 4.0, 64  # along each axis, and pixels a side, that binning must leave
LARGEST = 1024  # pixels a side of the image
WHOLE = 0.9  # of a bin must be valid
FAINT_LAG = 0.04  # of the autocorrelation's peak
ABOVE, STREAK = 14, 8  # times its faint values, which noise and a gap's streak do not reach


class Pattern(NamedTuple):
    """In the order of an FFT."""

    intensities: np.ndarray
    valid: np.ndarray
    bins: np.ndarray  # the frame's rows and columns in a pixel
    origin: np.ndarray  # the place of [0, 0] in the frame


class Frame(NamedTuple):
    """The pattern as it was recorded, but that a beam in the corner is rolled to the middle."""

    values: np.ndarray  # of peak 1
    unit: float
    valid: np.ndarray
    roll: np.ndarray
    beam: np.ndarray  # as it is stated, or seems
    extent: np.ndarray  # the object's height and width in pixels, from the autocorrelation
    bad: int  # pixels that were not marked so


def examined(measurement: Measurement) -> Frame:
    frame, shape = measurement.intensities[0], np.array(measurement.intensities.shape[1:])
    marked = np.ones(frame.shape, bool) if measurement.valid is None else measurement.valid[0] > 0
    if not np.any(frame[marked] > 0):
        raise InputError("the intensities hold no light in their valid pixels")
    frame = (frame * marked / (unit := float(frame[marked].max()))).astype(np.float32)
    stated = None if measurement.beam is None else np.array(measurement.beam, float)
    rough = detector.centre_of_light(np.sqrt(frame.clip(0))) if stated is None else stated
    roll = shape // 2 * bool((np.minimum(rough, shape - rough) < shape / 16).all())
    frame, marked = (np.roll(each, roll, (0, 1)) for each in (frame, marked))
    valid = marked & ~detector.bad_pixels(frame, marked)
    if not np.any(frame[valid] > 0):
        raise InputError("the frame shows no diffraction pattern, only lone bright pixels")
    if stated is None:
        beam = detector.centre_of_symmetry(np.sqrt(frame.clip(0)) * valid, valid)
    else:
        beam = (stated + roll) % shape
    valid &= ~detector.shadow(frame, valid, beam)
    bad = int(np.count_nonzero(marked & ~valid))
    return Frame(frame, unit, valid, roll, beam, _extent(frame, valid, beam), bad)


def field_for(shape: Shape, extent: float) -> Shape:
    """Of the image of an object this large."""
    least = float(np.clip(OVERSAMPLING * extent, SMALLEST, LARGEST))
    return tuple(_field(length, least) for length in shape)


def binned(frame: Frame, field: Shape) -> Pattern:
    shape = frame.values.shape
    bins = np.divide(shape, field)
    origin = np.floor(frame.beam - bins / 2 + 1) + (bins - 1) / 2
    down, across = map(_shares, shape, field, origin)
    sums, counts = (down @ each @ across.T for each in (frame.values * frame.valid, frame.valid))
    is_whole = counts >= WHOLE * bins.prod()
    if not np.any(sums[is_whole] > 0):
        raise InputError("too few valid pixels of the pattern hold light")
    factors = is_whole * (frame.unit * bins.prod()) / np.maximum(counts, 1e-3)
    return Pattern(sums * factors, is_whole, bins, origin)


def _field(length: int, least: float) -> int:
    """A side that is quick to transform. It divides the frame's, if that is at most half more."""
    sides = range(min(int(least), length), min(length, LARGEST) + 1)
    quick = [n for n in sides if max(radices(n) or [n]) <= (MAX_RADIX if n == length else 5)]
    if not quick:
        return scipy.fft.prev_fast_len(length, real=True)
    return next((n for n in quick if length % n == 0 and n <= 1.5 * least), quick[0])


def _shares(length: int, field: int, origin: float) -> np.ndarray:
    """How much of each of the frame's pixels lies in each bin."""
    step = length / field
    apart = np.abs(origin + step * np.fft.fftfreq(field, 1 / field)[:, None] - np.arange(length))
    return np.clip((step + 1) / 2 - apart, 0, 1)


def _extent(frame: np.ndarray, valid: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """Half that of the autocorrelation. The pattern is flattened, so that this shows the object's
    edges, and so that those of a beamstop do not outshine them."""
    rows, columns = ((np.arange(n) - at) / n for n, at in zip(frame.shape, beam, strict=True))
    radii = np.hypot(rows[:, None], columns)
    places = 8 * np.log2(1 + radii * max(frame.shape))
    rings = places.astype(int)
    count = int(rings.max()) + 1
    sums, sizes = (np.bincount(rings[valid], w, count) for w in (frame[valid].clip(0), None))
    floor, is_seen = 3 * detector.faint_level(frame, valid), sizes > 0
    logs = np.log(sums[is_seen] / sizes[is_seen] + floor)
    logs = scipy.ndimage.gaussian_filter1d(
        np.interp(range(count), np.flatnonzero(is_seen), logs), 4
    )
    flat = frame / np.exp(np.interp(places, range(count), logs))
    flat = filled(flat, valid)
    flat = flat * np.cos(np.pi * np.minimum(radii, 0.5)) ** 0.5
    power = scipy.ndimage.uniform_filter(np.abs(scipy.fft.fft2(flat)) ** 2, 3, mode="wrap")
    lags = [np.abs(np.fft.fftfreq(n, 1 / n)) for n in frame.shape]
    # What runs along an axis may come from a gap.
    peak, noise = power[np.ix_(lags[0] > 2, lags[1] > 2)].max(), ABOVE * np.quantile(power, 0.1)
    if noise > peak / 4:  # it does not end within the field, or is drowned
        return np.array(frame.shape) / 2
    is_lit = power > max(FAINT_LAG**2 * peak, noise)
    for axis in (0, 1):
        if valid.mean(axis=1 - axis).min() < 0.7:  # a gap leaves a streak across it
            is_lit &= power > STREAK * np.quantile(power, 0.2, axis, keepdims=True)
    is_lit = scipy.ndimage.grey_opening(is_lit, 4, mode="wrap")
    return np.array([lags[axis][is_lit.any(axis=1 - axis)].max(initial=2) for axis in (0, 1)])


def filled(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Each gap with the mean of ever wider squares."""
    side, values = 3, values * valid
    while not valid.all():
        values = np.where(valid, values, detector.mean_around(values, valid, side))
        valid, side = scipy.ndimage.maximum_filter(valid, side), 2 * side - 1
    return values
