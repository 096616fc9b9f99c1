"""Thresholding by the augmented, restarted Lanczos process: `k` vectors, of which `l` are kept.

One Krylov space holds one direction of a repeated value. So the pairs found are locked, and a
process from a random vector looks beside them, until one finds nothing above the level.
"""

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.solvers.lifted.lifting import Argument
from phaselift_cli.solvers.lifted.thresholding.base import Accuracy, Thresholding
from phaselift_cli.solvers.lifted.thresholding.krylov import LanczosProcess

MAX_RESTARTS = 2000  # of one process


class LanczosThresholding(Thresholding):
    def shrink(self, argument: Argument, level: float, start: Factors) -> Factors:
        spaces = argument.lifting.spaces
        accuracy = Accuracy.of(self.settings.delta, spaces[0].dtype, level)
        found, self.restarts = argument.lifting.zero(), 0
        is_warm = self.settings.warm_start and start.rank > 0
        while found.rank < min(space.size for space in spaces):
            process = LanczosProcess(argument, found, self.settings.k, self.random)
            if is_warm:
                process.begin(start.sides[process.source].sum(axis=0))
            else:
                process.begin(self.random(1, spaces[process.source])[0])
            bar = level
            if found.rank >= self.max_rank:  # only a larger value could still change the result
                bar = found.values[self.max_rank - 1] + accuracy.delta * accuracy.top
            values = self._values_above(process, bar, accuracy, is_warm)
            if not (len(values) or is_warm):
                break
            found, is_warm = _merged(found, values, process.ritz_vectors(len(values))), False
        return self.lowered(found.values, found.sides, level)

    def _values_above(
        self, process: LanczosProcess, bar: float, accuracy: Accuracy, is_warm: bool
    ) -> np.ndarray:
        """Restarts until they have converged. If there is none, the first one must have."""
        kept = self.settings.l
        for attempt in range(MAX_RESTARTS + 1):
            values, residuals = process.extend()
            count = min(int(np.sum(values > bar)), kept, self.max_rank)
            converged = accuracy.converged(values, residuals, bar)
            if converged[: max(count, not is_warm)].all() or attempt == MAX_RESTARTS:
                break
            process.restart(values[:kept])
            self.restarts += 1
        return values[:count]


def _merged(found: Factors, values: np.ndarray, sides: list[np.ndarray]) -> Factors:
    values = np.concatenate([found.values, values])
    order = np.argsort(-values, kind="stable")
    pairs = zip(found.sides, sides, strict=True)
    return Factors(values[order], tuple(np.concatenate(pair)[order] for pair in pairs))
