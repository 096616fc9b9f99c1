"""Finding the arrays that a `data:` entry names. Only their headers are read here."""

import re
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Instrument
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import DataSource, Files
from phaselift_cli.io.frames.extras import find_extras
from phaselift_cli.io.limits import check_stack_shape, format_shape
from phaselift_cli.io.readers.base import ArrayFile, StoredArray
from phaselift_cli.io.readers.locations import choose_member, expand, find_array, open_file
from phaselift_cli.io.readers.stacks import Stack, readings
from phaselift_cli.io.store.measurement_file import is_own_file

CXI_DETECTOR = "entry_1/instrument_1/detector_1"
CXI_BAD_BITS = 0x69F
FRAME_NAMES = ("intensities", f"{CXI_DETECTOR}/data", "entry_1/data_1/data", "entry/data/data")
_USUAL_NAMES = {
    "masks": ("masks",),
    "dark": ("dark", f"{CXI_DETECTOR}/data_dark"),
    "valid": ("valid", f"{CXI_DETECTOR}/mask"),
    "beamstop": ("beamstop",),
    "flat": ("flat", f"{CXI_DETECTOR}/data_white"),
}


@dataclass
class Sources:
    """The stacks of one measurement. Maps have one frame, or one for each."""

    frames: Stack
    masks: Stack | None
    full_shape: tuple[int, ...]  # of the patterns in the model
    zero_frequency: str | tuple[float, float]
    is_own: bool
    dark: Stack | None = None
    valid: list[Stack] = field(default_factory=list)
    beamstop: Stack | None = None
    flat: Stack | None = None
    extras: dict[str, Stack] = field(default_factory=dict)
    truths: dict[str, StoredArray] = field(default_factory=dict)


def as_source(source: Path | DataSource) -> DataSource:
    return source if isinstance(source, DataSource) else DataSource(intensities=source)


def source_files(source: Path | DataSource) -> list[Path]:
    """Every file that a source names, as far as it can be found."""
    files = []
    for _, value in as_source(source):
        for given in value if isinstance(value, tuple) else [value]:
            try:
                files += [at.path for at in expand(given)] if isinstance(given, Path) else []
            except InputError:
                continue
    return list(dict.fromkeys(files))


def find_sources(source: DataSource, instrument: Instrument, setup: Setup) -> Sources:
    assert source.intensities is not None
    locations = expand(source.intensities)
    home = open_file(locations[0].path)
    is_own, is_rolled = is_own_file(home), instrument.rolls_frames(setup)
    member = locations[0].member or choose_member(home, FRAME_NAMES)
    arrays = [home.array(member), *(find_array(at, FRAME_NAMES) for at in locations[1:])]
    is_standard = member.lstrip("/") == "intensities" and len(locations) == 1
    is_documented = is_standard and home.kind == "HDF5" and arrays[0].origin == "array"
    axis = "first" if is_own and source.frame_axis == "auto" else source.frame_axis
    extras, masks = find_extras(instrument, source, home), None
    if "masks" in instrument.entries:
        given = _arrays(source.masks, "masks") if source.masks else [_masks_beside(home, member)]
        options = list(product(readings(arrays, axis), readings(given, axis)))
        if is_documented:
            options.sort(key=lambda pair: any(stack.note for stack in pair))
        frames, masks = _fitting_pair(options, source, is_rolled)
    else:
        counted = [each for name, each in extras.items() if instrument.entries[name].by_frame]
        frames = _counted_frames(readings(arrays, axis), counted, setup)
    full_shape = (frames.shape[0], *(source.full_shape or _oriented(frames, source)))
    check_stack_shape("data.full_shape", full_shape)
    found = Sources(frames, masks, full_shape, source.zero_frequency, is_own, extras=extras)
    if is_standard:
        _add_companions(found, home, source)
        if is_own and is_rolled and found.zero_frequency == "auto" and source.full_shape is None:
            found.zero_frequency = "corner"
    elif member.lstrip("/").startswith("entry_") and len(locations) == 1:
        _add_cxi_companions(found, home, member.lstrip("/"), source)
    _add_maps(found, source)
    return found


def _fitting_pair(
    options: list[tuple[Stack, Stack]], source: DataSource, is_padded_fft: bool
) -> tuple[Stack, Stack]:
    pair = next((p for p in options if not _misfit(*p, source, is_padded_fft)), options[0])
    for stack in pair:
        stack.check_size()
    if misfit := _misfit(*pair, source, is_padded_fft):
        raise InputError(misfit)
    return pair


def _counted_frames(options: list[Stack], counted: list[Stack], setup: Setup) -> Stack:
    """The reading with as many frames as the other arrays, or the distances, call for."""
    counts = {each.name: each.shape[0] for each in counted}
    if setup.defocus:
        counts["optics.defocus"] = len(setup.defocus)
    frames = next((each for each in options if each.shape[0] in counts.values()), options[0])
    frames.check_size()
    for name, count in counts.items():
        if count != frames.shape[0]:
            raise InputError(
                f"{frames.name}: has {frames.shape[0]} frames, but {name} has values for {count}"
            )
    return frames


