"""Low-rank tensors as factors, and the small dense algebra on blocks of vectors.

A block has a vector in each row.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import get_blas_funcs

from phaselift_cli.core.pointwise import chunks, inner


def gram(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """All inner products ⟨a_i, b_j⟩, conjugating a, summed in double from short runs."""
    result = np.zeros((len(a), len(b)), np.result_type(a, b, np.float64))
    pairs = [(i, j) for i in range(len(a)) for j in range(i if a is b else 0, len(b))]
    for part in chunks(a.shape[1]):
        if len(pairs) > 12:
            result += a[:, part].conj() @ b[:, part].T
        else:  # spares the conjugated copy
            for i, j in pairs:
                result[i, j] += np.vdot(a[i, part], b[j, part])
    for i, j in pairs if a is b else ():
        result[j, i] = result[i, j].conjugate()
    return result


def combine(mixture: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Row k is Σ_j mixture[k, j] block[j], in the block's precision."""
    mixture = mixture.astype(block.dtype)
    if len(block) == 1:
        return mixture * block
    if len(mixture) != 1 or not 1 < len(block) <= 4:
        return mixture @ block
    row, add = (
        mixture[0, 0] * block[0],
        get_blas_funcs("axpy", (block,)),
    )  # BLAS is slow on thin ones
    for share, vector in zip(mixture[0, 1:], block[1:], strict=True):
        row = add(vector, row, a=share)
    return row[None]


def orthonormal_rest(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what `block` adds to the span of the orthonormal `basis`."""
    return _orthonormalised(block, basis, np.empty(block.shape, np.result_type(block, basis)))


def extended(basis: np.ndarray, block: np.ndarray) -> np.ndarray:
    """`basis`, and then the `orthonormal_rest`."""
    room = np.empty((len(basis) + len(block), basis.shape[1]), np.result_type(block, basis))
    known, free = np.split(room, [len(basis)])
    known[:] = basis
    return room[: len(basis) + len(_orthonormalised(block, known, free))]


def _orthonormalised(block: np.ndarray, basis: np.ndarray, found: np.ndarray) -> np.ndarray:
    rounding, count = 4 * np.finfo(block.dtype).eps, 0
    add = get_blas_funcs("axpy", (found,))
    for row in block:
        vector = found[count : count + 1]
        vector[0] = row
        square = inner(vector, vector)
        floor = rounding**2 * square
        for _ in range(2):  # the second round removes the rounding of the first
            for known in (basis, found[:count]):
                for share, direction in zip(gram(known, vector)[:, 0], known, strict=True):
                    add(direction, vector[0], a=-share)  # in place
            earlier, square = square, inner(vector, vector)
            if square > earlier / 2:
                break
        if square > floor:
            vector *= square**-0.5
            count += 1
    return found[:count]


def random_block(rng: np.random.Generator, count: int, size: int, dtype: np.dtype) -> np.ndarray:
    real_type = np.finfo(dtype).dtype
    floats = size * np.dtype(dtype).itemsize // real_type.itemsize
    return (rng.random((count, floats), real_type) - 0.5).view(dtype)


@dataclass(frozen=True)
class Factors:
    """Σ values[k] left[k] right[k]*, values descending. One side means a Hermitian tensor."""

    values: np.ndarray
    sides: tuple[np.ndarray, ...]

    @property
    def left(self) -> np.ndarray:
        return self.sides[0]

    @property
    def right(self) -> np.ndarray:
        return self.sides[-1]

    @property
    def rank(self) -> int:
        return len(self.values)

    def apply(self, block: np.ndarray, side: int = 0) -> np.ndarray:
        """The tensor (side 0) or its adjoint (side 1) times each row; gives vectors of `side`."""
        source, target = (self.left, self.right) if side else (self.right, self.left)
        return combine(gram(source, block).T * self.values, target)

    def diagonalised(self) -> Self:
        """The same tensor with orthonormal factors. The values may have either sign if
        there are two sides."""
        if not self.rank:
            return self
        bases = [orthonormal_rest(side, side[:0]) for side in self.sides]
        inside = [gram(basis, side) for basis, side in zip(bases, self.sides, strict=True)]
        core = (inside[0] * self.values) @ inside[-1].conj().T
        if len(bases) == 1:
            values, vectors = np.linalg.eigh(core)
            return type(self)(values[::-1].copy(), (combine(vectors.T[::-1], bases[0]),))
        left, values, right = np.linalg.svd(core, full_matrices=False)
        return type(self)(values, (combine(left.T, bases[0]), combine(right.conj(), bases[1])))

    def distance(self, other: "Factors") -> float:
        """The Frobenius norm of the difference, for orthonormal factors in `self`.

        Splitting `other` along `self` keeps the digits that ‖a‖² + ‖b‖² − 2⟨a, b⟩ would cancel.
        """
        inside, outside = [], []
        for mine, theirs in zip(self.sides, other.sides, strict=True):
            inside.append(gram(mine, theirs))
            rest = combine(-inside[-1].T, mine)
            rest += theirs
            outside.append(gram(rest, rest))
        within = [part.conj().T @ part for part in inside]
        core = (inside[0] * other.values) @ inside[-1].conj().T - np.diag(self.values)
        pairs = outside[0] * (within[-1] + outside[-1]).T + within[0] * outside[-1].T
        square = np.sum(np.abs(core) ** 2) + (other.values @ pairs @ other.values).real
        return float(np.sqrt(max(square, 0)))
