"""CSV that a spreadsheet opens safely: a cell of text is never taken for a formula."""

import csv
import io
from collections.abc import Iterable
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter

from phaselift_cli.errors import InputError
from phaselift_cli.io.store.atomic import atomic_path
from phaselift_cli.io.text import read_text
from phaselift_cli.text import printable

T = TypeVar("T")
FORMULA_STARTS = ("=", "+", "-", "@")


def csv_header(record_type: type) -> str:
    return _line(each.name for each in fields(record_type))


def csv_row(record: Any) -> str:
    """A dataclass instance as one line."""
    return _line(astuple(record))


def write_csv(path: Path, record_type: type, records: Iterable[Any]) -> None:
    text = "\n".join([csv_header(record_type), *map(csv_row, records), ""])
    # Without a byte order mark, Excel garbles letters beyond ASCII.
    encoding = "ascii" if text.isascii() else "utf-8-sig"
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding=encoding)


def read_csv(path: Path, record_type: type[T]) -> list[T]:
    """What `write_csv` wrote."""
    rows = csv.DictReader(io.StringIO(read_text(path), newline=""))
    try:
        cells = [{key: cell or None for key, cell in row.items()} for row in rows]
        if rows.fieldnames == csv_header(record_type).split(","):
            return [*map(TypeAdapter(record_type).validate_python, cells)]
    except (ValueError, csv.Error):
        pass
    raise InputError(f"{path}: is not a table as this tfpr writes it")


def _line(values: Iterable[Any]) -> str:
    cells = [_cell(value) for value in values]
    line = io.StringIO()
    # Where the list separator is a semicolon, an unquoted one would start a new cell.
    splittable = any(isinstance(cell, str) and ";" in cell for cell in cells)
    csv.writer(line, quoting=csv.QUOTE_NONNUMERIC if splittable else csv.QUOTE_MINIMAL).writerow(
        cells
    )
    return line.getvalue().removesuffix("\r\n")


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        value = " | ".join(value)
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(FORMULA_STARTS) else text
