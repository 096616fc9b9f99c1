"""Thresholding of singular values by warm-started block steps.

The block holds the iterate's vectors and a probe for one more. A step decomposes the tensor on
the right vectors and on what its adjoint makes of the left ones. Without `delta` there is one
step for each outer iteration, so the two converge together.
"""

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.solvers.lifted.lifting import Argument
from phaselift_cli.solvers.lifted.thresholding.base import Accuracy, Thresholding
from phaselift_cli.solvers.lifted.thresholding.subspace import Ritz, orthonormal, singular_triplets
from phaselift_cli.solvers.settings import Settings

MAX_STEPS = 2000


class TwoSidedBlockThresholding(Thresholding):
    kept = ("probe",)

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.probe: list[np.ndarray] | None = None  # a left and a right vector

    def shrink(self, argument: Argument, level: float, start: Factors) -> Factors:
        if self.settings.delta is not None:
            return self._converged(argument, level, start)
        left, right = start.sides
        if start.rank < self.max_rank:
            probe = self.probe or [self.random(1, space) for space in argument.lifting.spaces]
            left, right = np.concatenate([left, probe[0]]), np.concatenate([right, probe[1]])
        basis = orthonormal(np.concatenate([right, argument.apply(left, 1)]))
        triplets = singular_triplets(argument, basis)
        result = self.lowered(triplets.values, triplets.sides, level)
        following = [side[result.rank : result.rank + 1].copy() for side in triplets.sides]
        self.probe = following if len(following[0]) else None
        return result

    def _converged(self, argument: Argument, level: float, start: Factors) -> Factors:
        """Steps until the wanted triplets, and the first unwanted one, are accurate to `delta`."""
        # All rows are followed: the start may be invariant and yet not the top.
        space, count = argument.lifting.spaces[1], start.rank + self.max_rank
        accuracy = Accuracy.of(self.settings.delta, space.dtype, level)
        # A repeated value needs as many random vectors as it has directions.
        block = np.concatenate([start.right, self.random(self.max_rank, space)])
        for step in range(MAX_STEPS):
            self.restarts = step
            triplets = singular_triplets(argument, orthonormal(block))
            values, sides = triplets.values[: count + 1], [s[: count + 1] for s in triplets.sides]
            ritz = Ritz(values, sides, argument.apply(sides[0], 1))
            if accuracy.is_enough(values, ritz.residuals(), level, count) and step:
                break
            block = np.concatenate([triplets.right[: 2 * count + 4], ritz.products])
        return self.lowered(values, sides, level)
