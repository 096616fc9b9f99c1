"""A row and a column for each frame, from a text table or from arrays."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import MAX_FRAMES, format_shape
from phaselift_cli.io.readers.base import ArrayFile
from phaselift_cli.io.readers.hdf5 import Hdf5File
from phaselift_cli.io.scans.table import DELIMITERS, Table, cells_of, is_number, read_table
from phaselift_cli.io.scans.units import METRES, PIXELS, RADIANS, SINES, known_unit

_AXIS = re.compile(
    r"(?:pos|pp|sam|sample|scan|stage|enc|led|sin|theta|angle|na|[kndps])?"
    r"(x|y|row|col|vertical|horizontal)(?:umn)?(?:pos(?:ition)?|coord(?:inate)?)?s?"
)
_NAMINGS = (("row", "col"), ("y", "x"), ("vertical", "horizontal"))


@dataclass(frozen=True, eq=False)
class Pairs:
    name: str
    values: np.ndarray  # (frame, 2), or (line, frame, 2) for a raster
    unit: str | None = None  # if the file states it
    remarks: tuple[str, ...] = ()
    stored: np.ndarray | None = None  # the values before several units were made one

    def __post_init__(self) -> None:
        if not (is_finite := np.abs(self.listed).max(axis=1, initial=0) < 1e30).all():
            raise InputError(
                f"{self.name}: entry {is_finite.argmin()} (from 0) is NaN, infinite or huge"
            )

    @property
    def listed(self) -> np.ndarray:
        return self.values.reshape(-1, 2)

    def taken_for(self, unit: str | None) -> "Pairs":
        """Whatever units the file states."""
        values = self.values if self.stored is None else self.stored
        return replace(self, values=values, unit=unit)

    def __len__(self) -> int:
        return self.values.size // 2


def joined(parts: Sequence[Pairs]) -> Pairs:
    if len(parts) == 1:
        return parts[0]
    name = f"{parts[0].name} and {len(parts) - 1} more"
    unit, factors = _in_one_unit([part.unit for part in parts], name)
    values = [part.listed * factor for part, factor in zip(parts, factors, strict=True)]
    stored = [part.taken_for(unit).listed for part in parts]
    return Pairs(name, np.concatenate(values), unit, stored=np.concatenate(stored))


def _in_one_unit(units: Sequence[str | None], name: object) -> tuple[str | None, np.ndarray]:
    """The first unit, and the factors that lead to it. What states none has that of the rest."""
    stated = list(dict.fromkeys(filter(None, units)))
    if unknown := [unit for unit in stated if unit not in (PIXELS, SINES, *METRES, *RADIANS)]:
        return unknown[0], np.ones(len(units))
    for sizes in (METRES, RADIANS):
        if len(stated) > 1 and set(stated) <= sizes.keys() and None not in units:
            return stated[0], np.array([sizes[str(unit)] / sizes[stated[0]] for unit in units])
    if len(stated) > 1:
        raise InputError(f"{name}: mixes the units {' and '.join(sorted(stated))}; use one")
    return next(iter(stated), None), np.ones(len(units))


def _words(name: str) -> list[str]:
    return re.findall(
        r"[^\W\d_]+|°", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[XY])(?=[A-Z][a-z])", " ", name).lower()
    )


def _axis_of(name: str) -> str | None:
    found = {match[1] for word in _words(name) if (match := _AXIS.fullmatch(word))}
    return found.pop() if len(found) == 1 else None


def named_axes(names: Sequence[str], place: object) -> list[int]:
    """Which names stand for the row and the column; none if there is no such pair."""
    axes = list(map(_axis_of, names))
    meant = [
        at
        for pair in _NAMINGS
        if set(pair) <= set(axes)
        for axis in pair
        for at, each in enumerate(axes)
        if each == axis
    ]
    if len(meant) > 2:
        candidates = ", ".join(repr(names[at][:30]) for at in sorted(meant)[:8])
        raise InputError(f"{place}: any of {candidates} may be meant; keep just two of them")
    return meant


# Text


def _unit_in(heading: str) -> str | None:
    """As in `x (um)`, `x_um` or `x / um`. A lone `a` is seldom an ångström."""
    units = [known_unit(word) for word in _words(heading)[1:] if word != "a"]
    bracketed = re.search(r"[(\[]([^()\[\]]+)[)\]]", heading)
    if bracketed and (unit := known_unit(bracketed[1])):
        return unit
    return next(filter(None, reversed(units)), f"{bracketed[1][:20]!r}" if bracketed else None)


def _headings(table: Table) -> tuple[list[str], list[str]]:
    """The columns' names, and their units if those have a line of their own."""
    names, units = list[str](), list[str]()
    for line in table.above[::-1][:8]:
        for cells in (cells_of(line, delimiter) for delimiter in DELIMITERS):
            if sum(known_unit(cell) is not None for cell in cells) >= 2 and not units:
                units = cells
            elif not names and named_axes(cells, table.path):
                names = cells
    return names, units


