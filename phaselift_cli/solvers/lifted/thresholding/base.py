"""What every thresholding method does."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from phaselift_cli.core.factors import Factors, random_block
from phaselift_cli.core.spaces import Space
from phaselift_cli.core.state import Names, Stateful
from phaselift_cli.solvers.lifted.lifting import Argument
from phaselift_cli.solvers.settings import Settings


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