def _arrays(given: Files, role: str) -> list[StoredArray]:
    return [find_array(location, _USUAL_NAMES[role]) for location in expand(given)]


def _masks_beside(home: ArrayFile, frames_member: str) -> StoredArray:
    if home.has("masks"):
        return home.array("masks")
    for name in home.names():
        if name.lstrip("/").lower() == "masks" and name != frames_member:
            return home.array(name)
    raise InputError(
        f"{home.path}: has no array 'masks'. Name the coding masks under data.masks in a config "
        "(tfpr init writes one). To make a measurement from a picture, use tfpr simulate"
    )


def _oriented(frames: Stack, source: DataSource) -> tuple[int, ...]:
    return frames.shape[:0:-1] if source.transpose else frames.shape[1:]


def _misfit(frames: Stack, masks: Stack, source: DataSource, is_padded_fft: bool) -> str | None:
    shapes = (
        f"{frames.name}: the frames have shape {format_shape(frames.shape)} and the masks "
        f"({masks.name}) have shape {format_shape(masks.shape)}"
    )
    count, order = frames.shape[0], source.mask_order
    if order is not None and (len(order) != count or max(order) >= masks.shape[0]):
        return f"{shapes}: data.mask_order needs {count} numbers from 0 to {masks.shape[0] - 1}"
    if order is None and masks.shape[0] != count:
        return f"{shapes}: their counts differ, and each frame needs its mask"
    seen = _oriented(frames, source)
    full = source.full_shape or seen
    if np.greater(seen, full).any():
        return f"{shapes}: data.full_shape {format_shape(full)} is smaller than the frames"
    if is_padded_fft and np.greater(masks.shape[1:], full).any():
        if source.full_shape:
            return f"{shapes}: data.full_shape {format_shape(full)} is smaller than the masks"
        fits_turned = np.less_equal(masks.shape[:0:-1], full).all()
        cure = (
            "are transposed, see data.transpose"
            if fits_turned
            else "are cropped, set data.full_shape"
        )
        return f"{shapes}: the masks are larger than the frames. If the frames {cure}"
    return None


def _add_companions(found: Sources, home: ArrayFile, source: DataSource) -> None:
    if home.has("valid"):
        found.valid.append(_map([home.array("valid")], found.frames, source, "valid"))
    names = (name.lstrip("/") for name in home.names())
    found.truths = {name: home.array(name) for name in names if re.fullmatch(r"truth(_\w+)?", name)}


def _add_cxi_companions(found: Sources, home: ArrayFile, member: str, source: DataSource) -> None:
    group = member.rpartition("/")[0]
    if group.rpartition("/")[2].startswith("data_"):  # links to the detector's frames
        group = f"{member.partition('/')[0]}/instrument_1/detector_1"
    if home.has(f"{group}/mask"):
        found.valid.append(_map([home.array(f"{group}/mask")], found.frames, source, "valid"))
    if source.dark is None and home.has(f"{group}/data_dark"):
        found.dark = _map([home.array(f"{group}/data_dark")], found.frames, source, "dark")
    for flag in (f"{group}/is_fft_shifted", "entry_1/image_1/is_fft_shifted"):
        is_open = found.zero_frequency == "auto" and source.full_shape is None
        if is_open and home.has(flag):
            found.zero_frequency = "corner" if home.array(flag).read().any() else "near-center"


def _add_maps(found: Sources, source: DataSource) -> None:
    if isinstance(source.dark, Path | tuple):
        found.dark = _map(_arrays(source.dark, "dark"), found.frames, source, "dark")
    if source.flat is not None:
        found.flat = _map(_arrays(source.flat, "flat"), found.frames, source, "flat")
    if source.valid is not None:
        found.valid.append(_map(_arrays(source.valid, "valid"), found.frames, source, "valid"))
    if isinstance(source.beamstop, Path):
        arrays = _arrays(source.beamstop, "beamstop")
        found.beamstop = _map(arrays, found.frames, source, "beamstop")


def _map(arrays: list[StoredArray], frames: Stack, source: DataSource, role: str) -> Stack:
    """The reading that lies on the detector's pixels. Darks and flats may come in any number."""
    options = readings(arrays) + readings(arrays, "first") + readings(arrays, "last")
    if source.frame_axis != "auto":
        options = readings(arrays, source.frame_axis) + options
    fitting = [stack for stack in options if stack.shape[1:] == frames.shape[1:]]
    counted = [stack for stack in fitting if stack.shape[0] in (1, frames.shape[0])]
    if not (usable := counted or (fitting if role in ("dark", "flat") else [])):
        raise InputError(
            f"{options[0].name}: the {role} map has shape {format_shape(options[0].shape)}, but "
            f"the frames have shape {format_shape(frames.shape)}; give one frame, or one for each"
        )
    stack = usable[0]
    if role == "valid" and stack.name.endswith("/mask") and ":/entry_" in stack.name:
        return Stack(stack.name, stack.shape, lambda: stack.read().astype(int) & CXI_BAD_BITS == 0)
    return stack
