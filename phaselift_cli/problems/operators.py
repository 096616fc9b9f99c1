"""Forward models as their authors think of them: a map and its adjoints, on shaped arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from phaselift_cli.core.arrays import Array, Put, to_host
from phaselift_cli.errors import InputError

Shape = tuple[int, ...]


class Operator(ABC):
    """What quadratic and bilinear operators share. Names with an underscore are not public."""

    real: bool = False  # whether the unknowns are real
    norm_bound: float | None = None  # on the lifted operator, for tensors in the Frobenius norm

    @abstractmethod
    def _shapes(self) -> Sequence[Shape]: ...

    @abstractmethod
    def _lifted(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """The data of the tensor u u* or u w*."""

    @abstractmethod
    def _action(self, y: np.ndarray, vector: np.ndarray, side: int) -> np.ndarray:
        """The tensor A* y (side 0), or its adjoint (side 1), times a vector."""

    def _random(self, rng: np.random.Generator) -> list[np.ndarray]:
        return [gaussian(rng, shape, self.real) for shape in self._shapes()]


class QuadraticOperator(Operator):
    """Data Q(u) that depend linearly on u u*, such as |T u|² for a linear T."""

    shape: Shape

    @abstractmethod
    def forward(self, u: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def adjoint(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        """M u, for the Hermitian M with u* M u = Re⟨y, Q(u)⟩. For |T u|² it is T* (y · T u)."""

    def _shapes(self) -> Sequence[Shape]:
        return (self.shape,)

    def _lifted(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        return self.forward(factors[0])

    def _action(self, y: np.ndarray, vector: np.ndarray, side: int) -> np.ndarray:
        return self.adjoint(y, vector)


class BilinearOperator(Operator):
    """Data B(u, v) that depend linearly on u and linearly on v."""

    shapes: tuple[Shape, Shape]

    @abstractmethod
    def forward(self, u: np.ndarray, v: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def adjoint_u(self, y: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The adjoint of u ↦ B(u, v), applied to y."""

    @abstractmethod
    def adjoint_v(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The adjoint of v ↦ B(u, v), applied to y."""

    def _shapes(self) -> Sequence[Shape]:
        return self.shapes

    def _lifted(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        return self.forward(factors[0], factors[1].conj())

    def _action(self, y: np.ndarray, vector: np.ndarray, side: int) -> np.ndarray:
        return np.conj(self.adjoint_v(y, vector)) if side else self.adjoint_u(y, vector.conj())


class OnDevice(BilinearOperator):
    """One that is written against the array API, for a solver on the host."""

    def __init__(self, operator: BilinearOperator, put: Put) -> None:
        self._operator, self._put = operator, put
        self.shapes, self.real, self.norm_bound = (
            operator.shapes,
            operator.real,
            operator.norm_bound,
        )

    def _there(self, method: Callable[..., Array], *arrays: np.ndarray) -> np.ndarray:
        kind = np.result_type(*arrays, np.complex64)
        return to_host(method(*(self._put(each.astype(kind, copy=False)) for each in arrays)))

    def forward(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return self._there(self._operator.forward, u, v)

    def adjoint_u(self, y: np.ndarray, v: np.ndarray) -> np.ndarray:
        return self._there(self._operator.adjoint_u, y, v)

    def adjoint_v(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._there(self._operator.adjoint_v, y, u)


class LinearOperator(ABC):
    """A linear map T, of which the intensities |T u|² are measured."""

    shape: Shape

    @abstractmethod
    def forward(self, u: np.ndarray) -> np.ndarray:
        """The field T u."""

    @abstractmethod
    def adjoint(self, y: np.ndarray) -> np.ndarray:
        """T* y."""


def gaussian(rng: np.random.Generator, shape: Shape, real: bool) -> np.ndarray:
    """Independent entries of variance one."""
    values = rng.standard_normal(shape)
    return values if real else (values + 1j * rng.standard_normal(shape)) * 0.5**0.5


def check_adjoints(
    operator: Operator | LinearOperator, *, tolerance: float = 1e-5, seed: int = 0
) -> float:
    """Tests an operator on random arrays, and gives the largest relative mismatch.

    Raises InputError, naming the method at fault, if one is above `tolerance`.
    """
    if not isinstance(operator, LinearOperator | QuadraticOperator | BilinearOperator):
        raise InputError(
            "the operator must be a QuadraticOperator or a BilinearOperator, or a LinearOperator"
        )
    rng = np.random.default_rng(seed)
    first, second = _random_unknowns(operator, rng), _random_unknowns(operator, rng)
    if isinstance(operator, LinearOperator):
        mismatches = _linear_mismatches(operator, first[0], second[0], rng)
    elif isinstance(operator, QuadraticOperator):
        mismatches = _quadratic_mismatches(operator, first[0], second[0], rng)
    else:
        mismatches = _bilinear_mismatches(operator, first, second, rng)
    for fault, mismatch in mismatches.items():
        if not mismatch <= tolerance:
            raise InputError(f"{fault}: the relative mismatch is {mismatch:.1e}")
    return max(mismatches.values())


def _random_unknowns(
    operator: Operator | LinearOperator, rng: np.random.Generator
) -> list[np.ndarray]:
    is_pair = isinstance(operator, BilinearOperator)
    try:
        if isinstance(operator, LinearOperator):
            shapes, real = [operator.shape], False
        else:
            shapes, real = list(operator._shapes()), operator.real
        unknowns = [gaussian(rng, shape, real) for shape in shapes]
        if len(shapes) == 1 + is_pair and all(map(len, shapes)) and all(x.size for x in unknowns):
            return unknowns
    except (AttributeError, TypeError, ValueError):
        pass
    wanted = "`shapes`, such as ((32, 32), (5, 5))" if is_pair else "`shape`, such as (32, 32)"
    raise InputError(f"the operator needs an attribute {wanted}")


def _linear_mismatches(
    operator: LinearOperator, u: np.ndarray, other: np.ndarray, rng: np.random.Generator
) -> dict[str, float]:
    factor, forward = 1.2 + 1.6j, operator.forward
    field = np.asarray(forward(u))
    y = gaussian(rng, field.shape, False)
    return {
        "forward is not linear": _gap(forward(u + factor * other), field + factor * forward(other)),
        "adjoint does not match forward": _adjoint_gap("adjoint", y, field, operator.adjoint(y), u),
    }


def _quadratic_mismatches(
    operator: QuadraticOperator, u: np.ndarray, other: np.ndarray, rng: np.random.Generator
) -> dict[str, float]:
    factor, forward = -2.0 if operator.real else 1.2 + 1.6j, operator.forward
    data, plus, minus = (np.asarray(forward(each)) for each in (u, u + other, u - other))
    y = gaussian(rng, data.shape, np.isrealobj(data))
    return {
        "forward is not linear in u u*": max(
            _gap(forward(factor * u), 4 * data), _gap(plus + minus, 2 * (data + forward(other)))
        ),
        "adjoint does not match forward": _adjoint_gap(
            "adjoint", y, (plus - minus) / 4, operator.adjoint(y, u), other
        ),
    }


def _bilinear_mismatches(
    operator: BilinearOperator,
    first: list[np.ndarray],
    second: list[np.ndarray],
    rng: np.random.Generator,
) -> dict[str, float]:
    factor, forward = -2.0 if operator.real else 1.2 + 1.6j, operator.forward
    (u, v), (other_u, other_v) = first, second
    data = np.asarray(forward(u, v))
    y = gaussian(rng, data.shape, np.isrealobj(data))
    along_u, along_v = np.asarray(forward(other_u, v)), np.asarray(forward(u, other_v))
    return {
        "forward is not linear in u": _gap(
            forward(u + factor * other_u, v), data + factor * along_u
        ),
        "forward is not linear in v": _gap(
            forward(u, v + factor * other_v), data + factor * along_v
        ),
        "adjoint_u does not match forward": _adjoint_gap(
            "adjoint_u", y, along_u, operator.adjoint_u(y, v), other_u
        ),
        "adjoint_v does not match forward": _adjoint_gap(
            "adjoint_v", y, along_v, operator.adjoint_v(y, u), other_v
        ),
    }


def _gap(found: np.ndarray, expected: np.ndarray) -> float:
    if not 0 < (size := np.linalg.norm(expected)) < np.inf:
        raise InputError("forward gives only zeros, or values that are not finite")
    return float(np.linalg.norm(found - expected) / size)


def _adjoint_gap(
    name: str, y: np.ndarray, pushed: np.ndarray, back_projected: np.ndarray, x: np.ndarray
) -> float:
    """Of Re⟨y, L x⟩ = Re⟨L* y, x⟩, over the typical size of either side, which is ‖L x‖."""
    if np.shape(back_projected) != x.shape:
        raise InputError(
            f"{name} gives shape {np.shape(back_projected)}, but the unknown has {x.shape}"
        )
    return float(
        abs((np.vdot(y, pushed) - np.vdot(back_projected, x)).real) / np.linalg.norm(pushed)
    )
