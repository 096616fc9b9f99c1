"""What a file holds, as plain values, with warnings about it."""

from pathlib import Path
from typing import Any

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.coded.alignment import likely_mismatch
from phaselift_cli.io.config.loading import DataSource, load_config
from phaselift_cli.io.frames.bilinear import BilinearMeasurement, find_bilinear
from phaselift_cli.io.measurements import Measurement, load_measurement
from phaselift_cli.io.readers.base import ArrayFile, StoredArray
from phaselift_cli.io.readers.hdf5 import Hdf5File
from phaselift_cli.io.readers.locations import Location, expand, open_file
from phaselift_cli.io.readers.suffixes import CONFIG_SUFFIXES
from phaselift_cli.io.store.measurement_file import (
    MASKED_FOURIER,
    is_own_file,
    problem_in,
    simulation_of,
)
from phaselift_cli.io.store.results import FORMAT as RESULT_FORMAT
from phaselift_cli.io.store.results import read_result
from phaselift_cli.report.metrics import covered_pixels
from phaselift_cli.solvers.trust.twin import LEAST_REDUNDANCY

Facts = dict[str, Any]

MAX_LISTED = 100
SCARCE = 3.0  # a complex pixel is two real unknowns, and recovery needs some to spare
_SUMMARY_KEYS = ("status", "verdict", "stop_reason", "iterations", "passes", "residual", "rank")


def inspect(path: Path) -> Facts:
    """`path` is a config, a result, a measurement, or any file of arrays."""
    is_config = path.suffix.lower() in CONFIG_SUFFIXES
    facts = _config(path) if is_config else _file(path, expand(path))
    return {"input": str(path), **facts, "warnings": facts.get("warnings", [])}


def describe_measurement(measurement: Measurement) -> Facts:
    frames, masks, valid = measurement.intensities, measurement.masks, measurement.valid
    usable = frames.size if valid is None else int(np.count_nonzero(valid))
    covered = int(np.count_nonzero(covered_pixels(masks, valid)))
    facts = {
        "frames": len(frames),
        "frame_shape": list(frames.shape[1:]),
        "image_shape": list(masks.shape[1:]),
        "oversampling": [m / n for m, n in zip(frames.shape[1:], masks.shape[1:], strict=True)],
        "mask_values": "complex" if np.iscomplexobj(masks) else "real",
        "mean_intensity": float(frames.sum(dtype=float)) / usable,
        "max_intensity": float(frames.max()),
        "negative_pixels": int(np.count_nonzero(frames < 0)),
        "invalid_pixels": frames.size - usable,
        "mask_coverage": covered / masks[0].size,
        "measurements_per_unknown": usable / covered,
        "has_truth": measurement.truth is not None,
        "checksum": measurement.checksum,
    }
    warnings = list(measurement.notes)
    if (uncovered := masks[0].size - covered) > 0:
        warnings.append(
            f"no mask lets {uncovered:,} pixels through ({uncovered / masks[0].size:.1%}); "
            "they can only be filled in from their neighbours"
        )
    if usable < SCARCE * covered:
        warnings.append(
            f"only {usable / covered:.2g} measurements for each unknown pixel; recovery may fail. "
            "More masks or more oversampling help"
        )
    if mismatch := likely_mismatch(frames, masks, valid):
        warnings.append(mismatch)
    return facts | {"warnings": warnings}


def describe_bilinear(measurement: BilinearMeasurement) -> Facts:
    model, data = measurement.model("single"), next(iter(measurement.arrays.values()))
    coverage = 1.0 if model.covered is None else float(model.covered.mean())
    warnings = []
    if coverage < 1:
        warnings.append(
            f"no mask lets {1 - coverage:.1%} of the pixels through; "
            "they can only be filled in from their neighbours"
        )
    if model.redundancy < LEAST_REDUNDANCY:
        warnings.append(
            f"only {model.redundancy:.2g} measurements for each unknown; recovery may fail. "
            + model.advice
        )
    return {
        "kind": "measurement",
        "problem": measurement.problem,
        "frames": len(data),
        "frame_shape": list(data.shape[1:]),
        "image_shape": list(model.unknowns[0].shape),
        "unknowns": "real" if model.is_real else "complex",
        "mask_coverage": coverage,
        "measurements_per_unknown": float(model.redundancy),
        "has_truth": measurement.truth is not None,
        "checksum": measurement.checksum,
        "warnings": warnings,
    }


def _config(path: Path) -> Facts:
    config = load_config(path)
    if (source := config.source_for()) is None:
        return {"kind": "config", "warnings": ["it names no data; give inputs on the command line"]}
    if isinstance(source, Path):
        return _file(source, expand(source)) | {"kind": "config", "data": str(source)}
    if bilinear := find_bilinear(source):
        return describe_bilinear(bilinear.load()) | {"kind": "config"}
    measurement = load_measurement(source)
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
    if is_whole and (bilinear := find_bilinear(path)):
        facts["arrays"] = [_outline(array) for array in arrays]
        return facts | describe_bilinear(bilinear.load())
    is_measurement = facts.get("problem") == MASKED_FOURIER or (is_whole and _has_both(file))
    if is_measurement:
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


def _has_both(file: ArrayFile) -> bool:
    return file.has("masks") and (file.has("intensities") or file.has("entry_1"))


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
