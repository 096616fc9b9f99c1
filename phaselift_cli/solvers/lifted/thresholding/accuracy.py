"""When an iterative thresholding may stop."""

from dataclasses import dataclass

import numpy as np

DEFAULT_DELTA = {4: 1e-5, 8: 1e-10}  # by the bytes of a real number
ROUNDING = 16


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
