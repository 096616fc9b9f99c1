"""What a solver needs to know about a forward model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from phaselift_cli.core.factors import gram
from phaselift_cli.core.layout import Layout
from phaselift_cli.core.pointwise import Pointwise, Weights, inner, weighted_square


@dataclass(frozen=True)
class Unknown:
    shape: tuple[int, ...]
    dtype: type  # a real type for a real signal
    smooth: bool = True  # False if neighbouring entries are unrelated: it then takes the L2 norm


class Problem(ABC):
    """A linear map A from tensors to data, given by its action on factors.

    With one unknown the tensor is u u* and the problem quadratic. With two it is u w* and the
    problem bilinear. Data are flat and real; complex data count as pairs of real numbers.
    A problem picks units in which its numbers are near one, and states them in the two scales.
    """

    unknowns: tuple[Unknown, ...]
    data: np.ndarray  # zero where a measurement is not used
    data_scale = 1.0  # the user's data are this times `data`
    tensor_scale = 1.0  # the user's tensor is this times the solver's
    layout: Layout | None = None  # of the data, if it depends on the machine
    pointwise = Pointwise()
    threads = 1

    @property
    @abstractmethod
    def passes(self) -> int:
        """Forward and adjoint applications to one vector so far."""

    @abstractmethod
    def lift(self, signals: Sequence[np.ndarray], weight: float, out: np.ndarray) -> None:
        """Adds weight · A(u w*) to `out`, for `signals` (u,) or (u, w)."""

    @abstractmethod
    def adjoint(self, dual: np.ndarray, signal: np.ndarray, side: int = 0) -> np.ndarray:
        """The tensor A* dual times `signal`. For side 1, that tensor's adjoint times `signal`."""

    def energies(self, dual: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """For one unknown: the matrix of ⟨one signal, A* dual times another⟩."""
        products = np.stack([self.adjoint(dual, signal).ravel() for signal in signals])
        return gram(signals.reshape(products.shape), products)

    @abstractmethod
    def squared_norm_bound(self) -> float:
        """An upper bound on ‖A‖², for the Frobenius norm and unweighted data."""

    @property
    @abstractmethod
    def redundancy(self) -> float:
        """Independent real measurements for each real unknown."""

    @property
    def is_real(self) -> bool:
        return np.dtype(self.unknowns[0].dtype).kind == "f"

    def make_real(self) -> None:
        """Restricts the unknowns to real signals. Call it before anything else."""
        self.unknowns = tuple(Unknown(each.shape, self.data.dtype.type) for each in self.unknowns)

    def weights(self, weighted: bool) -> np.ndarray:
        """The data weights K: zero where a measurement is not used. All ones if not `weighted`."""
        return np.ones_like(self.data)

    def spectral_data(self, weights: Weights, out: np.ndarray) -> None:
        """Data whose adjoint has a leading vector near the solution."""
        np.multiply(weights[:], self.data, out=out)

    def fitting_value(self, unit: np.ndarray, weights: Weights) -> float:
        """The size of the solution, judged from the data `unit` of a unit tensor near it."""
        return (weighted_square(weights, self.data) / weighted_square(weights, unit)) ** 0.5

    def answer(self, signals: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The image, and its partner if there is one, for the factors of a tensor of rank one."""
        return list(signals)

    @cached_property
    def data_norm(self) -> float:
        return inner(self.data, self.data) ** 0.5
