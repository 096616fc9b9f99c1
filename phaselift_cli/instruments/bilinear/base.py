"""What a built-in bilinear problem adds to its operator, so that the commands can use it."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from phaselift_cli.core.arrays import Array, namespace
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Entry, Shapes
from phaselift_cli.instruments.bilinear.arrays import conjugate, constant
from phaselift_cli.problems.operator_problem import OperatorProblem

Arrays = Mapping[str, np.ndarray]


class BilinearProblem(OperatorProblem):
    """Made from a measurement's named arrays and a precision. The first entry holds the data."""

    runs_on_devices = True
    entries: ClassVar[Mapping[str, Entry]]
    measurements: float  # independent real ones
    freedom: float  # real unknowns, if the unknowns are real

    @classmethod
    @abstractmethod
    def image_shape(cls, shapes: Shapes) -> tuple[int, ...]:
        """Refuses shapes that do not fit together."""

    @abstractmethod
    def predict(self, answer: Sequence[np.ndarray]) -> np.ndarray:
        """The data of an image and its partner, as the operator gives them."""

    @property
    def redundancy(self) -> float:
        return self.measurements / (self.freedom * (1 if self.is_real else 2))

    def fourier_weights(self, level: np.ndarray) -> np.ndarray:
        """Weights that even out `level`, for complex data whose shape it broadcasts to."""
        floor = float(np.median(level)) or float(level.mean())
        weights = np.broadcast_to((floor / (level + floor))[..., None], (*self._shape, 2))
        return weights.astype(self.data.dtype).ravel()


class Subspace:
    """The signals that vanish outside a support, or the span of a basis, or all."""

    def __init__(self, arrays: Arrays, name: str, shape: tuple[int, ...], precision: str) -> None:
        support, basis = arrays.get(f"{name}_support"), arrays.get(f"{name}_basis")
        self.support = np.ones(shape, bool) if support is None else support != 0
        self.basis, self.dimension = None, int(self.support.sum())
        if basis is not None:
            rows = (basis * self.support).reshape(len(basis), -1)
            _, values, rows = np.linalg.svd(rows, full_matrices=False)
            self.basis = working(rows[values > 1e-7 * values[0]], precision)
            self.dimension = len(self.basis)
        if not self.dimension:
            raise InputError(f"{name}_support or {name}_basis leaves only the zero {name}")

    def project(self, signal: Array) -> Array:
        if self.basis is None:
            return signal * constant(self.support, signal)
        reshape, basis = namespace(signal).reshape, constant(self.basis, signal)
        return reshape(conjugate(basis @ conjugate(reshape(signal, (-1,)))) @ basis, signal.shape)


def working(values: np.ndarray, precision: str) -> np.ndarray:
    """Constants in the solver's precision, so that they do not widen its arrays."""
    least = np.float32 if precision == "single" else np.float64
    return values.astype(np.result_type(least, np.complex64) if np.iscomplexobj(values) else least)


def common_shape(shapes: Shapes, *names: str) -> tuple[int, ...] | None:
    """The rows and columns that those of the named arrays that exist must share."""
    found = {name: shapes[name][-2:] for name in names if name in shapes}
    if len(set(found.values())) > 1:
        listing = ", ".join(f"{name} {shape}" for name, shape in found.items())
        raise InputError(f"rows and columns must agree, but differ: {listing}")
    return next(iter(found.values()), None)


def check_frames(shapes: Shapes, data: str, *inner_shapes: tuple[int, ...]) -> None:
    frames, masks = shapes[data], shapes.get("masks", (1,))
    if frames[0] != masks[0]:
        found = f"masks {masks}" if "masks" in shapes else "no masks"
        raise InputError(f"expected one mask for each frame: {data} {frames}, {found}")
    for shape in inner_shapes:
        if shape[0] > frames[1] or shape[1] > frames[2]:
            raise InputError(f"an unknown of shape {shape} is larger than the frames {frames[1:]}")


def independent_values(frames: tuple[int, ...], reach: Sequence[int], arrays: Arrays) -> int:
    """Real numbers in frames of which at most `reach` rows and columns can be non-zero."""
    is_complex = any(map(np.iscomplexobj, arrays.values()))
    lit = sum(mask.any() for mask in arrays["masks"]) if "masks" in arrays else 1
    return int(lit * np.prod(np.minimum(frames[1:], reach))) * (2 if is_complex else 1)
