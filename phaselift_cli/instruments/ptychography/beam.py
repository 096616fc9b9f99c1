"""What the mean frame of a scan shows."""

import numpy as np
import scipy.ndimage

from phaselift_cli.core.circular import circular_moments
from phaselift_cli.engines.screening import dead_pixels, flooded_frames
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.ptychography.probes import frequencies

SAMPLED_FRAMES = 1024
HOT = 10  # times the brightest neighbour


def mean_frame(frames: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
    """Without flooded frames. A pixel that is dead or never valid takes the nearest's value."""
    every = -(-len(frames) // SAMPLED_FRAMES)
    valid = np.broadcast_to(True if valid is None else valid, frames.shape)[::every].copy()
    frames = frames[::every]
    levels = frames.sum(axis=(1, 2), dtype=float, where=valid) / valid.sum(axis=(1, 2)).clip(1)
    valid[flooded_frames(levels, lambda at: frames[at][valid[at]])] = False
    counts = valid.sum(axis=0)
    counts[dead_pixels(np.sum(valid & (frames != 0), axis=0), counts)] = 0
    mean = frames.sum(axis=0, dtype=np.float64, where=valid) / np.maximum(counts, 1)
    if not 0 < mean.sum() < np.inf:
        cause = "hold no light" if np.isfinite(mean.sum()) else "hold NaN or infinity"
        raise InputError(f"the intensities {cause} in their valid pixels")
    nearest = scipy.ndimage.distance_transform_edt(counts == 0, return_indices=True)[1]
    return np.maximum(mean, 0)[*nearest]


def hot_pixels(mean: np.ndarray) -> np.ndarray:
    """A probe within its window lights no lone pixel, but for zero frequency."""
    mean = mean - mean.min()
    around = scipy.ndimage.maximum_filter(
        mean, footprint=np.arange(9).reshape(3, 3) != 4, mode="wrap"
    )
    is_hot = mean > HOT * around + 0.1 * np.mean(around)
    is_hot[0, 0] = is_hot[len(mean) // 2, mean.shape[1] // 2] = False
    return is_hot


def is_steady(values: np.ndarray) -> np.ndarray:
    """For (frame, pixel): whether most of a pixel's light is not in one frame."""
    return values.max(axis=0) <= values.sum(axis=0, dtype=float) / min(len(values), 2)


def zero_frequency(mean: np.ndarray, has_probe: bool, notes: list[str]) -> tuple[int, int]:
    """The corner or the middle, whichever the light is nearer to, unless it is near neither."""
    shape, mean = np.array(mean.shape), mean - mean.min()  # a camera's offset is no light
    turns = circular_moments(mean)
    beam = shape // 2 if sum(turns).real < -0.05 * mean.sum() else 0 * shape
    found = np.rint(np.angle(turns) / (2 * np.pi) * shape).astype(int) % shape
    offset = np.abs((found - beam + shape // 2) % shape - shape // 2)
    if not has_probe and np.abs(turns).min() > 0.3 * mean.sum() and (offset > shape / 12).any():
        beam = found
        notes.append(
            f"took the centre of the light, {found.tolist()}, for zero frequency; "
            "data.zero_frequency settles it"
        )
    return int(beam[0]), int(beam[1])


def is_smooth(mean: np.ndarray) -> bool:
    """Whether interpolation shifts the far-field probe faithfully."""
    is_fine = np.abs(frequencies(mean.shape)).max(axis=0) > 0.3
    beam = mean * (mean > 0.2 * np.sum(mean**2) / mean.sum())
    return bool(beam[is_fine].sum() < 0.15 * beam.sum())
