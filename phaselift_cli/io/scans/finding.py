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
from phaselift_cli.io.scans.fields import Layout
from phaselift_cli.io.scans.layouts import layout_of
from phaselift_cli.io.scans.leds import led_grid
from phaselift_cli.io.scans.pairs import (
    Pairs,
    joined,
    named_axes,
    pairs_in_array,
    pairs_in_text,
    pairs_in_two,
)

USUAL_NAMES = {"positions": ("positions", "scan"), "angles": ("angles",)}
_UNITS = {"voltage": "V", "detector_angle": "rad"}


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


def _layouts(source: DataSource, home: ArrayFile, member: str | None) -> list[Layout]:
    """Of the frames' file, and of the file that the config names for the positions."""
    named = [expand(given)[0] for given in (source.positions, source.angles) if given]
    found = [layout_of(open_file(at.path), at.member) for at in named if not _is_text(at.path)]
    return list(filter(None, [layout_of(home, member), *found]))


def completed(
    source: DataSource, setup: Setup, home: ArrayFile, member: str | None, instrument: Instrument
) -> tuple[DataSource, Setup]:
    """With what a scan's files say, wherever the config is silent."""
    entry = listed_entry(instrument)
    for layout in _layouts(source, home, member) if entry else ():
        if layout.entry != entry:
            continue
        for name in layout.unmodelled.keys() - source.ignore:
            raise InputError(
                f"{home.label(name)}: {layout.unmodelled[name]}, which tfpr cannot model; "
                f"`data.ignore: [{name}]` goes on without it"
            )
        stated = {
            *source.model_dump(exclude_defaults=True),
            *["scan_shape"] * bool(source.positions),
        }
        source = source.model_copy(update={k: v for k, v in layout.data.items() if k not in stated})
        given = {key for key in layout.optics if setup.has(key)}
        if setup.pixel and ("pixel" in layout.optics or entry == "angles"):
            given |= {"detector_pixel", "magnification", "detector_aspect"}
        found = {key: read() for key, read in layout.optics.items() if key not in given}
        if source.transpose is True and (aspect := found.get("detector_aspect")):
            height = found.get("detector_pixel")
            found |= {"detector_aspect": 1 / aspect, "detector_pixel": height and height * aspect}
        for key, value in found.items():
            setup = setup if value is None else setup.over(_stated(key, value, home))
    if instrument.has_camera and source.flip == "auto":
        source = source.model_copy(update={"flip": "none"})
    if instrument.has_camera and source.transpose == "auto":
        source = source.model_copy(update={"transpose": False})
    return source, setup


def _stated(key: str, value: float | list[float] | str, home: ArrayFile) -> Setup:
    def written(each: float | str) -> float | str:
        is_plain = key in ("na", "propagation", "magnification", "detector_aspect")
        return each if is_plain else f"{each!r} {_UNITS.get(key, 'm')}"

    try:
        texts = [*map(written, value)] if isinstance(value, list) else written(value)
        return Setup.model_validate({key: texts})
    except ValidationError as error:
        cause = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(f"{home.path}: its {key} is wrong: {cause}; set optics.{key}") from None


def find_pairs(entry: str, source: DataSource, frames: Sequence[Location]) -> Pairs:
    """From the key under `data`, or else from the frames' files."""
    if entry == "angles" and source.led_pitch:
        return led_grid(source)
    if given := getattr(source, entry):
        return joined([_pairs_at(location, entry, is_named=True) for location in expand(given)])
    # The entries of a file have their own positions. Its other arrays share them.
    owners = {(at.path, *re.findall(r"^entry[^/]*", at.member or "")): at for at in frames}
    return joined([_pairs_at(location, entry, is_named=False) for location in owners.values()])


def _pairs_at(location: Location, entry: str, is_named: bool) -> Pairs:
    if is_named and _is_text(location.path):
        return pairs_in_text(location.path)
    file = open_file(location.path)
    layout, named = layout_of(file, location.member), location.member if is_named else None
    is_formats_own = re.search(r"^$|/translation$|^encoder$|^entry[^/]*$", named or "")
    if layout and layout.pairs and layout.entry == entry and is_formats_own:
        return layout.pairs()
    if member := named or next(filter(file.has, USUAL_NAMES[entry]), None):
        return pairs_in_array(file, member)
    shapes = {name: [n for n in file.array(name).shape if n != 1] for name in file.names()}
    lists = [name for name, shape in shapes.items() if len(shape) in (1, 2)]
    if axes := named_axes([name.rpartition("/")[2] for name in lists], file.path):
        return pairs_in_two(file, *(lists[at] for at in axes))
    fitting = [name for name, shape in shapes.items() if 2 in shape[:1] + shape[-1:]]
    if is_named and len(only := list(shapes) if len(shapes) == 1 else fitting) == 1:
        return pairs_in_array(file, only[0])
    cure = f"name the array, as in {file.label('NAME')}" if is_named else f"set data.{entry}"
    cure += ", or optics.scan_step for a raster" * (entry == "positions" and not is_named)
    raise InputError(f"{file.path}: has no array {entry!r}; {file.listing()}; {cure}")
