"""Finding the arrays that a `data:` entry names. Only their headers are read here."""

import re
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Instrument
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import DataSource, Files
from phaselift_cli.io.frames.bright_field import add_detector_angle, with_square_frames
from phaselift_cli.io.frames.companions import DARK_NAMES, as_valid_map
from phaselift_cli.io.frames.extras import find_extras, laid_on
from phaselift_cli.io.frames.reduction import Reduction, view_of
from phaselift_cli.io.frames.sources import Sources
from phaselift_cli.io.frames.stated import add_stated, note_others
from phaselift_cli.io.limits import check_stack_shape, format_shape
from phaselift_cli.io.readers.base import ArrayFile, StoredArray
from phaselift_cli.io.readers.entries import (
    CXI_DETECTOR,
    frame_locations,
    frames_member,
)
from phaselift_cli.io.readers.locations import choose_member, expand, find_arrays
from phaselift_cli.io.readers.stacks import Stack, readings
from phaselift_cli.io.scans.finding import listed_entry
from phaselift_cli.io.scans.sources import ScanSources
from phaselift_cli.io.store.measurement_file import is_own_file

_USUAL_NAMES = {
    "masks": ("masks",),
    "dark": ("dark", *(f"{CXI_DETECTOR}/{name}" for name in DARK_NAMES)),
    "valid": ("valid", f"{CXI_DETECTOR}/mask", "entry/instrument/detector/pixel_mask"),
    "beamstop": ("beamstop",),
    "flat": ("flat", f"{CXI_DETECTOR}/data_white"),
}


def find_sources(
    source: DataSource, instrument: Instrument, setup: Setup
) -> tuple[Sources, DataSource]:
    """And the keys, with any that the frames' shape has settled."""
    assert source.intensities is not None
    scan = ScanSources(entry, source, setup) if (entry := listed_entry(instrument)) else None
    locations = frame_locations(source.intensities)
    parts = scan.frames(frames_member) if scan else find_arrays(locations, frames_member)
    (home, member, _), arrays = parts[0], [part.array for part in parts]
    is_own, is_rolled = is_own_file(home), instrument.rolls_frames(setup)
    is_standard = member.lstrip("/") == "intensities" and len(parts) == 1
    is_documented = is_standard and home.kind == "HDF5" and arrays[0].origin == "array"
    axis = "first" if scan or (is_own and source.frame_axis == "auto") else source.frame_axis
    extras, masks = find_extras(instrument, source, home), None
    if "masks" in instrument.entries:
        given = _arrays(source.masks, "masks") if source.masks else [_masks_beside(home, member)]
        options = list(product(readings(arrays, axis, source.channel), readings(given, axis)))
        if is_documented:
            options.sort(key=lambda pair: any(stack.note for stack in pair))
        frames, masks = _fitting_pair(options, source, is_rolled)
    else:
        counts = {scan.pairs.name: len(scan.pairs)} if scan else {}
        frames = _counted_frames(readings(arrays, axis, source.channel), counts, setup)
    full_shape = (frames.shape[0], *(source.full_shape or _oriented(frames, source)))
    found = Sources(frames, masks, full_shape, source.zero_frequency, is_own, setup, extras=extras)
    found.are_amplitudes = source.values == "amplitudes"
    view = view_of(instrument, setup)
    add_stated(found, parts, source, view)
    if not any(location.member for location in locations):
        note_others(found, parts[0])
    if is_standard:
        names = [n.lstrip("/") for n in home.names() if re.fullmatch(r"/?truth(_\w+)?", n)]
        found.truths = {name: home.array(name) for name in names}
        if is_own and is_rolled and found.zero_frequency == "auto" and source.full_shape is None:
            found.zero_frequency = "corner"
    _add_maps(found, source)
    if setup.voltage and scan:
        source = with_square_frames(found, source)
        add_detector_angle(found, source)
    if reduction := Reduction.of(frames, source, view):
        _reduce(found, reduction, source, is_rolled)
    check_stack_shape("data.full_shape" if source.full_shape else frames.name, found.full_shape)
    if scan:
        growth = reduction.growth if reduction else np.ones(2)
        extras[scan.entry] = scan.converted(found.setup, found.full_shape[1:], growth)
    return found, source


def _fitting_pair(
    options: list[tuple[Stack, Stack]], source: DataSource, is_padded_fft: bool
) -> tuple[Stack, Stack]:
    pair = next((p for p in options if not _misfit(*p, source, is_padded_fft)), options[0])
    for stack in pair:
        stack.check_size()
    if misfit := _misfit(*pair, source, is_padded_fft):
        raise InputError(misfit)
    return pair


def _counted_frames(options: list[Stack], counts: dict[str, int], setup: Setup) -> Stack:
    """The reading with as many frames as the other arrays, or the distances, call for."""
    if setup.defocus and not counts:  # a scan has one for all its frames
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
    choose = partial(choose_member, usual_names=_USUAL_NAMES[role])
    return [part.array for part in find_arrays(expand(given), choose)]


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


def _reduce(found: Sources, reduction: Reduction, source: DataSource, is_rolled: bool) -> None:
    """The shapes and lengths that cropping and binning will leave."""
    name, shape = found.frames.name, reduction.shape[:: -1 if source.transpose else 1]
    if is_rolled and found.masks:  # the model keeps the whole pattern
        if found.zero_frequency in ("auto", "near-center"):
            raise InputError(
                f"{name}: coded patterns are cropped and binned round data.zero_frequency; set it"
            )
        whole = np.array(found.full_shape[1:])
        shape = tuple((whole // reduction.bin).tolist())
        if (whole % reduction.bin).any() or np.less(shape, found.masks.shape[1:]).any():
            raise InputError(
                f"{name}: data.bin must divide the pattern's shape {format_shape(tuple(whole))}, "
                f"and leave at least the masks' {format_shape(found.masks.shape[1:])}"
            )
    found.reduction, found.full_shape = reduction, (found.full_shape[0], *shape)
    found.setup = reduction.optics(found.setup, found.masks is not None)
    if "probe" in found.extras:
        found.extras["probe"] = reduction.probe(found.extras["probe"])
    if found.masks is None and (reduction.view != "scan pattern" or reduction.growth.max() > 1):
        found.truths = {}  # they lie on another grid


def _add_maps(found: Sources, source: DataSource) -> None:
    def named(given: Files, role: str) -> Stack:
        arrays = _arrays(given, role)
        arrays = list(map(as_valid_map, arrays)) if role == "valid" else arrays
        return laid_on(found.frames.shape, arrays, source, role)

    if isinstance(source.dark, Path | tuple):
        found.dark = named(source.dark, "dark")
    if source.flat is not None:
        found.flat = named(source.flat, "flat")
    if source.valid is not None:
        found.valid.append(named(source.valid, "valid"))
    if isinstance(source.beamstop, Path):
        found.beamstop = named(source.beamstop, "beamstop")
