"""The Lanczos process with restarts that keep Ritz vectors, beside a set of locked vectors.

Two sides take the augmented Golub-Kahan bidiagonalisation of Baglama and Reichel, and one side
its Hermitian form, the thick restart. Every new vector is orthogonalised against all others.
"""

from collections.abc import Callable

import numpy as np

from phaselift_cli.core.factors import Factors, combine
from phaselift_cli.core.pointwise import inner
from phaselift_cli.core.spaces import Space
from phaselift_cli.solvers.lifted.lifting import Argument


def _remove(vector: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, float]:
    """Takes the span of `basis` out, in place. Gives the parts, and the norm of what is left:
    zero if that is only rounding."""
    parts, squares = np.zeros(len(basis), np.result_type(basis, np.float64)), []
    for _ in range(2):
        part = (basis @ vector.conj()).conj()
        vector -= part @ basis
        parts += part
        squares.append(inner(vector, vector))
    is_new = squares[1] > max(squares[0] / 4, np.finfo(vector.dtype).tiny ** 0.75)
    return parts, squares[1] ** 0.5 if is_new else 0.0


class LanczosProcess:
    def __init__(
        self,
        argument: Argument,
        locked: Factors,
        length: int,
        random: Callable[[int, Space], np.ndarray],
    ) -> None:
        self._argument, self._random, self._first = argument, random, locked.rank
        self._spaces = argument.lifting.spaces
        sizes = [space.size for space in self._spaces]
        # Begun on the smaller side, the process is exact once that side is used up.
        self.source = int(np.argmin(sizes))
        self._target = len(sizes) - 1 - self.source
        self._length = min(length, min(sizes) - locked.rank)
        self._bases = [
            np.concatenate([side, np.zeros((self._length + 1, side.shape[1]), side.dtype)])
            for side in locked.sides
        ]
        self._projected = np.zeros((self._length,) * 2, np.result_type(locked.left, np.float64))
        self._done = 0
        self._mixtures: dict[int, np.ndarray] = {}

    def begin(self, vector: np.ndarray) -> None:
        self._append(self.source, 0, vector)

    def _append(self, side: int, index: int, vector: np.ndarray) -> tuple[np.ndarray, float]:
        """Makes `vector` the basis vector `index`. After a breakdown a random one goes on."""
        basis, row = self._bases[side], self._first + index
        parts, norm = _remove(vector, basis[:row])
        if row >= basis.shape[1]:
            return parts[self._first :], 0.0
        size = norm
        while not size:
            vector = self._random(1, self._spaces[side])[0]
            size = _remove(vector, basis[:row])[1]
        np.multiply(vector, 1 / size, out=basis[row])
        return parts[self._first :], norm

    def _product(self, side: int, index: int) -> np.ndarray:
        """The image of a basis vector of `side`, which lies on the other side."""
        block = self._bases[side][self._first + index][None]
        return self._argument.apply(block, len(self._bases) - 1 - side)[0]

    def extend(self) -> tuple[np.ndarray, np.ndarray]:
        """Fills the basis. Gives the Ritz values, descending, and their residuals' norms."""
        source, target, projected, norm = self.source, self._target, self._projected, 0.0
        for j in range(self._done, self._length):
            product = self._product(source, j)
            if source == target:
                projected[: j + 1, j], norm = self._append(source, j + 1, product)
            else:
                projected[:j, j], projected[j, j] = self._append(target, j, product)
                norm = self._append(source, j + 1, self._product(target, j))[1]
        if source == target:
            values, vectors = np.linalg.eigh(projected, UPLO="U")
            values, self._mixtures = values[::-1], {source: vectors.T[::-1]}
        else:
            left, values, right = np.linalg.svd(projected)
            self._mixtures = {target: left.T, source: right.conj()}
        return values, norm * np.abs(self._mixtures[target][:, -1])

    def ritz_vectors(self, count: int) -> list[np.ndarray]:
        return [
            combine(self._mixtures[side][:count], basis[self._first : -1])
            for side, basis in enumerate(self._bases)
        ]

    def restart(self, values: np.ndarray) -> None:
        """Keeps the leading Ritz pairs, which have these values, and the last residual."""
        self._done = count = len(values)
        for basis, vectors in zip(self._bases, self.ritz_vectors(count), strict=True):
            basis[self._first : self._first + count] = vectors
            basis[self._first + count] = basis[-1]
        self._projected[:] = 0
        self._projected[:count, :count] = np.diag(values)
