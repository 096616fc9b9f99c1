"""Tables of numbers in text, as scripts, spreadsheets and people write them."""

import csv
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import MAX_TABLE_BYTES
from phaselift_cli.io.scans.units import known_unit
from phaselift_cli.io.text import read_text

Row = tuple[int, list[str]]  # with its line number

DELIMITERS = "\t;|, "
LONGEST_CELL = 64
SAMPLED_LINES = 200
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|//|!)+")
_CELL = re.compile(
    r"'?([-+]?) ?(\d{1,3}(?:[ '’_]\d{3})+(?:[.,]\d*)?|\d[\d.,]*(?<!,)|[.,]\d+)"
    r"(?:[ed]([-+]?\d{1,4}))? ?([^\W\d]*|°)'?",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[.,]\d{3})+")
_MISSING = re.compile(r"|[-+]?(?:nan|inf)|#?n/?a|none|null|#\w+[!?/0]+", re.IGNORECASE)
_QUOTED = re.compile(r'(?m)(?:^|(?<=[\t;|,])) ?"(?:[^"]|""){0,1000}+"(?= ?(?:[\t;|,]|$))')
_UNNAMED = ["", "0", "1"]  # how pandas heads columns that have no names
_SETTING = re.compile(r".*[:=]|.*\b(?:scan|frames?|points|count|date|run|step|page)\b.*", re.I)
_SUMMARY = re.compile(r"(?:grand |sub)?(?:total|sum|mean|average)\b", re.IGNORECASE)


class Table(NamedTuple):
    path: Path
    above: list[str]  # the lines before the numbers: titles, headings and units
    rows: list[Row]  # of equal length

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    def is_numeric(self, column: int) -> bool:
        sample = self.rows[:SAMPLED_LINES]
        return 2 * sum(is_number(cells[column]) for _, cells in sample) >= len(sample)

    def numbers(self, columns: list[int]) -> tuple[np.ndarray, list[set[str]]]:
        """The values of some columns, and the units that the cells of each carry."""
        cells = []
        for line, row in self.rows:
            for text in (row[column] for column in columns):
                if not (parts := _parts(text)):
                    found = f"not {text[:40]!r}" if text else "but a cell is empty"
                    raise InputError(f"{self.path}, line {line}: expected a number, {found}")
                cells.append((line, parts))
        marks = {_decimal_mark(parts[2]) for _, parts in cells}
        values = [self._value(line, parts, marks) for line, parts in cells]
        written = [{p[4] for _, p in cells[at :: len(columns)]} for at in range(len(columns))]
        units = [{str(known_unit(unit)) for unit in each if unit} for each in written]
        return np.reshape(values, (-1, len(columns))), units

    def _value(self, line: int, parts: re.Match[str], marks: set[str | None]) -> float:
        """1,234 and 1.234 are read by the decimal marks that the other cells show."""
        digits = re.sub(r"[ '’_]", "", parts[2])
        if (mark := _decimal_mark(digits)) is None:
            shown = marks - {None} or ({"."} if "," not in digits else set())
            if len(shown) != 1 and not digits.isdigit():
                raise InputError(
                    f"{self.path}, line {line}: the mark in {parts[2]} may part thousands or "
                    "decimals; write decimal points, and no mark for thousands"
                )
            mark = next(iter(shown))
        whole, _, fraction = digits.partition(mark or ".")
        if not (whole.isdigit() or _GROUPED.fullmatch(whole) or not whole) or (
            fraction and not fraction.isdigit()
        ):
            raise InputError(f"{self.path}, line {line}: expected a number, not {parts[0]!r}")
        return float(f"{parts[1]}0{re.sub('[.,]', '', whole)}.{fraction}e{parts[3] or 0}")


def _decimal_mark(digits: str) -> str | None:
    """The one that a number shows by itself, if it does."""
    marks = re.findall("[.,]", digits)
    if len(marks) > 1 and len(set(marks)) == 1:
        return ",."[marks[0] == ","]
    return marks[-1] if len(marks) > 1 or (marks and not _GROUPED.fullmatch(digits)) else None


def _parts(cell: str) -> re.Match[str] | None:
    parts = _CELL.fullmatch(cell) if len(cell) <= LONGEST_CELL else None
    return parts if parts and (not parts[4] or known_unit(parts[4])) else None


def is_number(cell: str) -> bool:
    return _parts(cell) is not None


