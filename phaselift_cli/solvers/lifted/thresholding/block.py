"""Thresholding by warm-started block eigensolver steps, for Hermitian tensors.

The block holds the iterate's vectors and, at times, a probe for one more. A step is a
Rayleigh-Ritz projection on the block and its residuals. Without `delta` there is one step for
each outer iteration, so the two converge together.
"""

import numpy as np
import scipy.linalg

from phaselift_cli.core.factors import Factors, combine, extended, gram, orthonormal_rest
from phaselift_cli.core.spaces import Space
from phaselift_cli.core.state import Names
from phaselift_cli.solvers.lifted.lifting import Argument
from phaselift_cli.solvers.lifted.thresholding.base import ROUNDING, Thresholding
from phaselift_cli.solvers.settings import Settings

PROBE_EVERY = 8
NEAR_LEVEL = 0.9
MAX_STEPS = 2000


def ritz_pairs(projected: np.ndarray, overlaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values, descending, and in rows the mixtures of a basis that give their vectors. Its true
    Gram matrix, `overlaps`, keeps rounding from building up in vectors that live for long."""
    hermitian = (projected + projected.conj().T) / 2
    values, vectors = scipy.linalg.eigh(hermitian, overlaps, check_finite=False)
    return values[::-1], vectors.T[::-1]


class BlockThresholding(Thresholding):
    kept: Names = ("probe", "idle")

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.probe: np.ndarray | None = None
        self.idle = 2  # calls until the probe is next due; the first moves need no second vector

    def put_off_probe(self) -> None:
        self.idle = max(self.idle, PROBE_EVERY // 2)

    def block_for(self, start: Factors, space: Space) -> np.ndarray:
        """With the probe, if it is due: it costs as many passes as an iterate of rank one."""
        self.idle -= 1
        if start.rank and (self.idle >= 0 or start.rank >= self.max_rank):
            return start.left
        if self.probe is None or not len(rest := orthonormal_rest(self.probe, start.left)):
            rest = orthonormal_rest(self.random(1, space), start.left)
        return np.concatenate([start.left, rest])

    def _shrunk(
        self, values: np.ndarray, mixtures: np.ndarray, basis: np.ndarray, level: float, old: int
    ) -> Factors:
        """Also keeps the next Ritz vector as the probe, if this step has improved on the probe."""
        rank = min(int(np.sum(values > level)), self.max_rank)
        if rank < len(values) and (self.idle < 0 or rank != old):
            self.probe = combine(mixtures[rank : rank + 1], basis)
            settled = rank == old and values[rank] < NEAR_LEVEL * level
            self.idle = PROBE_EVERY - 1 if settled else 0
        return Factors(values[:rank] - level, (combine(mixtures[:rank], basis),))

    def shrink(self, argument: Argument, level: float, start: Factors) -> Factors:
        if self.settings.delta is not None:
            return self._converged(argument, level, start, self.settings.delta)
        block = self.block_for(start, argument.lifting.spaces[0])
        adjoint_y = argument.lifting.adjoint(argument.dual, block)
        return self.improved(argument, level, start, block, adjoint_y)[0]

    def improved(
        self,
        argument: Argument,
        level: float,
        start: Factors,
        block: np.ndarray,
        adjoint_y: np.ndarray,
    ) -> tuple[Factors, float]:
        """One step from `block`, which begins with the vectors of `start` and of which `adjoint_y`
        is A* dual; and the distance from `start`. The residuals need only go out to the detector,
        and not back."""
        factors, count = argument.factors, len(block)
        is_within = factors is start  # so that they add no direction to the block
        basis = extended(block, adjoint_y if is_within else argument.apply(block, 0, adjoint_y))
        adjoint = np.zeros((len(basis),) * 2, np.result_type(basis, np.float64))
        adjoint[:, :count] = gram(basis, adjoint_y)
        adjoint[:count, count:] = adjoint[count:, :count].conj().T
        if len(basis) > count:
            adjoint[count:, count:] = argument.lifting.energies(argument.dual, basis[count:])
        overlaps = gram(basis, basis)
        inside = overlaps[:, : start.rank] if is_within else gram(basis, factors.left)
        projected = (inside * factors.values) @ inside.conj().T - argument.step * adjoint
        values, mixtures = ritz_pairs(projected, overlaps)
        found = self._shrunk(values, mixtures, basis, level, start.rank)
        change = (mixtures[: found.rank].T * found.values) @ mixtures[: found.rank].conj()
        change[: start.rank, : start.rank] -= np.diag(start.values)
        return found, float(np.linalg.norm(change))

    def _converged(self, argument: Argument, level: float, start: Factors, delta: float) -> Factors:
        """Steps until the wanted pairs, and the first unwanted one, are accurate to `delta`."""
        space = argument.lifting.spaces[0]
        delta = max(delta, ROUNDING * float(np.finfo(space.dtype).eps))  # less is never reached
        basis, products = start.left[:0], start.left[:0]
        # A repeated value needs as many random vectors as it has directions.
        new = np.concatenate([start.left, self.random(self.max_rank, space)])
        width = len(new)  # all are followed: the start may be invariant and yet not the top
        self.restarts, self.idle = 0, -1
        for _ in range(MAX_STEPS):
            new = orthonormal_rest(new, basis)
            basis = np.concatenate([basis, new])
            products = np.concatenate([products, argument.apply(new)])
            values, mixtures = ritz_pairs(gram(basis, products), gram(basis, basis))
            wanted = min(int(np.sum(values > level)) + 1, width, len(values))
            best = mixtures[:width]
            misses = combine(best, products) - combine(values[: len(best), None] * best, basis)
            worst = np.linalg.norm(misses[:wanted], axis=1).max()
            if not len(new) or worst <= delta * max(values[0], level):
                break
            new = misses
            if len(basis) >= 8 * self.max_rank + 16:
                keep = mixtures[: 3 * self.max_rank + 4]
                basis, products = combine(keep, basis), combine(keep, products)
                mixtures = np.eye(len(basis))
                self.restarts += 1
        return self._shrunk(values[: len(mixtures)], mixtures, basis, level, start.rank)
