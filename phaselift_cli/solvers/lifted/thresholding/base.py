"""What every thresholding method does."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from phaselift_cli.core.factors import Factors, random_block
from phaselift_cli.core.spaces import Space
from phaselift_cli.core.state import Names, Stateful
from phaselift_cli.solvers.lifted.lifting import Argument
from phaselift_cli.solvers.settings import Settings

DEFAULT_DELTA = {4: 1e-5, 8: 1e-10}  # by the bytes of a real number
ROUNDING = 16


class Thresholding(Stateful, ABC):
    """Lowers the positive eigenvalues (one side) or the singular values (two sides) by a level."""

    kept: Names = ("draws",)

    def __init__(self, settings: Settings) -> None:
        self.settings = settings.thresholding
        self.max_rank, self.seed = settings.solver.max_rank, settings.solver.seed
        self.restarts = 0  # of the last call
        self.draws = 0

    @abstractmethod
    def shrink(self, argument: Argument, level: float, start: Factors) -> Factors:
        """At most `max_rank` orthonormal factors. `start` is the last iterate, to begin from."""

    def lowered(self, values: np.ndarray, sides: Sequence[np.ndarray], level: float) -> Factors:
        """What a decomposition with descending values leaves above the level."""
        rank = min(int(np.sum(values > level)), self.max_rank)
        kept = tuple(side[:rank].copy() for side in sides)
        return Factors(values[:rank].astype(float) - level, kept)

    def random(self, count: int, space: Space) -> np.ndarray:
        self.draws += 1
        rng = np.random.default_rng([self.seed, self.draws])
        return random_block(rng, count, space.size, space.dtype)


@dataclass
class Accuracy:
    """A wanted Ritz pair has converged if its residual is at most `delta` times the top value."""

    delta: float
    eps: float
    top: float
    norm: float = 0.0  # with the negative values, which set the level of rounding

    @classmethod
    def of(cls, delta: float | None, dtype: np.dtype, level: float) -> "Accuracy":
        numbers = np.finfo(dtype)
        return cls(delta or DEFAULT_DELTA[numbers.dtype.itemsize], float(numbers.eps), level)

    def converged(self, values: np.ndarray, residuals: np.ndarray, level: float) -> np.ndarray:
        """For each pair, in descending order. One under `level` need only be shown to be so."""
        if not np.isfinite(residuals).all():
            raise np.linalg.LinAlgError("the tensor is not finite")
        self.top = max(self.top, float(values[0]))
        self.norm = max(self.norm, float(np.abs(values).max()))
        limit = max(self.delta * self.top, ROUNDING * self.eps * self.norm)
        return residuals <= np.maximum(limit, self.delta**0.5 * (level - values))

    def is_enough(
        self, values: np.ndarray, residuals: np.ndarray, level: float, max_rank: int
    ) -> bool:
        """Whether the wanted pairs have converged, and the next one is shown to be unwanted."""
        rank = min(int(np.sum(values > level)), max_rank)
        bar = float(values[rank - 1]) if rank == max_rank else level
        return bool(self.converged(values, residuals, bar)[: rank + 1].all())
