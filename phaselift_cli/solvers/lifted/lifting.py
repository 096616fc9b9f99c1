"""A problem's lifted operator in Euclidean coordinates, and the tensors that get thresholded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.core.spaces import (
    DiagonalSpace,
    ReweightedSpace,
    Space,
    SpectralSpace,
    sobolev_spectrum,
)
from phaselift_cli.core.state import Stateful
from phaselift_cli.problems.base import Problem
from phaselift_cli.solvers.settings import SpaceSettings

L2 = SpaceSettings(kind="l2")


def spaces_for(problem: Problem, settings: SpaceSettings) -> list[Space]:
    return [
        DiagonalSpace(unknown.shape, unknown.dtype)
        if settings.kind == "l2" or not unknown.smooth
        else SpectralSpace(
            unknown.dtype, sobolev_spectrum(unknown.shape, settings.mu), problem.threads
        )
        for unknown in problem.unknowns
    ]


def leading_signals(problem: Problem, tensor: Factors, scale: float = 1.0) -> list[np.ndarray]:
    """The best approximation of rank one to `scale` times a tensor with orthonormal signals."""
    size = float(tensor.values[0] * scale) ** 0.5 if tensor.rank else 0.0
    pairs = zip(tensor.sides, problem.unknowns, strict=True)
    # Far from one, the squares of a signal would leave the range of single precision.
    factor = size if not size or 1e-12 < size < 1e12 else np.float64(size)
    return [factor * side[:1].sum(axis=0).reshape(unknown.shape) for side, unknown in pairs]


class Lifting(Stateful):
    """The inner products, reweighted or not, are hidden in the coordinates."""

    kept = ("emphasis",)

    def __init__(self, problem: Problem, bases: Sequence[Space]) -> None:
        self.problem, self.bases = problem, bases
        self.emphasis = self.zero()  # the reweighting: directions in `bases`, with strengths

    def zero(self) -> Factors:
        sides = tuple(np.zeros((0, base.size), base.dtype) for base in self.bases)
        return Factors(np.zeros(0), sides)

    @property
    def spaces(self) -> list[ReweightedSpace]:
        pairs = zip(self.bases, self.emphasis.sides, strict=True)
        return [ReweightedSpace(base, side, self.emphasis.values) for base, side in pairs]

    def squared_norm_bound(self) -> float:
        return (
            self.problem.squared_norm_bound()
            * self.spaces[0].squared_norm
            * self.spaces[-1].squared_norm
        )

    def lift(self, factors: Factors, out: np.ndarray) -> None:
        """Stores A W in `out`."""
        out[:] = 0
        for index, value in enumerate(factors.values):
            pairs = zip(self.spaces, factors.sides, strict=True)
            self.problem.lift([space.signal(side[index]) for space, side in pairs], value, out)

    def adjoint(self, dual: np.ndarray, block: np.ndarray, side: int = 0) -> np.ndarray:
        """A* dual (side 0), or its adjoint (side 1), times each row; gives vectors of `side`."""
        spaces = self.spaces
        source, target = (spaces[0], spaces[-1]) if side else (spaces[-1], spaces[0])
        result = np.empty((len(block), target.size), target.dtype)
        for row, vector in zip(result, block, strict=True):
            row[:] = target.backward(self.problem.adjoint(dual, source.signal(vector), side))
        return result

    def images(self, block: np.ndarray) -> np.ndarray:
        """The signals of a quadratic problem's vectors, as a stack."""
        signals = [self.spaces[0].signal(vector) for vector in block]
        return signals[0][None] if len(signals) == 1 else np.stack(signals)

    def energies(self, dual: np.ndarray, block: np.ndarray) -> np.ndarray:
        """The Hermitian tensor A* dual, projected on the rows."""
        energies = self.problem.energies(dual, self.images(block))
        return energies if np.iscomplexobj(block) else energies.real

    def unweighted(self, factors: Factors) -> Factors:
        """The decomposition in the original inner products."""
        if not self.emphasis.rank:
            return factors
        pairs = zip(self.spaces, factors.sides, strict=True)
        return Factors(factors.values, tuple(s.to_base(side) for s, side in pairs)).diagonalised()

    def reweighted(self, plain: Factors) -> Factors:
        """The inverse of `unweighted`."""
        pairs = zip(self.spaces, plain.sides, strict=True)
        return Factors(plain.values, tuple(s.from_base(side) for s, side in pairs)).diagonalised()

    def reweight(self, factors: Factors, strength: float) -> Factors:
        """Makes the tensor's own directions cheaper, starting from the original inner products.

        Returns the same tensor in the new coordinates.
        """
        plain = self.unweighted(factors)
        self.emphasis = Factors(strength * plain.values / plain.values[:1], plain.sides)
        return Factors(plain.values * (1 - self.emphasis.values), plain.sides).diagonalised()

    def signals(self, factors: Factors) -> Factors:
        """The same tensor with flat signals as factors. They are not orthonormal."""
        sides = []
        for space, side in zip(self.spaces, factors.sides, strict=True):
            rows = [space.signal(vector).ravel() for vector in side]
            sides.append(np.array(rows, space.dtype).reshape(side.shape))
        return Factors(factors.values, tuple(sides))

    def coordinates(self, signals: Factors) -> Factors:
        """The inverse of `signals`, with orthonormal factors."""
        sides = []
        for space, side in zip(self.spaces, signals.sides, strict=True):
            rows = [space.coordinates(vector.reshape(space.shape)) for vector in side]
            sides.append(np.array(rows, space.dtype).reshape(side.shape))
        return Factors(signals.values, tuple(sides)).diagonalised()


@dataclass(frozen=True)
class Argument:
    """The tensor `factors` − step · A* dual, known only by its action."""

    lifting: Lifting
    factors: Factors  # need not be orthonormal, and the values may be negative
    dual: np.ndarray
    step: float

    def apply(
        self, block: np.ndarray, side: int = 0, adjoint_y: np.ndarray | None = None
    ) -> np.ndarray:
        """As `Lifting.adjoint`, whose result may be given as `adjoint_y`."""
        if adjoint_y is None:
            adjoint_y = self.lifting.adjoint(self.dual, block, side)
        result = adjoint_y * -float(self.step)
        if self.factors.rank:
            result += self.factors.apply(block, side)
        return result
