"""What a file holds, as plain values, with warnings about it."""

from pathlib import Path
from typing import Any

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import instrument_named, measurement_checksum
from phaselift_cli.instruments.measurement import Measurement, naming
from phaselift_cli.instruments.registry import REGISTRY
from phaselift_cli.io.config.loading import load_config
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.measurements import load_measurement
from phaselift_cli.io.readers.base import ArrayFile, StoredArray
from phaselift_cli.io.readers.hdf5 import Hdf5File
from phaselift_cli.io.readers.kinds import open_file
from phaselift_cli.io.readers.locations import Location, expand
from phaselift_cli.io.readers.suffixes import CONFIG_SUFFIXES
from phaselift_cli.io.scans.sources import is_whole_scan
from phaselift_cli.io.store.measurement_file import is_own_file, problem_in, simulation_of
from phaselift_cli.io.store.results import FORMAT as RESULT_FORMAT
from phaselift_cli.io.store.results import read_result

Facts = dict[str, Any]

MAX_LISTED = 100
_SUMMARY_KEYS = (
    *("problem", "status", "verdict", "stop_reason", "iterations", "passes", "residual"),
    *("amplitude_residual", "rank", "pixel_size", "pixel_aspect"),
)


def inspect(path: Path) -> Facts:
    """`path` is a config, a result, a measurement, or any file of arrays."""
    is_config = path.suffix.lower() in CONFIG_SUFFIXES
    facts = _config(path) if is_config else _file(path, expand(path))
    return {"input": str(path), **facts, "warnings": facts.get("warnings", [])}


def describe_measurement(measurement: Measurement) -> Facts:
    instrument = instrument_named(measurement.problem)
    data = next(iter(measurement.arrays.values()))
    shapes = {name: each.shape for name, each in measurement.arrays.items()}
    shapes |= instrument.extents(measurement.arrays, data.shape[1:], measurement.setup)
    facts: Facts = {
        "problem": measurement.problem,
        "frames": len(data),
        "frame_shape": list(data.shape[1:]),
        "image_shape": list(instrument.image_shape(shapes, measurement.setup)),
    }
    if optics := measurement.setup.stated():
        facts["optics"] = optics
    if instrument.has_camera:
        usable = data.size if measurement.valid is None else np.count_nonzero(measurement.valid)
        facts |= {
            "mean_intensity": float(data.sum(dtype=float) / usable),
            "max_intensity": float(data.max()),
            "negative_pixels": int(np.count_nonzero(data < 0)),
            "invalid_pixels": int(data.size - usable),
        }
    with naming(measurement.source):
        own, warnings = instrument.describe(measurement)
    facts |= own
    return facts | {
        "has_truth": measurement.truth is not None,
        "checksum": measurement_checksum(measurement),
        "warnings": [*measurement.notes, *warnings],
    }


def _config(path: Path) -> Facts:
    config = load_config(path)
    if (source := config.source_for()) is None:
        return {"kind": "config", "warnings": ["it names no data; give inputs on the command line"]}
    if isinstance(source, Path) and not (config.problem or config.optics.stated()):
        return _file(source, expand(source)) | {"kind": "config", "data": str(source)}
    measurement = load_measurement(source, config.problem, config.optics)
    return {"kind": "config", "data": measurement.source, **describe_measurement(measurement)}


def _file(path: Path, locations: list[Location]) -> Facts:
    file, is_whole = open_file(locations[0].path), locations == [Location(locations[0].path)]
    if is_whole and _is_result(file):
        return _result(file.path)
    facts: Facts = {"kind": "arrays", "format": file.kind}
    if is_whole and is_own_file(file):
        facts |= {"kind": "measurement", "problem": problem_in(file)}
        if record := simulation_of(file.path):
            facts["simulation"] = {k: v for k, v in record.items() if k != "truth_checksum"}
    arrays, total = _arrays(locations)
    if is_whole and _is_measurement(file):
        facts |= {"kind": "measurement", "arrays": [_outline(array) for array in arrays]}
        return facts | describe_measurement(load_measurement(DataSource(intensities=path)))
    warnings = [f"{total - len(arrays):,} more arrays are not listed"] * (total > len(arrays))
    if facts["kind"] == "arrays":
        warnings.append("it is no whole measurement; tfpr init joins frames and masks in a config")
    listed = [_outline(array) | _statistics(array) for array in arrays]
    return facts | {"arrays": listed, "warnings": warnings}


def _is_result(file: ArrayFile) -> bool:
    return isinstance(file, Hdf5File) and (
        file.has("factors/vectors") or file.attribute("format") == RESULT_FORMAT
    )


def _is_measurement(file: ArrayFile) -> bool:
    """Whether it says so, or holds an instrument's data and the array that implies it."""
    has_frames = file.has("intensities") or file.has("entry_1")
    implied = (name for name, row in REGISTRY.items() if any(map(file.has, row.clues)))
    is_whole = any(has_frames or not instrument_named(name).has_camera for name in implied)
    return is_whole or bool(problem_in(file)) or is_whole_scan(file)


def _arrays(locations: list[Location]) -> tuple[list[StoredArray], int]:
    arrays: list[StoredArray] = []
    total = 0
    for location in locations:
        file = open_file(location.path)
        names = [location.member] if location.member else file.names()
        arrays += [file.array(name) for name in names[: MAX_LISTED - len(arrays)]]
        total += len(names)
    if not arrays:
        raise InputError(f"{locations[0].path}: holds no numeric arrays")
    return arrays, total


def _outline(array: StoredArray) -> Facts:
    is_one_picture = array.origin == "picture" and array.shape[0] == 1
    return {
        "name": array.name,
        "shape": list(array.shape[1:] if is_one_picture else array.shape),
        "type": array.dtype.name,
    }


def _statistics(array: StoredArray) -> Facts:
    values = array.read()
    facts: Facts = {"type": values.dtype.name}
    with np.errstate(all="ignore"):
        values = np.abs(values) if np.iscomplexobj(values) else values
        finite = np.isfinite(values)
        if not finite.all():
            facts["not_finite"] = int(np.count_nonzero(~finite))
            values = values[finite]
        if values.size:
            low, high, mean = values.min(), values.max(), values.mean(dtype=float)
            facts |= {"min": float(low), "mean": float(mean), "max": float(high)}
    return facts


def _result(path: Path) -> Facts:
    result = read_result(path)
    summary = result.summary
    warnings = list(summary.get("reasons") or ()) if summary.get("verdict") != "good" else []
    if not result.finished:
        warnings.append("the run is not finished: continue it with tfpr reconstruct --resume")
    return {
        "kind": "result",
        "image_shape": list(result.image.shape),
        "image_type": result.image.dtype.name,
        **{key: summary[key] for key in _SUMMARY_KEYS if summary.get(key) is not None},
        "snapshots": list(result.snapshot_iterations),
        "data": result.input,
        "checksum": result.checksum,
        "version": result.version,
        "warnings": warnings,
    }
