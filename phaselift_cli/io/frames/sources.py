"""Finding the arrays that a `data:` entry names. Only their headers are read here."""

from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import DataSource, Files
from phaselift_cli.io.limits import check_stack_shape, format_shape
from phaselift_cli.io.readers.base import ArrayFile, StoredArray
from phaselift_cli.io.readers.locations import choose_member, expand, find_array, open_file
from phaselift_cli.io.readers.stacks import Stack, readings
from phaselift_cli.io.store.measurement_file import MASKED_FOURIER, is_own_file, problem_in

CXI_DETECTOR = "entry_1/instrument_1/detector_1"
CXI_BAD_BITS = 0x69F
FRAME_NAMES = ("intensities", f"{CXI_DETECTOR}/data", "entry_1/data_1/data", "entry/data/data")
_USUAL_NAMES = {
    "masks": ("masks",),
    "dark": ("dark", f"{CXI_DETECTOR}/data_dark"),
    "valid": ("valid", f"{CXI_DETECTOR}/mask"),
    "beamstop": ("beamstop",),
}


@dataclass
class Sources:
    """The stacks of one measurement. Maps have one frame, or one for each."""

    frames: Stack
    masks: Stack
    full_shape: tuple[int, ...]  # of the patterns in the model
    zero_frequency: str | tuple[int, int]
    is_own: bool
    dark: Stack | None = None
    valid: list[Stack] = field(default_factory=list)
    beamstop: Stack | None = None
    truth: StoredArray | None = None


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


def find_sources(source: DataSource) -> Sources:
    if source.intensities is None:
        raise InputError("data.intensities is missing: name the detector frames")
    locations = expand(source.intensities)
    home = open_file(locations[0].path)
    is_own = is_own_file(home)
    if is_own and (problem := problem_in(home)) != MASKED_FOURIER:
        raise InputError(f"{home.path}: holds a {problem} problem, not masked Fourier intensities")
    member = locations[0].member or choose_member(home, FRAME_NAMES)
    frames = [home.array(member), *(find_array(at, FRAME_NAMES) for at in locations[1:])]
    masks = _arrays(source.masks, "masks") if source.masks else [_masks_beside(home, member)]
    is_standard = member.lstrip("/") == "intensities" and len(locations) == 1
    axis = "first" if is_own and source.frame_axis == "auto" else source.frame_axis
    options = list(product(readings(frames, axis), readings(masks, axis)))
    if is_standard and home.kind == "HDF5" and frames[0].origin == "array":
        options.sort(key=lambda pair: any(stack.note for stack in pair))  # the documented layout
    pair = next((pair for pair in options if not _misfit(*pair, source)), options[0])
    for stack in pair:
        stack.check_size()
    if misfit := _misfit(*pair, source):
        raise InputError(misfit)
    full_shape = (pair[0].shape[0], *(source.full_shape or _oriented(pair[0], source)))
    check_stack_shape("data.full_shape", full_shape)
    found = Sources(*pair, full_shape, source.zero_frequency, is_own)
    if is_standard:
        _add_companions(found, home, source)
    elif member.lstrip("/").startswith("entry_") and len(locations) == 1:
        _add_cxi_companions(found, home, member.lstrip("/"), source)
    _add_maps(found, source)
    return found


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


def _misfit(frames: Stack, masks: Stack, source: DataSource) -> str | None:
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
    if np.greater(masks.shape[1:], full).any():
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
    if home.has("truth"):
        found.truth = home.array("truth")
    if found.is_own and found.zero_frequency == "auto" and source.full_shape is None:
        found.zero_frequency = "corner"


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
    if source.valid is not None:
        found.valid.append(_map(_arrays(source.valid, "valid"), found.frames, source, "valid"))
    if isinstance(source.beamstop, Path):
        arrays = _arrays(source.beamstop, "beamstop")
        found.beamstop = _map(arrays, found.frames, source, "beamstop")


def _map(arrays: list[StoredArray], frames: Stack, source: DataSource, role: str) -> Stack:
    """The reading that lies on the detector's pixels. Darks may come in any number."""
    options = readings(arrays) + readings(arrays, "first") + readings(arrays, "last")
    if source.frame_axis != "auto":
        options = readings(arrays, source.frame_axis) + options
    fitting = [stack for stack in options if stack.shape[1:] == frames.shape[1:]]
    counted = [stack for stack in fitting if stack.shape[0] in (1, frames.shape[0])]
    if not (usable := counted or (fitting if role == "dark" else [])):
        raise InputError(
            f"{options[0].name}: the {role} map has shape {format_shape(options[0].shape)}, but "
            f"the frames have shape {format_shape(frames.shape)}; give one frame, or one for each"
        )
    stack = usable[0]
    if role == "valid" and stack.name.endswith("/mask") and ":/entry_" in stack.name:
        return Stack(stack.name, stack.shape, lambda: stack.read().astype(int) & CXI_BAD_BITS == 0)
    return stack
