"""The one place where a measurement becomes a problem. The rest of a run knows no model."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.advice import Adviser, adviser_of
from phaselift_cli.instruments.base import Build, Shape, measurement_checksum
from phaselift_cli.instruments.measurement import naming
from phaselift_cli.io.config.schema import Config, DataSource
from phaselift_cli.io.images import read_image
from phaselift_cli.io.measurements import open_measurement
from phaselift_cli.io.store.results import is_result, read_result
from phaselift_cli.problems.base import Problem
from phaselift_cli.solvers.memory import MemoryPlan
from phaselift_cli.solvers.plan import Plan

Source = Path | DataSource


@dataclass(frozen=True)
class Sizes:
    image: Shape
    data: Shape
    memory: MemoryPlan
    problem: str


@dataclass(frozen=True)
class Loaded:
    """Holds none of the arrays as they were read, so that those are freed before the solve."""

    problem: Problem
    plan: type[Plan]
    name: str
    checksum: str
    notes: tuple[str, ...] = ()
    support_checksum: str = ""
    wavelength: float | None = None
    adviser: Adviser | None = None


def size_problem(source: Source, config: Config, budget: int) -> Sizes:
    """From the files' headers alone, so that no memory is taken."""
    file = open_measurement(source, config.problem, config.optics)
    if config.slices not in ("auto", 1) and "thickness" not in file.instrument.takes:
        raise InputError(f"slices: a {file.instrument.name} problem has none")
    plan = file.instrument.memory(file.shapes, file.setup, config, budget)
    return Sizes(file.image_shape, next(iter(file.shapes.values())), plan, file.instrument.name)


def load_problem(source: Source, config: Config, threads: int) -> Loaded:
    file = open_measurement(source, config.problem, config.optics)
    measurement = file.load()
    support = _read_support(config.prior.support, file.image_shape, file.instrument.cuts_field)
    checksum = measurement_checksum(measurement)
    plan = file.instrument.plan_for(measurement.setup)
    with naming(measurement.source):
        problem = file.instrument.problem(measurement, Build(config.precision, threads, support))
    problem.empty_frames = measurement.empty_frames
    if config.calibration is not None:
        with naming(config.calibration):
            problem = problem.reuse(read_result(config.calibration).fitted)
    if config.start is not None:
        with naming(config.start):
            problem = _begin(problem, config.start, checksum)
    support_checksum = "" if support is None else hashlib.sha256(support.tobytes()).hexdigest()
    notes = (*measurement.notes, *problem.notes)
    wavelength = measurement.setup["wavelength"] if measurement.setup.has("wavelength") else None
    name, adviser = measurement.problem, adviser_of(measurement)
    return Loaded(problem, plan, name, checksum, notes, support_checksum, wavelength, adviser)


def _begin(problem: Problem, start: Path, checksum: str) -> Problem:
    """A result of these very data brings its calibration, such as the probe, along."""
    if is_result(start) and (earlier := read_result(start)).checksum == checksum:
        return problem.take_up(earlier.image, earlier.fitted)
    return problem.begin_at(read_image(start))


def _read_support(path: Path | None, shape: Shape, may_be_cut: bool) -> np.ndarray | None:
    if path is None:
        return None
    support = read_image(path) != 0
    if np.greater(support.shape, shape).any() if may_be_cut else support.shape != shape:
        raise InputError(
            f"{path}: prior.support has shape {support.shape}, but the image has shape {shape}"
        )
    if not support.any():
        raise InputError(f"{path}: prior.support is zero everywhere; non-zero marks the object")
    return support
