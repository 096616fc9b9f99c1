"""Raw detector frames to intensities and the map of pixels to trust: darks, squares, a flat
field and exposures. Works frame by frame."""

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.exposures import read_exposures
from phaselift_cli.io.frames.markers import leave_out_markers, unwrapped
from phaselift_cli.io.frames.mosaic import undo_mosaic
from phaselift_cli.io.frames.sources import Sources
from phaselift_cli.io.limits import check_memory
from phaselift_cli.io.readers.stacks import Stack

DIMMEST_FLAT = 0.05  # of the flat's mean: dividing by less would give noise alone


def read_intensities(
    found: Sources, source: DataSource, notes: list[str], keeps_counts: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """`keeps_counts` is for a long scan. If nothing is to be corrected, it may stay in 16 bits."""
    if keeps_counts and found.flat is None and source.exposure is None and not found.are_amplitudes:
        frames, valid = _read_frames(found, source, notes, keeps_counts)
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
    frames, valid = _read_frames(found, source, notes)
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


def _read_frames(
    found: Sources, source: DataSource, notes: list[str], keeps_counts: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Values below the dark level stay negative: they show how large the noise is. With
    `keeps_counts`, integers that 16 bits hold stay so, unless there is a dark."""
    raw = _real(found.frames, notes)
    if source.gaps != "none":
        raw = unwrapped(raw, notes)
    valid = np.ones(raw.shape, bool)
    for stack in found.valid:
        valid &= np.nan_to_num(_real(stack, notes)) != 0
    if found.beamstop is not None:
        valid &= _real(found.beamstop, notes) == 0
    if unused := valid.size - np.count_nonzero(valid):
        notes.append(f"left out {unused:,} pixels that are marked as invalid")
    leave_out_markers(raw, valid, found.frames.stated, source, notes)
    dark = source.dark if isinstance(source.dark, float) else None
    has_dark = found.dark is not None or bool(dark)
    if keeps_counts and not has_dark and _fits_16_bits(raw, valid):
        return np.ascontiguousarray(raw, np.uint16), valid
    if keeps_counts:
        check_memory(found.frames.name, 9 * raw.size)
    kind = np.float32 if keeps_counts and raw.dtype != float else _exact_float(raw, has_dark)
    frames: np.ndarray = np.ascontiguousarray(raw, kind)
    with np.errstate(all="ignore"):
        if found.dark is not None:
            frames -= _dark_level(found.dark, valid, source, notes)
        elif dark:
            frames -= dark
    return frames, valid


def _real(stack: Stack, notes: list[str]) -> np.ndarray:
    values = stack.read(notes)
    if np.iscomplexobj(values):
        if values.imag.any():
            raise InputError(f"{stack.name}: is complex; detector frames and maps must be real")
        return values.real
    return values


def _fits_16_bits(raw: np.ndarray, valid: np.ndarray) -> bool:
    if raw.dtype.kind not in "iu" or np.can_cast(raw.dtype, np.uint16):
        return raw.dtype.kind == "u"
    return bool(raw.min(where=valid, initial=0) >= 0 and raw.max(where=valid, initial=0) < 2**16)


def _exact_float(raw: np.ndarray, will_subtract: bool) -> type:
    """Single precision where that loses nothing."""
    is_narrow = raw.dtype.itemsize <= 2 or raw.dtype == np.float32
    return np.float32 if is_narrow and not will_subtract else np.float64


def _dark_level(
    stack: Stack, valid: np.ndarray, source: DataSource, notes: list[str]
) -> np.ndarray:
    dark = _real(stack, notes)
    usable: np.ndarray = np.ones(dark.shape, bool)
    leave_out_markers(dark, usable, stack.stated, source, [])
    if len(dark) in (1, len(valid)):
        notes.append(
            f"subtracted the dark {'frame' if len(dark) == 1 else 'frames, one from each'}"
        )
    else:
        notes.append(f"subtracted the mean of {len(dark)} dark frames")
        dark = dark.sum(axis=0, where=usable, dtype=float) / np.maximum(usable.sum(axis=0), 1)
        usable = np.asarray(usable.any(axis=0))
    if lost := np.count_nonzero(valid & ~usable):
        notes.append(f"left out {lost:,} pixels that are invalid in the dark frame")
        valid &= usable
    return dark
