"""The arrays that an instrument declares beside its frames and masks."""

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import LISTS, Entry, Instrument
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.limits import format_shape
from phaselift_cli.io.readers.base import ArrayFile, StoredArray, squeezed
from phaselift_cli.io.readers.locations import expand, find_array
from phaselift_cli.io.readers.stacks import Stack

STACKS = ("intensities", "masks", "valid")  # `sources` finds these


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
