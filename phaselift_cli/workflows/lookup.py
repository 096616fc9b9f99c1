"""Find the measurement that a result was made from."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import measurement_checksum
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.registry import REGISTRY
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.loading import load_config
from phaselift_cli.io.config.schema import AS_STORED, DataSource
from phaselift_cli.io.frames.sources import source_files
from phaselift_cli.io.measurements import load_measurement
from phaselift_cli.io.readers.suffixes import CONFIG_SUFFIXES
from phaselift_cli.io.store.results import Result

Source = Path | DataSource
CURE = "The residual shown is the solver's own; name the original data with --data"


@dataclass(frozen=True)
class Lookup:
    status: str  # found, moved, changed or missing
    name: str
    measurement: Measurement | None = None
    note: str = ""


def find_measurement(result: Result, given: Path | None = None) -> Lookup:
    """Only data with the checksum that the result recorded count as its measurement."""
    if given is not None:
        found = _load(result, _given_source(result, given))
        if measurement_checksum(found) != result.checksum:
            raise InputError(f"{result.path}: was not reconstructed from the data in {given}")
        return Lookup("found", str(given), found)
    recorded = _look_at_recorded_place(result)
    for path in _nearby_places(result) if recorded.measurement is None else ():
        try:
            found = _load(result, _source(result, path))
        except InputError:
            continue
        if measurement_checksum(found) == result.checksum:
            return Lookup("moved", str(path), found)
    return recorded


def measurement_files(result: Result, given: Path | None = None) -> Iterator[Path]:
    """Every file that the search may read, so that no output replaces one."""
    yield from _nearby_places(result)
    with suppress(InputError):
        yield from source_files(_source(result))
    if given is not None:
        with suppress(InputError):
            yield from source_files(_given_source(result, given))


def _load(result: Result, source: Source) -> Measurement:
    try:
        optics = Setup.model_validate(result.config.get("optics") or {})
    except ValidationError:
        raise InputError(f"{result.path}: its optics keys come from a newer tfpr") from None
    problem = result.config.get("problem")
    return load_measurement(source, problem if problem in REGISTRY else None, optics)


def _look_at_recorded_place(result: Result) -> Lookup:
    try:
        found = _load(result, _source(result))
    except InputError as error:
        note = f"the measurement cannot be read ({error}). {CURE}"
        return Lookup("missing", result.input, note=note)
    if measurement_checksum(found) != result.checksum:
        note = f"the measurement {result.input} has changed since the run and is not used. {CURE}"
        return Lookup("changed", result.input, note=note)
    return Lookup("found", result.input, found)


def _source(result: Result, moved_to: Path | None = None) -> Source:
    """The data as the run read them, with its corrections."""
    data: Any = result.config.get("data")
    if not isinstance(data, dict):
        return moved_to or Path(result.input)
    if result.version == "0.1.0":  # which stored these as its defaults, and let the file decide
        data = {key: value for key, value in data.items() if AS_STORED.get(key, ...) != value}
    try:
        return DataSource.model_validate(data | ({"intensities": moved_to} if moved_to else {}))
    except ValidationError:
        raise InputError(f"{result.path}: its data keys come from a newer tfpr") from None


def _given_source(result: Result, given: Path) -> Source:
    if given.suffix.lower() not in CONFIG_SUFFIXES:
        return _source(result, given)
    config = load_config(given)
    return config.source_for() or config.source_for(Path(result.input)) or Path(result.input)


def _nearby_places(result: Result) -> list[Path]:
    """Where the file would be if it had been copied or moved along with the result."""
    places = (result.nearby_input, result.path.parent / Path(result.input).name)
    return [path for path in dict.fromkeys(places) if os.path.isfile(path)]
