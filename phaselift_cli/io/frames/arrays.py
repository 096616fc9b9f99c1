"""A measurement without a camera: named arrays in one HDF5, NPZ or MAT file."""

import math

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Instrument, Shape
from phaselift_cli.instruments.measurement import Measurement, naming
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.limits import check_memory, check_stack_shape, format_shape
from phaselift_cli.io.readers.base import StoredArray
from phaselift_cli.io.readers.locations import expand, open_file

DATA_RANGE, MASK_RANGE = 1e40, 1e12  # masks and their squares stay in single precision


class ArraysFile:
    """Reads the headers when it is made, and the values in `load`."""

    def __init__(self, source: DataSource, instrument: Instrument, setup: Setup) -> None:
        assert source.intensities is not None
        location, *others = expand(source.intensities)
        self._file = file = open_file(location.path)
        self.instrument, self.setup, problem = instrument, setup, instrument.name
        if others or location.member:
            raise InputError(f"{file.path}: a {problem} problem is one whole file; name it alone")
        for key, value in source:
            if key != "intensities" and value != DataSource.model_fields[key].default:
                raise InputError(f"{file.path}: data.{key} has no meaning for a {problem} problem")
        self._stored: dict[str, StoredArray] = {}
        self.shapes: dict[str, Shape] = {}
        for name, entry in instrument.entries.items():
            if entry.required or file.has(name):
                self._stored[name] = file.array(name)
                self.shapes[name] = _model_shape(self._stored[name], entry.axes)
        with naming(file.path):
            self.image_shape = instrument.image_shape(self.shapes, setup)

    def load(self) -> Measurement:
        check_memory(str(self._file.path), 32 * sum(map(math.prod, self.shapes.values())))
        arrays = {name: _values(self._stored[name], shape) for name, shape in self.shapes.items()}
        for name, values in arrays.items():
            _check_values(
                self._stored[name].name, values, MASK_RANGE if name == "masks" else DATA_RANGE
            )
        found = {name: self._optional(name) for name in ("truth", "truth_partner")}
        truths = {name: each for name, each in found.items() if each is not None}
        if np.shape(truths.get("truth", ())) != self.image_shape:
            truths.pop("truth", None)
        return Measurement(self.instrument.name, arrays, truths=truths, source=str(self._file.path))

    def _optional(self, name: str) -> np.ndarray | None:
        """Only `evaluate` wants it, so one that is of no use stops nothing."""
        if not self._file.has(name) or len((stored := self._file.array(name)).shape) not in (2, 3):
            return None
        values = _values(stored, _model_shape(stored, len(stored.shape)))
        return values if np.isfinite(values).all() else None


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
