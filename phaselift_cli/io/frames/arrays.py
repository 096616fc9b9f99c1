"""A measurement without a camera: named arrays in one HDF5, NPZ or MAT file."""

import math

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Instrument, Shape
from phaselift_cli.instruments.measurement import Measurement, naming
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import AS_STORED, DataSource
from phaselift_cli.io.limits import check_memory, check_range, check_stack_shape, format_shape
from phaselift_cli.io.readers.base import StoredArray, finite, squeezed
from phaselift_cli.io.readers.kinds import open_file
from phaselift_cli.io.readers.locations import expand
from phaselift_cli.io.store.measurement_file import is_own_file

DECADES, MASK_DECADES = 40, 12  # masks and their squares stay in single precision


class ArraysFile:
    """Reads the headers when it is made, and the values in `load`."""

    def __init__(self, source: DataSource, instrument: Instrument, setup: Setup) -> None:
        assert source.intensities is not None
        location, *others = expand(source.intensities)
        self._file = file = open_file(location.path)
        self.instrument, self.setup, problem = instrument, setup, instrument.name
        if others or location.member:
            raise InputError(f"{file.path}: a {problem} problem is one whole file; name it alone")
        stated = source.model_dump(exclude={"intensities"}, exclude_defaults=True)
        for key in (key for key, value in stated.items() if AS_STORED.get(key) != value):
            raise InputError(f"{file.path}: data.{key} has no meaning for a {problem} problem")
        self._stored: dict[str, StoredArray] = {}
        self.shapes: dict[str, Shape] = {}
        self._is_last: dict[str, bool] = {}
        for name, entry in instrument.entries.items():
            if entry.required or file.has(name):
                stored = self._stored[name] = file.array(name)
                may_guess = entry.by_frame and not is_own_file(file)
                self._is_last[name] = _has_frames_last(stored, may_guess)
                self.shapes[name] = _model_shape(stored, entry.axes, self._is_last[name])
        with naming(file.path):
            self.image_shape = instrument.image_shape(self.shapes, setup)

    def load(self) -> Measurement:
        check_memory(str(self._file.path), 32 * sum(map(math.prod, self.shapes.values())))
        arrays = {
            name: _values(self._stored[name], shape, self._is_last[name])
            for name, shape in self.shapes.items()
        }
        for name, values in arrays.items():
            label = self._stored[name].name
            if not (peak := float(np.abs(finite(values, label)).max())):
                raise InputError(f"{label}: is zero everywhere")
            check_range(f"{label}: reaches", peak, MASK_DECADES if name == "masks" else DECADES)
        found = {name: self._optional(name) for name in ("truth", "truth_partner")}
        truths = {name: each for name, each in found.items() if each is not None}
        if np.shape(truths.get("truth", ())) != self.image_shape:
            truths.pop("truth", None)
        notes = tuple(
            f"{stored.name}: took the shortest axis for the frames"
            for name, stored in self._stored.items()
            if self._is_last[name] != _has_frames_last(stored)
        )
        source = str(self._file.path)
        return Measurement(self.instrument.name, arrays, truths=truths, source=source, notes=notes)

    def _optional(self, name: str) -> np.ndarray | None:
        """Only `evaluate` wants it, so one that is of no use stops nothing."""
        if not self._file.has(name) or len((stored := self._file.array(name)).shape) not in (2, 3):
            return None
        is_last = _has_frames_last(stored)
        values = _values(stored, _model_shape(stored, len(stored.shape), is_last), is_last)
        return values if np.isfinite(values).all() else None


def _has_frames_last(stored: StoredArray, may_guess: bool = False) -> bool:
    """MATLAB users put them there, and scanners' tools often put the coils there."""
    if len(shape := squeezed(stored.shape, 3)) != 3:
        return False
    if may_guess and shape[2] > 1 and 3 * shape[2] <= min(shape[:2]):
        return True
    is_first = may_guess and 3 * shape[0] <= min(shape[1:]) and shape[0] > 1
    return stored.origin == "matlab" and not is_first


def _model_shape(stored: StoredArray, axes: int, is_last: bool) -> Shape:
    shape = squeezed(stored.shape, 3)
    if is_last:
        shape = (shape[2], *shape[:2])
    stack = (1, *shape) if len(shape) == 2 else shape
    if len(stack) != 3 or (axes == 2 and stack[0] != 1):
        expected = "(frames, rows, columns)" if axes == 3 else "(rows, columns)"
        cure = ", so save one slice to a file" * (len(shape) == 4)
        raise InputError(
            f"{stored.name}: has shape {format_shape(shape)}; expected {expected}{cure}"
        )
    check_stack_shape(stored.name, stack)
    stored.check_size()
    return stack[-axes:]


def _values(stored: StoredArray, shape: Shape, is_last: bool) -> np.ndarray:
    values = stored.read().reshape(squeezed(stored.shape, 3))
    if is_last:
        values = np.moveaxis(values, 2, 0)
    is_complex = np.iscomplexobj(values) and values.imag.any()
    with np.errstate(all="ignore"):
        wide = values.astype(complex) if is_complex else values.real.astype(float)
    return np.ascontiguousarray(wide).reshape(shape)
