"""Applying what the frames' files state about them, wherever the config is silent."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.companions import Companions, companions_of
from phaselift_cli.io.frames.extras import AVERAGED, file_by_file, laid_on
from phaselift_cli.io.frames.reduction import View
from phaselift_cli.io.frames.sources import Sources
from phaselift_cli.io.limits import format_shape
from phaselift_cli.io.readers.base import StoredArray
from phaselift_cli.io.readers.entries import (
    others_like,
)
from phaselift_cli.io.readers.locations import Found
from phaselift_cli.io.readers.stacks import Stack


def add_stated(found: Sources, parts: list[Found], source: DataSource, view: View) -> None:
    """The config comes before what the files say."""
    told, frames = [companions_of(part, source) for part in parts], found.frames
    sizes = [math.prod(part.array.shape[: 3 if part.array.colour else None]) for part in parts]
    counts = [size * frames.shape[0] // sum(sizes) for size in sizes]

    def joined(arrays: Iterable[StoredArray | None], role: str) -> Stack | None:
        maps: list[Stack | None] = []
        for array, count in zip(arrays, counts, strict=True):
            try:
                shape = (count, *frames.shape[1:])
                maps.append(laid_on(shape, [array], source, role) if array else None)
            except InputError as error:
                assert array
                cause, name = str(error).partition(";")[0], array.name.rpartition("/")[2]
                if not name.startswith("pixel_mask"):  # which may be of the whole sensor
                    raise InputError(f"{cause}; `data.ignore: [{name}]` passes over it") from None
                found.notes.append(f"did not use {cause}")
                maps.append(None)
        return file_by_file(maps, counts)

    found.valid += filter(None, (joined(a, "valid") for a in zip_longest(*(t.valid for t in told))))
    if source.dark is None:
        found.dark = joined((each.dark for each in told), "dark")
    if source.flat is None:
        responses = zip_longest(*(each.responses for each in told))
        found.responses += filter(None, (joined(each, "flat") for each in responses))
        if view == "picture":  # only under even light is a frame without the specimen a flat
            found.flat = joined((each.white for each in told), "flat")
        elif white := told[0].white:
            found.notes.append(f"did not use {white.name}; data.flat would divide by it")
    if any(each.shows_specimen is not None for each in told):
        shown = zip((each.shows_specimen for each in told), counts, strict=True)
        found.shows_specimen = np.hstack([np.ones(n, bool) if s is None else s for s, n in shown])
    if found.zero_frequency == "auto":
        _add_beam(found, told[0], source, view)
    if source.values == "auto" and any(each.are_amplitudes for each in told):
        if not all(each.are_amplitudes for each in told):
            raise InputError(f"{frames.name}: some files hold amplitudes, and others intensities")
        found.are_amplitudes = True
        found.notes.append("squared the frames, as the file calls them amplitudes")
    found.notes += [note for note in told[0].notes if not _is_settled(note, source)]
    levels = filter(None, [frames.stated.saturation, *(each.saturation for each in told)])
    stated = replace(frames.stated, least=told[0].least, most=told[0].most)
    found.frames = replace(frames, stated=replace(stated, saturation=min(levels, default=None)))


def _add_beam(found: Sources, told: Companions, source: DataSource, view: View) -> None:
    beam, shape = told.zero_frequency, found.frames.shape[1:]
    if not isinstance(beam, tuple):
        found.zero_frequency = beam if source.full_shape is None else "auto"
    elif view in ("point", "picture") or (view == "near field" and found.masks is None):
        return
    elif min(beam) >= 0 and np.less(beam, shape).all():
        found.zero_frequency = beam
    else:
        raise InputError(
            f"{told.beam_field}: the beam at [{beam[0]:g}, {beam[1]:g}] lies outside the frames, "
            f"whose shape is {format_shape(shape)}; set data.zero_frequency"
        )


def note_others(found: Sources, part: Found) -> None:
    if others := others_like(part.file, part.member):
        more = f" and {len(others) - 1} more" * (len(others) > 1)
        found.notes.append(
            f"took {part.array.name} alone; the file also holds {others[0]}{more}, "
            f"which {part.file.label(others[0])} would read"
        )


def _is_settled(note: str, source: DataSource) -> bool:
    return any(f"data.{key} " in note and getattr(source, key) is not None for key in AVERAGED)
