"""The numbers that a file states about a scan, in SI units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.readers.base import ArrayFile
from phaselift_cli.io.scans.pairs import Pairs, real_values, stated_unit
from phaselift_cli.io.scans.units import METRES

Optics = dict[str, Callable[[], Any]]


@dataclass(frozen=True)
class Layout:
    """What a file says of its scan. The callables read only what the config leaves open."""

    entry: str  # positions or angles
    pairs: Callable[[], Pairs] | None  # a raster has none
    optics: Mapping[str, Callable[[], Any]] = field(default_factory=dict)  # in SI units
    data: Mapping[str, Any] = field(default_factory=dict)  # keys of the config's `data`
    unmodelled: Mapping[str, str] = field(default_factory=dict)  # fields, and what each means


def number(file: ArrayFile, *names: str, at: int = 0) -> float | None:
    """The first of these that is set. Writers fill unknown values with zero or NaN."""
    for name in filter(file.has, names):
        values = real_values(file, name).ravel()
        if (value := float(values[min(at, len(values) - 1)])) and not np.isnan(value):
            return value
    return None


def unit_in_metres(file: ArrayFile, name: str) -> float:
    if (unit := stated_unit(file, name) or "m") not in METRES:
        raise InputError(f"{file.label(name)}: its unit {unit} is no known length")
    return METRES[unit]


def metres(file: ArrayFile, *names: str) -> float | None:
    for name in names:
        if value := number(file, name):
            return value * unit_in_metres(file, name)
    return None


def ratio(above: float | None, below: float | None) -> float | None:
    return above / below if above and below else None


def aspect(width: float | None, height: float | None) -> float | None:
    """None for a square."""
    return found if (found := ratio(width, height)) and abs(found - 1) > 1e-6 else None
