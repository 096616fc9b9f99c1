"""Raw detector frames to intensities and the map of pixels to trust: darks, squares, a flat
field, exposures and the gain."""

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.exposures import read_exposures
from phaselift_cli.io.frames.markers import leave_out_markers, unwrapped
from phaselift_cli.io.frames.mosaic import undo_mosaic
from phaselift_cli.io.frames.sources import Sources
from phaselift_cli.io.readers.stacks import Stack

DIMMEST_FLAT = 0.05  # of the flat's mean: dividing by less would give noise alone
ALL = slice(None)


def read_intensities(
    found: Sources, source: DataSource, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    return Corrections(found, source, notes).applied(found.frames.read(notes), notes)


class Corrections:
    """Reads the maps of a measurement once, and applies them to all its frames or to a part."""

    def __init__(self, found: Sources, source: DataSource, notes: list[str]) -> None:
        self._found, self._source, count = found, source, found.frames.shape[0]
        self._usable = [np.nan_to_num(_real(s.read(notes), s)) != 0 for s in found.valid]
        if found.beamstop is not None:
            self._usable.append(_real(found.beamstop.read(notes), found.beamstop) == 0)
        if found.shows_specimen is not None:
            self._usable.append(found.shows_specimen[:, None, None])
        self._dark = _dark_level(found.dark, count, source, notes) if found.dark else None
        self._flat = _flat(found, source, notes)
        self._exposures = None
        if source.exposure is not None and found.masks is None:  # masks take it as their brightness
            exposures = read_exposures(source.exposure, count)
            self._exposures = (exposures / exposures.mean())[:, None, None]

    def applied(
        self, raw: np.ndarray, notes: list[str], part: slice = ALL
    ) -> tuple[np.ndarray, np.ndarray]:
        """`raw` is changed. The frames keep the scale of counts, which the noise model needs."""
        frames, valid = self._above_dark(_real(raw, self._found.frames), notes, part)
        with np.errstate(all="ignore"):
            if self._found.are_amplitudes:
                frames = frames.astype(float, copy=False)
                frames *= np.abs(frames)  # noise below the dark level keeps its sign
            if self._flat is not None:
                is_lit = (flat := _part_of(self._flat, part)) > DIMMEST_FLAT
                _leave_out(valid, is_lit, "are dark or invalid in the flat", notes)
                frames /= np.where(is_lit, flat, 1)
        if self._flat is None and self._source.mosaic and not self._found.is_own:
            undo_mosaic(frames, valid, notes)  # a flat evens out a mosaic too
        if self._exposures is not None:
            frames /= self._exposures[part]
        if self._source.gain:
            frames /= self._source.gain
        return frames, valid

    def _above_dark(
        self, raw: np.ndarray, notes: list[str], part: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values below the dark level stay negative: they show how large the noise is."""
        stack, source = self._found.frames, self._source
        if source.gaps != "none":
            raw = unwrapped(raw, notes)
        valid = np.ones(raw.shape, bool)
        for usable in self._usable:
            valid &= _part_of(usable, part)
        if unused := valid.size - np.count_nonzero(valid):
            notes.append(f"left out {unused:,} pixels that are marked as invalid")
        leave_out_markers(raw, valid, stack.stated, source, notes)
        level = source.dark if isinstance(source.dark, float) else None
        has_dark = self._dark is not None or bool(level)
        frames: np.ndarray = np.ascontiguousarray(raw, _exact_float(raw, has_dark))
        with np.errstate(all="ignore"):
            if self._dark is not None:
                dark, usable = (_part_of(each, part) for each in self._dark)
                _leave_out(valid, usable, "are invalid in the dark frame", notes)
                frames -= dark
            elif level:
                frames -= level
        return frames, valid


def _part_of(values: np.ndarray, part: slice) -> np.ndarray:
    return values if len(values) == 1 else values[part]


def _leave_out(valid: np.ndarray, usable: np.ndarray, why: str, notes: list[str]) -> None:
    if lost := np.count_nonzero(valid & ~usable):
        notes.append(f"left out {lost:,} pixels that {why}")
        valid &= usable


def _flat(found: Sources, source: DataSource, notes: list[str]) -> np.ndarray | None:
    """What to divide by, with a mean of 1."""
    stacks = [*filter(None, [found.flat]), *found.responses]
    if not stacks:
        return None
    flat = np.ones((1, 1, 1), np.float32)
    if found.flat is not None:
        alone = Sources(found.flat, None, found.flat.shape, "auto", False, dark=found.dark)
        alone.are_amplitudes = found.are_amplitudes
        plain = source.model_copy(update={"exposure": None, "mosaic": False})
        flat, usable = read_intensities(alone, plain, [])
        flat[~usable] = 0
        if len(flat) != found.frames.shape[0]:
            flat = flat.sum(axis=0, keepdims=True, dtype=float) / np.maximum(usable.sum(axis=0), 1)
    for stack in found.responses:  # these are no counts, so they have neither dark nor saturation
        values = np.nan_to_num(_real(stack.read(notes), stack).astype(float), posinf=0)
        flat = flat * (values if len(values) == found.frames.shape[0] else values.mean(0)[None])
    if not (flat > 0).any():
        cure = "" if source.flat else "; data.ignore passes over it"
        raise InputError(f"{stacks[-1].name}: the flat holds no light above the dark level{cure}")
    if source.flat is None:
        notes.append(f"divided the frames by {' and '.join(stack.name for stack in stacks)}")
    return flat / flat[flat > 0].mean()


def _real(values: np.ndarray, stack: Stack) -> np.ndarray:
    if np.iscomplexobj(values):
        if values.imag.any():
            raise InputError(f"{stack.name}: is complex; detector frames and maps must be real")
        return values.real
    return values


def _exact_float(raw: np.ndarray, will_subtract: bool) -> type:
    """Single precision where that loses nothing."""
    is_narrow = raw.dtype.itemsize <= 2 or raw.dtype == np.float32
    return np.float32 if is_narrow and not will_subtract else np.float64


def _dark_level(
    stack: Stack, count: int, source: DataSource, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """For all frames or for each, and where it is known."""
    dark = _real(stack.read(notes), stack)
    usable: np.ndarray = np.ones(dark.shape, bool)
    leave_out_markers(dark, usable, stack.stated, source, [])
    if len(dark) in (1, count):
        which = "frame" if len(dark) == 1 else "frames, one from each"
        notes.append(f"subtracted the dark {which}")
        return dark, usable
    notes.append(f"subtracted the mean of {len(dark)} dark frames")
    with np.errstate(all="ignore"):
        dark = dark.sum(axis=0, where=usable, dtype=float) / np.maximum(usable.sum(axis=0), 1)
    return dark[None], np.asarray(usable.any(axis=0))[None]