def _is_counter(table: Table, column: int) -> bool:
    cells = [row[column] for _, row in table.rows]
    if not all(
        cell.isdecimal() or (is_number(cell) and re.fullmatch(r"[\d.e+]+", cell)) for cell in cells
    ):
        return False
    numbers = np.sort(table.numbers([column])[0].ravel())
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _columns(table: Table, names: list[str]) -> tuple[list[int], int | None]:
    """Those of the row and the column, and the one that numbers the frames."""
    numeric = list(filter(table.is_numeric, range(table.width)))
    counter = numeric[0] if len(numeric) > 2 and _is_counter(table, numeric[0]) else None
    spare = numeric[-1] + 1 - len(names) if numeric else 0
    if names and spare > (counter == 0):  # R and pandas leave the counter without a name
        raise InputError(
            f"{table.path}, line {table.rows[0][0]}: has more numbers than headings; "
            "if commas part the columns, write decimal points"
        )
    if names:
        columns = [at + max(spare, 0) for at in named_axes(names, table.path)]
        if max(columns) >= table.width:
            raise InputError(
                f"{table.path}, line {table.rows[0][0]}: has fewer cells than headings"
            )
        return columns, None if counter in columns else counter
    if len(columns := [at for at in numeric if at != counter]) != 2:
        raise InputError(
            f"{table.path}: has {len(numeric)} columns of numbers; head the two to use 'row' and "
            "'column', or 'y' and 'x'. If commas part the columns, write decimal points"
        )
    return columns, counter


def pairs_in_text(path: Path) -> Pairs:
    table = read_table(path)
    names, unit_row = _headings(table)
    columns, counter = _columns(table, names)
    values, in_cells = table.numbers(columns)
    headed = [_unit_in(names[at]) for at in named_axes(names, path)] or [None, None]
    below = [known_unit(unit_row[at]) if at < len(unit_row) else None for at in columns]
    found = zip(in_cells, headed, below, strict=True)
    stated = [cells | set(filter(None, rest)) for cells, *rest in found]
    if not any(stated):
        titled = re.findall(
            r"(?i)\b(?:units?\s*[:=,;]?|in)\s*[(\[]?\b(\w+)", " ".join(table.above[-20:])
        )
        stated = [{unit for word in titled if word != "a" and (unit := known_unit(word))}] * 2
    if len(mixed := max(stated, key=len)) > 1:
        raise InputError(f"{path}: mixes the units {' and '.join(sorted(mixed))}; use one")
    unit, factors = _in_one_unit([next(iter(each), None) for each in stated], path)
    remarks = []
    if counter is not None and (np.diff(numbers := table.numbers([counter])[0].ravel()) < 0).any():
        values = values[np.argsort(numbers)]
        remarks.append("put its lines in the order of their numbers")
    if table.above and not names:
        remarks.append("no headings name the axes, so took its columns as row and column")
    return Pairs(str(path), values * factors, unit, tuple(remarks), values)


# Arrays


def real_values(file: ArrayFile, member: str) -> np.ndarray:
    """Without the axes of length 1."""
    array = file.array(member)
    if array.dtype.kind == "c":
        raise InputError(f"{array.name}: holds complex numbers; expected real ones")
    if not 0 < np.prod(array.shape, dtype=float) <= 4 * MAX_FRAMES:
        raise InputError(
            f"{array.name}: has shape {format_shape(array.shape)}; expected (frames, 2), "
            f"for 1 to {MAX_FRAMES:,} frames"
        )
    return np.atleast_1d(array.read().astype(float).squeeze())


def stated_unit(file: ArrayFile, member: str) -> str | None:
    """An unknown one comes in quotes, and is refused unless the config overrides it."""
    found = (file.attribute(key, member) for key in ("units", "unit") if isinstance(file, Hdf5File))
    text = next((each for each in found if isinstance(each, str) and each.strip()), None)
    if text is None:  # as in probe_position_x_m
        ending = re.search(r"[xy]_([numc]?m|px)$", member)
        return ending[1] if ending else None
    return known_unit(text) or repr(text[:20])


def with_axis_last(values: np.ndarray, lengths: tuple[int, ...], name: str) -> np.ndarray:
    """(…, axis), where the axes are as many as one of `lengths`."""
    values = np.atleast_2d(values)
    if values.ndim <= 3 and values.shape[-1] in lengths:
        return values
    if values.ndim <= 3 and len(values) in lengths:
        return np.moveaxis(values, 0, -1)
    expected = f"(frames, {lengths[0]})"
    raise InputError(f"{name}: has shape {format_shape(values.shape)}; expected {expected}")


def pairs_in_array(file: ArrayFile, member: str) -> Pairs:
    name = file.label(member)
    values = with_axis_last(real_values(file, member), (2,), name)
    return Pairs(name, values, stated_unit(file, member))


def pairs_in_two(file: ArrayFile, rows: str, columns: str) -> Pairs:
    return pairs_along(file, {rows: np.array([1, 0]), columns: np.array([0, 1])})


def pairs_along(
    file: ArrayFile, steps: Mapping[str, np.ndarray], usual: str | None = None
) -> Pairs:
    """The sum of some arrays, each times its step in rows and columns."""
    first, *others = steps
    name = " and ".join([file.label(first), *others])
    lists = [real_values(file, member) for member in steps]
    if len({each.shape for each in lists}) > 1 or lists[0].ndim > 2:
        shapes = " and ".join(format_shape(each.shape) for each in lists)
        raise InputError(f"{name}: have shapes {shapes}; expected a value of each for each frame")
    unit, factors = _in_one_unit([stated_unit(file, member) for member in steps], name)
    stored, matrix = np.stack(lists, axis=-1), np.array(list(steps.values()), float)
    with np.errstate(all="ignore"):
        return Pairs(name, stored * factors @ matrix, unit or usual, stored=stored @ matrix)
