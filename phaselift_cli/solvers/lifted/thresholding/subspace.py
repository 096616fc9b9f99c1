"""Thresholding by subspace iteration with Ritz acceleration, on at least `l` vectors.

Powers find the largest magnitudes, which suits singular values. A Hermitian tensor may have
large negative eigenvalues, so its powers give way to a Chebyshev polynomial that damps them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.factors import Factors, combine, gram
from phaselift_cli.solvers.lifted.lifting import Argument
from phaselift_cli.solvers.lifted.start import leading_pair
from phaselift_cli.solvers.lifted.thresholding.base import Accuracy, Thresholding

MAX_SWEEPS = 5000
MAX_DEGREE = 24
MAX_GROWTH = 1e3  # of the top vector over the others in one sweep: more would swamp them


class Ritz(NamedTuple):
    values: np.ndarray
    sides: Sequence[np.ndarray]
    products: np.ndarray  # the tensor's adjoint times the left vectors

    def residuals(self) -> np.ndarray:
        scaled = self.values[:, None].astype(self.products.real.dtype) * self.sides[-1]
        return np.linalg.norm(self.products - scaled, axis=1)


def orthonormal(block: np.ndarray) -> np.ndarray:
    """Householder's QR, which replaces a dependent row by a new direction."""
    return np.ascontiguousarray(np.linalg.qr(block.T)[0].T)


def singular_triplets(argument: Argument, right: np.ndarray) -> Factors:
    """The decomposition of the tensor on the span of the orthonormal rows of `right`."""
    left, values, mixtures = np.linalg.svd(argument.apply(right).T, full_matrices=False)
    sides = np.ascontiguousarray(left.T), combine(mixtures.conj(), right)
    return Factors(values.astype(float), sides)


def _ritz(argument: Argument, block: np.ndarray) -> Ritz:
    basis = orthonormal(block)
    if len(argument.lifting.bases) == 2:
        triplets = singular_triplets(argument, basis)
        return Ritz(triplets.values, triplets.sides, argument.apply(triplets.left, 1))
    products = argument.apply(basis)
    values, vectors = np.linalg.eigh(gram(basis, products))
    mixtures = vectors.T[::-1]
    return Ritz(values[::-1], [combine(mixtures, basis)], combine(mixtures, products))


def _filtered(argument: Argument, ritz: Ritz, lowest: float, level: float) -> np.ndarray:
    """The Ritz vectors under a polynomial that is small from `lowest` to the last Ritz value."""
    top = max(float(ritz.values[0]), level)
    radius = max(float(ritz.values[-1]) - lowest, (top - lowest) / MAX_GROWTH) / 2
    centre = lowest + radius
    growth = np.arccosh(max((top - centre) / radius, 1 + 1e-9))
    before = ritz.sides[0]
    now = (ritz.products - centre * before) / radius
    for _ in range(min(int(np.log(MAX_GROWTH) / growth), MAX_DEGREE) - 1):
        before, now = now, (argument.apply(now) - centre * now) * (2 / radius) - before
    return now


class SubspaceThresholding(Thresholding):
    """`restarts` counts the sweeps after the first."""

    def shrink(self, argument: Argument, level: float, start: Factors) -> Factors:
        spaces = argument.lifting.spaces
        accuracy = Accuracy.of(self.settings.delta, spaces[0].dtype, level)
        room = min(space.size for space in spaces)
        block = start.right if self.settings.warm_start else start.right[:0]
        lowest = self._lowest(argument) if len(spaces) == 1 else None
        wanted = len(block) + 1
        for sweep in range(MAX_SWEEPS):
            self.restarts = sweep
            missing = min(max(self.settings.l, wanted + 2), room) - len(block)
            if missing > 0:
                block = np.concatenate([block, self.random(missing, spaces[-1])])
            ritz = _ritz(argument, block)
            wanted = min(int(np.sum(ritz.values > level)), self.max_rank) + 1
            converged = accuracy.is_enough(ritz.values, ritz.residuals(), level, self.max_rank)
            # Until the random rows have been multiplied, they hide what the start has missed.
            is_searched = missing <= 0 and wanted <= len(block)
            if converged and (is_searched or len(block) == room):
                break
            if lowest is None:
                block = ritz.products
            else:
                lowest = min(lowest, float(ritz.values[-1] - 1e-3 * (level - ritz.values[-1])))
                block = _filtered(argument, ritz, lowest, level)
        return self.lowered(ritz.values, ritz.sides, level)

    def _lowest(self, argument: Argument) -> float:
        """A little under the lowest eigenvalue."""
        guess = self.random(1, argument.lifting.spaces[0])
        pair = leading_pair(lambda block: -argument.apply(block), guess, 0.0, 12)
        return -pair.value - pair.residual - 0.01 * abs(pair.value)
