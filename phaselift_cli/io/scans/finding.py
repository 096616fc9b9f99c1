"""Finding a scan's positions or angles, and what else its files state."""

import re
from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Instrument
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.readers.base import ArrayFile, reading
from phaselift_cli.io.readers.kinds import open_file
from phaselift_cli.io.readers.locations import Location, expand
from phaselift_cli.io.readers.suffixes import IMAGE_SUFFIXES
from phaselift_cli.io.scans.layouts import Layout, layout_of
from phaselift_cli.io.scans.pairs import (
    Pairs,
    joined,
    named_axes,
    pairs_in_array,
    pairs_in_text,
    pairs_in_two,
)

USUAL_NAMES = {"positions": ("positions", "scan"), "angles": ("angles",)}


def listed_entry(instrument: Instrument) -> str | None:
    """Positions or angles, if the instrument takes one of them."""
    return next((name for name in USUAL_NAMES if name in instrument.entries), None)


def entry_in(file: ArrayFile) -> str | None:
    """Positions or angles, if the file holds one of them."""
    if layout := layout_of(file):
        return layout.entry
    return next((entry for entry, names in USUAL_NAMES.items() if any(map(file.has, names))), None)


def _is_text(path: Path) -> bool:
    if path.suffix.lower() in IMAGE_SUFFIXES or not path.is_file():
        return False
    with reading(path), path.open("rb") as stream:
        start = stream.read(8)
    if re.match(rb"PK\x03\x04|\xd0\xcf\x11\xe0", start) and path.suffix.lower() != ".npz":
        raise InputError(f"{path}: is a workbook or an archive; save the table as CSV")
    return not re.match(rb"\x89HDF|\x93NUMPY|MATLAB", start)


def layouts_of(source: DataSource, home: ArrayFile) -> list[Layout]:
    """Of the frames' file, and of the file that the config names for the positions."""
    named = [expand(given)[0].path for given in (source.positions, source.angles) if given]
    files = [home, *(open_file(path) for path in named if not _is_text(path))]
    return [layout for file in files if (layout := layout_of(file))]


def completed(
    source: DataSource, setup: Setup, home: ArrayFile, instrument: Instrument
) -> tuple[DataSource, Setup]:
    """With what a scan's files say, wherever the config is silent."""
    entry = listed_entry(instrument)
    for layout in layouts_of(source, home) if entry else ():
        if layout.entry != entry:
            continue
        stated = source.model_dump(exclude_defaults=True)
        source = source.model_copy(update={k: v for k, v in layout.data.items() if k not in stated})
        for key, read in layout.optics.items():
            if not setup.has(key) and (value := read()) is not None:
                setup = setup.over(_stated(key, value, home))
    return source, setup


def _stated(key: str, value: float | str, home: ArrayFile) -> Setup:
    is_length = key not in ("na", "propagation")
    try:
        return Setup.model_validate({key: f"{value!r} m" if is_length else value})
    except ValidationError as error:
        cause = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(f"{home.path}: its {key} is wrong: {cause}; set optics.{key}") from None


def find_pairs(entry: str, source: DataSource, frames: Sequence[Location]) -> Pairs:
    """From the key under `data`, or else from the frames' files."""
    if given := getattr(source, entry):
        return joined([_pairs_at(location, entry, is_named=True) for location in expand(given)])
    paths = dict.fromkeys(location.path for location in frames)
    return joined([_pairs_at(Location(path), entry, is_named=False) for path in paths])


def _pairs_at(location: Location, entry: str, is_named: bool) -> Pairs:
    if is_named and _is_text(location.path):
        return pairs_in_text(location.path)
    file = open_file(location.path)
    layout = layout_of(file)
    is_formats_own = re.search(r"^$|/translation$|^encoder$", location.member or "")
    if layout and layout.entry == entry and is_formats_own:
        return layout.pairs()
    if member := location.member or next(filter(file.has, USUAL_NAMES[entry]), None):
        return pairs_in_array(file, member)
    shapes = {name: [n for n in file.array(name).shape if n != 1] for name in file.names()}
    lists = [name for name, shape in shapes.items() if len(shape) in (1, 2)]
    if axes := named_axes([name.rpartition("/")[2] for name in lists], file.path):
        return pairs_in_two(file, *(lists[at] for at in axes))
    fitting = [name for name, shape in shapes.items() if 2 in shape[:1] + shape[-1:]]
    if is_named and len(only := list(shapes) if len(shapes) == 1 else fitting) == 1:
        return pairs_in_array(file, only[0])
    cure = f"name the array, as in {file.label('NAME')}" if is_named else f"set data.{entry}"
    raise InputError(f"{file.path}: has no array {entry!r}; {file.listing()}; {cure}")
