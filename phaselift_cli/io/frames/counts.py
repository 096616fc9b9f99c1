"""Raw detector frames to intensities and the map of pixels to trust. Works frame by frame."""

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.sources import Sources
from phaselift_cli.io.readers.stacks import Stack

FULL_SCALES = tuple(2**bits - 1 for bits in (10, 12, 14, 16))


def read_frames(
    found: Sources, source: DataSource, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Values below the dark level stay negative: they show how large the noise is."""
    raw = _real(found.frames)
    valid = np.ones(raw.shape, bool)
    for stack in found.valid:
        valid &= np.nan_to_num(_real(stack)) != 0
    if found.beamstop is not None:
        valid &= _real(found.beamstop) == 0
    if unused := valid.size - np.count_nonzero(valid):
        notes.append(f"left out {unused:,} pixels that are marked as invalid")
    _leave_out_gaps(raw, valid, source, notes)
    dark = source.dark if isinstance(source.dark, float) else None
    frames: np.ndarray = np.ascontiguousarray(
        raw, _exact_float(raw, found.dark is not None or bool(dark))
    )
    with np.errstate(all="ignore"):
        if found.dark is not None:
            frames -= _dark_level(found.dark, valid, source, notes)
        elif dark:
            frames -= dark
    return frames, valid


def _real(stack: Stack) -> np.ndarray:
    values = stack.read()
    if np.iscomplexobj(values):
        if values.imag.any():
            raise InputError(f"{stack.name}: is complex; detector frames and maps must be real")
        return values.real
    return values


def _exact_float(raw: np.ndarray, will_subtract: bool) -> type:
    """Single precision where that loses nothing."""
    is_narrow = raw.dtype.itemsize <= 2 or raw.dtype == np.float32
    return np.float32 if is_narrow and not will_subtract else np.float64


def _leave_out_gaps(
    raw: np.ndarray, valid: np.ndarray, source: DataSource, notes: list[str]
) -> None:
    def leave_out(bad: np.ndarray, what: str) -> None:
        if count := np.count_nonzero(np.logical_and(bad, valid, out=bad)):
            valid[bad] = False
            notes.append(f"left out {count:,} invalid pixels that {what}")

    low, high = raw.min(), raw.max()
    if not (np.isfinite(low) and np.isfinite(high)):
        leave_out(~np.isfinite(raw), "are NaN or infinite")
        low = -np.inf
    for marker in _gap_markers(raw, valid, low, source, notes):
        with np.errstate(over="ignore"):
            bad = raw == marker
        leave_out(bad, f"hold {marker:.15g}, which marks a gap or saturation (data.gaps)")
    if source.saturation is not None:
        leave_out(raw >= np.float64(source.saturation), f"are saturated at {source.saturation:g}")
    elif source.gaps == "auto" and raw.dtype != bool:
        peak = float(high if valid.all() else raw.max(where=valid, initial=0))
        if peak in FULL_SCALES and np.count_nonzero(valid & (raw == peak)) > 1:
            leave_out(raw == peak, f"seem saturated at {peak:.0f} (data.saturation)")


def _gap_markers(
    raw: np.ndarray, valid: np.ndarray, low: float, source: DataSource, notes: list[str]
) -> list[float]:
    if source.gaps != "auto":
        return [] if source.gaps == "none" else np.atleast_1d(source.gaps).tolist()
    markers: list[float] = []
    if raw.dtype.kind in "iu":
        top = int(np.iinfo(raw.dtype).max)
        markers += [top, top - 1] if raw.dtype == np.uint32 else [top]  # Eiger: gap, bad pixel
    if low > -1:
        return markers
    zero, one, two, three = (np.count_nonzero(valid & (raw == -level)) for level in range(4))
    if not (two and three):
        return [*markers, -1, -2]  # Pilatus: gap, bad pixel
    if one > zero + two + 4 * np.sqrt(one):  # more than noise would put between its neighbours
        return [*markers, -1]
    notes.append("took -1 for a count, as lower ones occur too; `data.gaps: [-1]` marks it a gap")
    return markers


def _dark_level(
    stack: Stack, valid: np.ndarray, source: DataSource, notes: list[str]
) -> np.ndarray:
    dark = _real(stack)
    usable: np.ndarray = np.ones(dark.shape, bool)
    _leave_out_gaps(dark, usable, source, [])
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