def cells_of(line: str, delimiter: str) -> list[str]:
    """Without the empty ones at the end."""
    if delimiter == " ":
        cells: list[str] = []
        for word in line.replace('"', " ").split():
            if cells and (word[0] in "([" or (known_unit(word) and is_number(cells[-1]))):
                word = f"{cells.pop()} {word}"
            cells.append(word)
        return cells
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    cells = [cell.strip().removeprefix('="').strip('"') for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _on_one_line(cell: re.Match[str]) -> str:
    """NUL, which no text holds, stands for a line break within quotes."""
    return cell[0].replace("\n", "\0")


def _lines(path: Path) -> list[tuple[int, str]]:
    """A list in brackets, as Python, JSON or MATLAB print it, gives a line for each row."""
    text = unicodedata.normalize("NFKC", read_text(path, MAX_TABLE_BYTES))
    text = re.sub("[\u200b-\u200f\ufeff]", "", re.sub("[−–]", "-", text))
    text = _QUOTED.sub(_on_one_line, text)
    if re.match(r"\s*\[\s*\[", text):  # a row may run over several lines
        text = re.sub(r"\[[^][]*\]", lambda row: " ".join(row[0].split()), text)
    lines = []
    number = 0
    for line in text.split("\n"):
        first, number = number + 1, number + 1 + line.count("\0")
        rows = [line := line.replace("\0", " ")]
        if listed := re.match(r"\s*(?:\w+ ?= ?)?(?:(?:np\.)?array)?[\[(][\[(\s]*[-+.\d]", line):
            rows = re.split(r"[\])]|;", line[listed.end() - 1 :])
            rows = [row.lstrip("[(, ") for row in rows]
        lines += [(first, row) for row in rows if row.strip(" \t,;|\"'[]-")]
    return lines


def _is_data(cells: list[str]) -> bool:
    if cells == _UNNAMED:
        return False
    return sum(map(is_number, cells[:LONGEST_CELL])) >= 2 and not _SUMMARY.match(cells[0])


def _merit(lines: list[str], delimiter: str) -> tuple[int, float]:
    rows = [cells for line in lines if _is_data(cells := cells_of(line, delimiter))]
    cells = [cell for row in rows for cell in row[:LONGEST_CELL] if cell]
    return len(rows), sum(map(is_number, cells)) / max(len(cells), 1)


def read_table(path: Path) -> Table:
    lines = _lines(path)
    plain = [(at, re.split(" #| %| //", line)[0]) for at, line in lines if not _COMMENT.match(line)]
    sample = [line for _, line in plain[:: len(plain) // SAMPLED_LINES + 1]]
    delimiter = max(DELIMITERS, key=lambda each: _merit(sample, each))
    rows = [(at, cells_of(line, delimiter)) for at, line in plain]
    if not (data := [index for index, (_, cells) in enumerate(rows) if _is_data(cells)]):
        raise InputError(f"{path}: expected two columns of numbers, with a line for each frame")
    ends = {index: _numbers_end(rows[index][1]) for index in data}
    usual = Counter(ends.values()).most_common(1)[0][0]
    first = next(index for index in data if ends[index] == usual)
    last = data[-1]
    sound = rows[first][1]
    while first > 0 and _is_spoilt(rows[first - 1][1], sound, usual):
        first -= 1
    while last + 1 < len(rows) and _is_spoilt(rows[last + 1][1], sound, usual):
        last += 1
    above = [
        _COMMENT.sub("", line, 1) if _COMMENT.match(line) else line
        for at, line in lines
        if at < rows[first][0]
    ]
    headings = [cells for _, cells in rows[:first]][-3:]  # files that were joined repeat them
    body = [row for row in rows[first : last + 1] if row[1] and row[1] not in headings]
    body = [row for row in body if not _SUMMARY.match(row[1][0])]
    for at, cells in body:
        if _numbers_end(cells) > usual:
            raise InputError(
                f"{path}, line {at}: has more numbers than the other lines; "
                "if commas part the columns, write decimal points"
            )
    width = max(len(cells) for _, cells in body[:SAMPLED_LINES])
    table = Table(path, above, [(at, (cells + [""] * width)[:width]) for at, cells in body])
    return _upright(table) if len(body) <= 3 < usual else table


def _is_spoilt(cells: list[str], sound: list[str], width: int) -> bool:
    """Whether it is a line of numbers but for a gap or a word, and so no title or footer."""
    if len(cells) < max(width, 1) or cells == _UNNAMED or _SUMMARY.match(cells[0]):
        return False
    wanted = [cell for cell, model in zip(cells, sound, strict=False) if is_number(model)]
    if all(is_number(cell) or _MISSING.fullmatch(cell) for cell in wanted):
        return any(map(_MISSING.fullmatch, wanted)) and len(cells) <= len(sound)
    is_setting = _SETTING.fullmatch(cells[0][:LONGEST_CELL])  # such as `frames,100`
    return len(cells) == len(sound) and any(map(is_number, wanted)) and not is_setting


def _numbers_end(cells: list[str]) -> int:
    return next((at for at in range(len(cells), 0, -1) if is_number(cells[at - 1])), 0)


def _upright(table: Table) -> Table:
    """A table with a line for each axis, and a column for each frame."""
    columns = [list(column) for column in zip(*(cells for _, cells in table.rows), strict=True)]
    names = [] if is_number(columns[0][-1]) else ["\t".join(columns.pop(0))]
    return Table(table.path, table.above + names, [(table.rows[0][0], each) for each in columns])
