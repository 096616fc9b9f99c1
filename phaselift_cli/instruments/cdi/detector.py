"""What one pattern shows of its detector: the beam's place, and pixels that are not marked bad."""

import numpy as np
import scipy.fft
import scipy.ndimage

from phaselift_cli.core.circular import circular_centre
from phaselift_cli.engines.screening import spikes

WINDOW = 384  # pixels a side, in which the beam is sought
CLEARLY = 0.5  # of the asymmetry about the frame's middle, which another centre must stay below
BRIGHT = 10  # faint values; nothing beside so bright a pixel is zero by chance
RUN, MOSTLY = 15, 0.8  # zeros in a line are a gap, if this share of the pixels around has light
SHADOW = 0.02  # of the brightest ring


def faint_level(frame: np.ndarray, valid: np.ndarray) -> float:
    """About one count, or the noise of the dark."""
    return float(np.quantile(frame[valid & (frame > 0)], 0.2))


def mean_around(values: np.ndarray, where: np.ndarray, side: int) -> np.ndarray:
    """Of the pixels of `where` in a square, and zero if there is none."""
    sums, counts = (scipy.ndimage.uniform_filter(a, side, "f") for a in (values * where, where))
    return sums * (counts > 0.5 / side**2) / np.maximum(counts, 0.5 / side**2)


def bad_pixels(frame: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Zeros amid the light, and lone bright pixels: speckle is wider than one."""
    faint, is_zero = faint_level(frame, valid), valid & (frame == 0)
    is_lit, bad = valid & ~is_zero, np.zeros(frame.shape, bool)
    if is_zero.any():
        nearest = scipy.ndimage.distance_transform_edt(~is_lit, return_indices=True)[1]
        darkest = scipy.ndimage.minimum_filter(np.where(is_lit, frame, np.inf), 3)
        bad = is_zero & (darkest[*nearest] > BRIGHT * faint)
        in_line = np.zeros(frame.shape, bool)
        for run in ((1, RUN), (RUN, 1)):
            in_line |= scipy.ndimage.grey_opening(is_zero, run)
        is_amid = mean_around(is_lit, valid, 2 * RUN + 1) > 0.6
        bad |= in_line & is_amid & (mean_around(is_lit, valid & ~in_line, RUN) > MOSTLY)
        bad |= is_zero & (~is_lit.any(axis=0) | ~is_lit.any(axis=1)[:, None]) & _spanned(is_lit)
    bad.flat[spikes(np.where(valid & ~bad, frame, 0), valid, BRIGHT * faint)] = True
    return bad


def _spanned(is_lit: np.ndarray) -> np.ndarray:
    """The box in whose rows and columns there is plenty of light."""
    spans = (
        np.flatnonzero(is_lit.sum(axis=axis) >= min(RUN, is_lit.sum(axis).max())) for axis in (1, 0)
    )
    box = np.zeros(is_lit.shape, bool)
    box[tuple(slice(each[0], each[-1] + 1) for each in spans)] = True
    return box


def shadow(frame: np.ndarray, valid: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """Of a beamstop that lets a little through, with its penumbra."""
    rows, columns = (np.arange(n) - at for n, at in zip(frame.shape, beam, strict=True))
    rings = np.hypot(rows[:, None], columns).astype(int)
    levels = np.bincount(rings[valid], frame[valid]) / np.bincount(rings[valid]).clip(1)
    is_dark = (frame < SHADOW * levels.max()) & (rings < levels.argmax())
    labels = scipy.ndimage.label(is_dark | ~valid)[0]
    own = labels[rings == 0].max(initial=0)
    found = (labels == own) & is_dark & valid & (own > 0)
    return scipy.ndimage.binary_dilation(found) & valid if found.sum() > 2 else found


def centre_of_light(amplitudes: np.ndarray) -> np.ndarray:
    """As if the frame were periodic."""
    return circular_centre(amplitudes) % amplitudes.shape


def centre_of_symmetry(amplitudes: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """A real object's pattern is the same half a turn on (Friedel's law), and most others' nearly.
    It is the frame's middle unless the pattern clearly has another."""
    shape = np.array(amplitudes.shape)
    corner = np.clip(centre_of_light(amplitudes) - WINDOW / 2, 0, np.maximum(shape - WINDOW, 0))
    window = tuple(slice(at, at + WINDOW) for at in corner.astype(int))
    seen, used = amplitudes[window], valid[window]
    padded = [scipy.fft.next_fast_len(2 * side, True) for side in seen.shape]
    plain, squares, marks = (scipy.fft.rfft2(1.0 * each, padded) for each in (seen, seen**2, used))
    alike, light = (scipy.fft.irfft2(each, padded) for each in (plain**2, squares * marks))
    # Each entry is for the centre at half its index.
    asymmetry = np.where(light > 0.2 * light.max(), 1 - alike / np.maximum(light, 1e-30), 1)
    best = np.array(np.unravel_index(asymmetry.argmin(), asymmetry.shape))
    middle = 2 * (shape // 2 - corner.astype(int))
    is_within = (middle >= 0).all() and (middle < padded).all()
    if is_within and asymmetry[*best] > CLEARLY * asymmetry[*middle] + _of_noise(seen, used):
        return 1.0 * (shape // 2)
    return corner.astype(int) + best / 2


def _of_noise(amplitudes: np.ndarray, valid: np.ndarray) -> float:
    """The part of the asymmetry that counting leaves, times what `CLEARLY` takes of it."""
    light = amplitudes**2
    variance = np.minimum(light, faint_level(light, valid) / 4).sum()
    return float((1 - CLEARLY) * variance / light.sum())
