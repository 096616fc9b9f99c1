"""The measurement of a bilinear problem: named arrays in one HDF5, NPZ or MAT file."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.bilinear import PROBLEMS
from phaselift_cli.instruments.bilinear.base import BilinearProblem
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.sources import as_source
from phaselift_cli.io.limits import check_memory, check_stack_shape, format_shape
from phaselift_cli.io.readers.base import ArrayFile, StoredArray
from phaselift_cli.io.readers.locations import expand, open_file
from phaselift_cli.io.store.measurement_file import (
    MASKED_FOURIER,
    checksum_of,
    is_own_file,
    problem_in,
)

Shape = tuple[int, ...]
DATA_RANGE, MASK_RANGE = 1e40, 1e12  # masks and their squares stay in single precision


@dataclass(frozen=True, eq=False)
class BilinearMeasurement:
    path: Path
    problem: str
    arrays: dict[str, np.ndarray]  # the data come first
    truth: np.ndarray | None = None
    truth_partner: np.ndarray | None = None

    @cached_property
    def checksum(self) -> str:
        return checksum_of(*map(self.arrays.get, PROBLEMS[self.problem].entries))

    def model(self, precision: str) -> BilinearProblem:
        with _naming(self.path):
            return PROBLEMS[self.problem](self.arrays, precision)


class BilinearFile:
    """Reads the headers when it is made, and the values in `load`."""

    def __init__(self, file: ArrayFile, problem: str) -> None:
        self._file, self.problem = file, problem
        self._stored: dict[str, StoredArray] = {}
        self.shapes: dict[str, Shape] = {}
        for name, entry in PROBLEMS[problem].entries.items():
            if entry.required or file.has(name):
                self._stored[name] = file.array(name)
                self.shapes[name] = _model_shape(self._stored[name], entry.axes)
        with _naming(file.path):
            self.image_shape = PROBLEMS[problem].image_shape(self.shapes)

    def load(self) -> BilinearMeasurement:
        check_memory(str(self._file.path), 32 * sum(map(math.prod, self.shapes.values())))
        arrays = {name: _values(self._stored[name], shape) for name, shape in self.shapes.items()}
        for name, values in arrays.items():
            _check_values(
                self._stored[name].name, values, MASK_RANGE if name == "masks" else DATA_RANGE
            )
        truth = self._optional("truth")
        truth = truth if truth is not None and truth.shape == self.image_shape else None
        partner = self._optional("truth_partner")
        return BilinearMeasurement(self._file.path, self.problem, arrays, truth, partner)

    def _optional(self, name: str) -> np.ndarray | None:
        """Only `evaluate` wants it, so one that is of no use stops nothing."""
        if not self._file.has(name) or len((stored := self._file.array(name)).shape) not in (2, 3):
            return None
        values = _values(stored, _model_shape(stored, len(stored.shape)))
        return values if np.isfinite(values).all() else None


def find_bilinear(source: Path | DataSource) -> BilinearFile | None:
    """None for masked Fourier data. The attribute `problem` tells, or else the data's name."""
    source = as_source(source)
    if source.intensities is None:
        return None
    location, *others = expand(source.intensities)
    file = open_file(location.path)
    is_own_file(file)
    problem = problem_in(file)
    if problem == MASKED_FOURIER:
        if location.member or file.has("intensities"):
            return None
        named = [name for name, kind in PROBLEMS.items() if file.has(next(iter(kind.entries)))]
        if len(named) != 1 or source.masks:
            return None
        problem = named[0]
    if problem not in PROBLEMS:
        known = ", ".join([MASKED_FOURIER, *PROBLEMS])
        raise InputError(f"{file.path}: holds the problem {problem!r}; this tfpr knows {known}")
    if others or location.member:
        raise InputError(f"{file.path}: a {problem} problem is one whole file; name it alone")
    for key, value in source:
        if key != "intensities" and value != DataSource.model_fields[key].default:
            raise InputError(f"{file.path}: data.{key} has no meaning for a {problem} problem")
    return BilinearFile(file, problem)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _model_shape(stored: StoredArray, axes: int) -> Shape:
    shape = stored.shape
    if len(shape) == 3 and stored.origin == "matlab":  # MATLAB users put the frames last
        shape = (shape[2], *shape[:2])
    stack = (1, *shape) if len(shape) == 2 else shape
    if len(stack) != 3 or (axes == 2 and stack[0] != 1):
        expected = "(frames, rows, columns)" if axes == 3 else "(rows, columns)"
        raise InputError(f"{stored.name}: has shape {format_shape(shape)}; expected {expected}")
    check_stack_shape(stored.name, stack)
    stored.check_size()
    return stack[-axes:]


def _values(stored: StoredArray, shape: Shape) -> np.ndarray:
    values = stored.read()
    if values.ndim == 3 and stored.origin == "matlab":
        values = np.moveaxis(values, 2, 0)
    is_complex = np.iscomplexobj(values) and values.imag.any()
    with np.errstate(all="ignore"):
        wide = values.astype(complex) if is_complex else values.real.astype(float)
    return np.ascontiguousarray(wide).reshape(shape)


def _check_values(name: str, values: np.ndarray, limit: float) -> None:
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise InputError(f"{name}: {bad:,} values are NaN or infinite")
    if not (peak := float(np.abs(values).max())):
        raise InputError(f"{name}: is zero everywhere")
    if not 1 / limit < peak < limit:
        raise InputError(
            f"{name}: reaches {peak:.3g}, outside the limits of {1 / limit:.0e} to {limit:.0e}"
        )
