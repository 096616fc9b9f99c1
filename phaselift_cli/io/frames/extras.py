"""The arrays beside the frames and masks: those that an instrument declares, and darks, flats
and maps of pixels, laid on the frames that they belong to."""

from collections.abc import Iterator, Sequence

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import LISTS, Entry, Instrument
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.limits import format_shape
from phaselift_cli.io.readers.base import ArrayFile, StoredArray, Streamed, squeezed
from phaselift_cli.io.readers.locations import expand, find_array
from phaselift_cli.io.readers.stacks import Stack, readings

STACKS = ("intensities", "masks", "valid")  # `finding` finds these
AVERAGED = ("dark", "flat")  # these may come in any number


def find_extras(instrument: Instrument, source: DataSource, home: ArrayFile) -> dict[str, Stack]:
    """Each from its key under `data`, or else from the frames' file."""
    found = {}
    for name, entry in instrument.entries.items():
        if name in (*STACKS, *LISTS):
            continue
        if given := getattr(source, name, None):
            found[name] = _shaped(find_array(expand(given)[0], (name,)), entry)
        elif home.has(name):
            found[name] = _shaped(home.array(name), entry)
        elif entry.required:
            raise InputError(
                f"{home.path}: has no array {name!r}; name it under data.{name} in a config"
            )
    return found


def _shaped(array: StoredArray, entry: Entry) -> Stack:
    shape = squeezed(array.shape, entry.axes)
    if len(shape) > entry.axes:
        found = format_shape(array.shape)
        raise InputError(f"{array.name}: has shape {found}; expected {entry.axes} axes")
    array.check_size()
    stored = (*[1] * (entry.axes - len(shape)), *shape)
    # MATLAB counts a probe's modes last.
    turns = int(len(shape) == 3 and 2 * shape[2] < min(shape[:2]))
    full = stored[-turns:] + stored[:-turns]

    def read() -> np.ndarray:
        if not np.isfinite(values := array.read()).all():
            raise InputError(f"{array.name}: holds NaN or infinite values")
        return np.moveaxis(values.reshape(stored), -turns, 0)

    return Stack(array.name, full, read)


def laid_on(
    shape: tuple[int, ...], arrays: Sequence[StoredArray], source: DataSource, role: str
) -> Stack:
    """The reading that has the frames' pixels, and one frame or one for each."""
    axes = dict.fromkeys([source.frame_axis, "auto", "first", "last"])
    channel = source.channel if role in AVERAGED else "auto"
    options = [stack for axis in axes for stack in readings(arrays, axis, channel)]
    fitting = [stack for stack in options if stack.shape[1:] == shape[1:]]
    counted = [stack for stack in fitting if stack.shape[0] in (1, shape[0])]
    if not (usable := counted or (fitting if role in AVERAGED else [])):
        raise InputError(
            f"{options[0].name}: the {role} map has shape {format_shape(options[0].shape)}, but "
            f"the frames have shape {format_shape(shape)}; give one frame, or one for each"
        )
    return usable[0]


def file_by_file(maps: Sequence[Stack | None], counts: Sequence[int]) -> Stack | None:
    """Each file's map for its own frames. A file without one takes that of the file before."""
    if not (given := [each for each in maps if each is not None]) or len(maps) == 1:
        return next(iter(given), None)
    first = given[0]

    def each_file() -> list[tuple[np.ndarray, int]]:
        parts, values = [], first.read()
        for each, count in zip(maps, counts, strict=True):
            values = values if each is None or each is first else each.read()
            parts.append(values if len(values) in (1, count) else values.mean(0, keepdims=True))
        if all(len(part) == 1 and np.array_equal(part, parts[0]) for part in parts):
            return [(parts[0], 1)]
        return list(zip(parts, counts, strict=True))

    def frames() -> Iterator[np.ndarray]:
        for part, count in each_file():
            yield from np.broadcast_to(part, (count, *part.shape[1:]))

    fetch = Streamed(lambda: np.stack(list(frames())), frames)
    return Stack(first.name, (sum(counts), *first.shape[1:]), fetch, first.stated)
