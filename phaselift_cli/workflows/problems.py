"""The one place where a measurement becomes a problem. The rest of a run knows no model."""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.io.config.schema import Config, DataSource
from phaselift_cli.io.frames.bilinear import BilinearFile, find_bilinear
from phaselift_cli.io.images import read_image
from phaselift_cli.io.measurements import Shape, load_measurement, measurement_shapes
from phaselift_cli.problems.base import Problem
from phaselift_cli.solvers.memory import MemoryPlan, plan_memory
from phaselift_cli.solvers.operator_memory import plan_operator_memory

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
    checksum: str
    notes: tuple[str, ...] = ()
    support_checksum: str = ""


def size_problem(source: Source, config: Config, budget: int) -> Sizes:
    """From the files' headers alone, so that no memory is taken."""
    if file := find_bilinear(source):
        plan = plan_operator_memory(file.shapes, math.prod(file.image_shape), config, budget)
        return Sizes(file.image_shape, next(iter(file.shapes.values())), plan)
    masks, frames = measurement_shapes(source)
    return Sizes(masks[1:], frames, plan_memory(masks, frames, config, budget))


def load_problem(source: Source, config: Config, threads: int) -> Loaded:
    if file := find_bilinear(source):
        return _load_bilinear(file, config)
    measurement = load_measurement(source)
    support = _read_support(config.prior.support, measurement.masks.shape[1:])
    problem = MaskedFourier(
        measurement.masks,
        measurement.intensities,
        measurement.valid,
        support=support,
        precision=config.precision,
        threads=threads,
    )
    support_checksum = "" if support is None else hashlib.sha256(support.tobytes()).hexdigest()
    return Loaded(problem, measurement.checksum, measurement.notes, support_checksum)


def _load_bilinear(file: BilinearFile, config: Config) -> Loaded:
    if config.prior.support is not None:
        raise InputError(
            f"prior.support belongs to masked Fourier intensities, not to {file.problem}; "
            "the convolution problems take an array image_support in the measurement"
        )
    measurement = file.load()
    return Loaded(measurement.model(config.precision), measurement.checksum)


def _read_support(path: Path | None, shape: Shape) -> np.ndarray | None:
    if path is None:
        return None
    support = read_image(path) != 0
    if support.shape != shape:
        raise InputError(
            f"{path}: prior.support has shape {support.shape}, but the masks have shape {shape}"
        )
    if not support.any():
        raise InputError(f"{path}: prior.support is zero everywhere; non-zero marks the object")
    return support
