"""The one place where a measurement becomes a problem. The rest of a run knows no model."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Build, Shape
from phaselift_cli.instruments.measurement import naming
from phaselift_cli.io.config.schema import Config, DataSource
from phaselift_cli.io.images import read_image
from phaselift_cli.io.measurements import open_measurement
from phaselift_cli.io.store.results import is_result, read_result
from phaselift_cli.problems.base import Problem
from phaselift_cli.solvers.memory import MemoryPlan

Source = Path | DataSource


@dataclass(frozen=True)
class Sizes:
    image: Shape
    data: Shape
    memory: MemoryPlan


@dataclass(frozen=True)
class Loaded:
    """Holds none of the arrays as they were read, so that those are freed before the solve."""

    problem: Problem
    name: str
    checksum: str
    notes: tuple[str, ...] = ()
    support_checksum: str = ""
    wavelength: float | None = None


def size_problem(source: Source, config: Config, budget: int) -> Sizes:
    """From the files' headers alone, so that no memory is taken."""
    file = open_measurement(source, config.problem, config.optics)
    plan = file.instrument.memory(file.shapes, file.setup, config, budget)
    return Sizes(file.image_shape, next(iter(file.shapes.values())), plan)


def load_problem(source: Source, config: Config, threads: int) -> Loaded:
    file = open_measurement(source, config.problem, config.optics)
    measurement, support = file.load(), _read_support(config.prior.support, file.image_shape)
    with naming(measurement.source):
        problem = file.instrument.problem(measurement, Build(config.precision, threads, support))
    if config.calibration is not None:
        with naming(config.calibration):
            problem.reuse(read_result(config.calibration).fitted)
    if config.start is not None:
        with naming(config.start):
            _begin(problem, config.start, measurement.checksum)
    support_checksum = "" if support is None else hashlib.sha256(support.tobytes()).hexdigest()
    notes = (*measurement.notes, *problem.notes)
    wavelength = measurement.setup["wavelength"] if measurement.setup.has("wavelength") else None
    return Loaded(
        problem, measurement.problem, measurement.checksum, notes, support_checksum, wavelength
    )


def _begin(problem: Problem, start: Path, checksum: str) -> None:
    """A result of these very data brings its calibration, such as the probe, along."""
    if is_result(start) and (earlier := read_result(start)).checksum == checksum:
        problem.take_up(earlier.image, earlier.fitted)
    else:
        problem.begin_at(read_image(start))


def _read_support(path: Path | None, shape: Shape) -> np.ndarray | None:
    if path is None:
        return None
    support = read_image(path) != 0
    if support.shape != shape:
        raise InputError(
            f"{path}: prior.support has shape {support.shape}, but the image has shape {shape}"
        )
    if not support.any():
        raise InputError(f"{path}: prior.support is zero everywhere; non-zero marks the object")
    return support
