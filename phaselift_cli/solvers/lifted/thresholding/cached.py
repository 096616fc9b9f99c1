"""The block step for masked Fourier data, keeping each vector's field on the detector.

Fields mix as their vectors do, so a vector costs two passes in place of five.
"""

import numpy as np

from phaselift_cli.core.factors import Factors, gram, orthonormal_rest
from phaselift_cli.core.native import aligned_zeros
from phaselift_cli.optics.transform import PlainTransform
from phaselift_cli.solvers.lifted.lifting import Argument
from phaselift_cli.solvers.lifted.thresholding.block import BlockThresholding, ritz_pairs
from phaselift_cli.solvers.settings import Settings

REFRESH_EVERY = 50  # mixed fields drift from their vectors by rounding
CACHE_BYTES = 2**30


def field_limit(field_bytes: int, max_rank: int) -> int:
    """Always room for rank one with its probe. A block that needs more is streamed."""
    return min(max(4, CACHE_BYTES // field_bytes), 2 * max_rank)


class CachedBlockThresholding(BlockThresholding):
    kept = optional = ("fields", "age")
    in_data_order = ("fields",)

    def __init__(self, settings: Settings, transform: PlainTransform) -> None:
        super().__init__(settings)
        self._transform = transform
        field_bytes = transform.size * np.dtype(transform.complex_type).itemsize
        self._limit = field_limit(field_bytes, self.max_rank)
        self.fields: list[np.ndarray] = []  # of the iterate's vectors
        self._spare: list[np.ndarray] = []
        self.age = 0

    def forget(self) -> None:
        self._keep(0)
        self.age = 0

    def _keep(self, count: int) -> None:
        self._spare += self.fields[count:]
        del self.fields[count:]

    def _add_field(self, signal: np.ndarray, weights: np.ndarray | None = None) -> float:
        transform = self._transform
        spare = self._spare or [aligned_zeros(transform.size, transform.complex_type)]
        self.fields.append(spare.pop())
        return transform.forward(signal, self.fields[-1], weights)

    def advance(self, argument: Argument, level: float, start: Factors, out: np.ndarray) -> Factors:
        self.age += 1
        fits = 2 * min(start.rank + 1, self.max_rank) <= self._limit
        if self.age > REFRESH_EVERY or not fits:
            self.forget()
        if not fits:
            return super().advance(argument, level, start, out)
        block = np.concatenate([start.left, self._probes(argument, start)])
        basis, projected = self._projection(argument, block)
        values, mixtures = ritz_pairs(projected, basis)
        factors = self._shrunk(values, mixtures, basis, level, start.rank)
        if factors.rank:
            pointwise = self._transform.pointwise
            pointwise.mix_fields(self.fields, mixtures[: factors.rank], factors.values, out)
        else:
            out[:] = 0
        self._keep(factors.rank)
        return factors

    def _projection(self, argument: Argument, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The block with its residuals, and the argument projected on them."""
        transform, space, dual = self._transform, argument.lifting.spaces[0], argument.dual
        for vector in block[len(self.fields) :]:
            self._add_field(space.signal(vector))
        pulled = np.stack([space.pull(transform.back(field, dual)) for field in self.fields])
        products = argument.factors.apply(block) - argument.step * pulled
        basis = np.concatenate([block, orthonormal_rest(products, block)])
        count = len(block)
        adjoint = np.zeros((len(basis), len(basis)), complex)  # A* dual on the basis
        adjoint[:, :count] = gram(basis, pulled)
        adjoint[:count, count:] = adjoint[count:, :count].conj().T
        for i in range(count, len(basis)):
            adjoint[i, i] = self._add_field(space.signal(basis[i]), dual)
            for j in range(count, i):
                product = transform.pointwise.weighted_product(dual, self.fields[i], self.fields[j])
                adjoint[i, j], adjoint[j, i] = product, product.conjugate()
        inside = gram(basis, argument.factors.left)
        projected = (inside * argument.factors.values) @ inside.conj().T - argument.step * adjoint
        return basis, projected if np.iscomplexobj(basis) else projected.real
