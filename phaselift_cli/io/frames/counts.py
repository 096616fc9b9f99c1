"""Raw detector frames to intensities and the map of pixels to trust. Works frame by frame."""

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.markers import leave_out_markers, unwrapped
from phaselift_cli.io.frames.sources import Sources
from phaselift_cli.io.limits import check_memory
from phaselift_cli.io.readers.stacks import Stack


def read_frames(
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
