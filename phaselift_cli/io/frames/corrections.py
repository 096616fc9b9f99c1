"""What is done to counts before a model sees them: squares, a flat field, and exposures."""

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.counts import read_frames
from phaselift_cli.io.frames.exposures import read_exposures
from phaselift_cli.io.frames.mosaic import undo_mosaic
from phaselift_cli.io.frames.sources import Sources

DIMMEST_FLAT = 0.05  # of the flat's mean: dividing by less would give noise alone


def read_intensities(
    found: Sources, source: DataSource, notes: list[str], keeps_counts: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """`keeps_counts` is for a long scan. If nothing is to be corrected, it may stay in 16 bits."""
    if keeps_counts and found.flat is None and source.exposure is None and not found.are_amplitudes:
        frames, valid = read_frames(found, source, notes, keeps_counts)
        is_steady = all(np.array_equal(each, valid[0]) for each in valid)
        return frames, np.broadcast_to(valid[0].copy(), valid.shape) if is_steady else valid
    frames, valid = _squared(found, source, notes)
    if found.flat is not None:
        _divide_by_flat(frames, valid, found, source, notes)
    elif source.mosaic and not found.is_own:  # a flat evens out a mosaic too
        undo_mosaic(frames, valid, notes)
    if source.exposure is not None and found.masks is None:  # masks take it as their brightness
        exposures = read_exposures(source.exposure, len(frames))
        frames /= (exposures / exposures.mean())[:, None, None]
    return frames, valid


def _squared(found: Sources, source: DataSource, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    frames, valid = read_frames(found, source, notes)
    if found.are_amplitudes:
        frames = frames.astype(float, copy=False)
        with np.errstate(all="ignore"):
            frames *= np.abs(frames)  # noise below the dark level keeps its sign
    return frames, valid


def _divide_by_flat(
    frames: np.ndarray, valid: np.ndarray, found: Sources, source: DataSource, notes: list[str]
) -> None:
    """The frames keep the scale of counts, which the noise model needs."""
    assert found.flat is not None
    alone = Sources(found.flat, None, found.flat.shape, "auto", False, dark=found.dark)
    alone.are_amplitudes = found.are_amplitudes
    flat, usable = _squared(alone, source, [])
    flat[~usable] = 0
    if len(flat) != len(frames):
        flat = flat.sum(axis=0, keepdims=True, dtype=float) / np.maximum(usable.sum(axis=0), 1)
    if not (flat > 0).any():
        raise InputError(f"{found.flat.name}: data.flat holds no light above the dark level")
    flat = flat / flat[flat > 0].mean()
    is_lit = flat > DIMMEST_FLAT
    if lost := np.count_nonzero(valid & ~is_lit):
        notes.append(f"left out {lost:,} pixels that are dark or invalid in the flat")
        valid &= is_lit
    with np.errstate(all="ignore"):
        frames /= np.where(is_lit, flat, 1)
