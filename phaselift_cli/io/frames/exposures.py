"""Exposure factors: from the config, an array file, a list of numbers, or a column of a table."""

import csv
import re
from pathlib import Path

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import MAX_EXPOSURE_RATIO
from phaselift_cli.io.readers.locations import expand, find_array
from phaselift_cli.io.readers.suffixes import IMAGE_SUFFIXES
from phaselift_cli.io.text import read_text

Lines = dict[int, str]  # by line number
Words = list[tuple[int, str]]  # each with its line number

_NUMERIC_LINE = re.compile(r"""[\s"',;]*[-+]?\.?\d""")
_COMMA_PAIR = re.compile(r"""[\s"']*(\d+),(\d+)[\s,;"']*""")


def read_exposures(given: tuple[float, ...] | Path, count: int) -> np.ndarray:
    name = given if isinstance(given, Path) else "data.exposure"
    factors = _from_file(given, count) if isinstance(given, Path) else np.array(given)
    if factors.size != count:
        raise InputError(f"{name}: has {factors.size} exposure factors for {count} frames")
    if np.iscomplexobj(factors) or not (np.isfinite(factors) & (factors > 0)).all():
        raise InputError(f"{name}: exposure factors must be positive numbers")
    if factors.max() / MAX_EXPOSURE_RATIO > factors.min():
        raise InputError(
            f"{name}: the exposure factors run from {factors.min():g} to {factors.max():g}; "
            f"the limit is a ratio of {MAX_EXPOSURE_RATIO:,}"
        )
    return factors.astype(float).ravel()


def _from_file(path: Path, count: int) -> np.ndarray:
    location = expand(path)[0]
    if location.path.suffix.lower() in IMAGE_SUFFIXES:
        return find_array(location, ("exposure",)).read()
    lines = {
        number: line
        for number, line in enumerate(read_text(location.path).split("\n"), start=1)
        if line.strip(" \t,;\"'") and not line.lstrip().startswith("# ")
    }
    words = _column(lines, path) or _listed(lines, path, count)
    has_commas = any("," in word for _, word in words)
    return np.array([_number(word, f"{path}, line {at}", has_commas) for at, word in words])


def _column(lines: Lines, path: Path) -> Words:
    """The cells under the heading that names the exposure, if a table of several columns has it."""
    for delimiter in "\t;,":
        rows = {
            at: next(csv.reader([line[:4096]], delimiter=delimiter)) for at, line in lines.items()
        }
        for start, names in rows.items():
            found = [at for at, name in enumerate(names) if "exposure" in name.lower()]
            body = {at: row for at, row in rows.items() if at > start}
            if len(found) == 1 and {len(row) for row in body.values()} == {len(names)} != {1}:
                if found == [0] and all(_COMMA_PAIR.fullmatch(lines[at]) for at in body):
                    raise InputError(
                        f"{path}, line {start}: the commas below may part columns or decimals; "
                        "keep one column, and use decimal points"
                    )
                return [(at, row[found[0]].strip()) for at, row in body.items()]
            if _NUMERIC_LINE.match(lines[start]):
                break
    return []


def _listed(lines: Lines, path: Path, count: int) -> Words:
    """Numbers in a row or a column, below any headings."""
    lines = {at: text for at, line in lines.items() if (text := line.partition("#")[0].strip())}
    first = next((at for at, line in lines.items() if _NUMERIC_LINE.match(line)), 0)
    lines = {at: line for at, line in lines.items() if at >= first > 0}
    starts = [int(pair[1]) for line in lines.values() if (pair := _COMMA_PAIR.fullmatch(line[:40]))]
    is_numbered = count > 1 and starts in (list(range(count)), list(range(1, count + 1)))
    words = {
        at: [line.strip(" ,;\"'")]
        if len(lines) > 1 and _COMMA_PAIR.fullmatch(line)
        else re.findall(r"""[^\s,;"']+""", line)
        for at, line in lines.items()
    }
    if is_numbered or (len(lines) == count and min(map(len, words.values())) > 1):
        raise InputError(
            f"{path}, line {first}: seems to have several columns; "
            "head the one to use 'exposure', or keep that one alone, with decimal points"
        )
    return [(at, word) for at, found in words.items() for word in found]


def _number(text: str, place: str, has_decimal_commas: bool) -> float:
    if has_decimal_commas and (parts := re.fullmatch(r"([1-9]\d{0,2})[,.](\d{3})", text)):
        raise InputError(
            f"{place}: {text} is ambiguous; write {parts[1]}{parts[2]}, "
            "or use decimal points throughout"
        )
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise InputError(f"{place}: expected a number, not {text[:40]!r}") from None
