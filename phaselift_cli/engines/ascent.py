"""The dual step of the lifted iteration, as an operator takes it while it holds the fields."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.pointwise import Pointwise, chunks
from phaselift_cli.models.detector import Role


@dataclass(frozen=True)
class DataWeights:
    """K = 1 / (g + floor) on the fitted pixels, or 1 without a floor; made a slice at a time."""

    data: np.ndarray
    roles: np.ndarray
    floor: float

    def __getitem__(self, part: slice) -> np.ndarray:
        is_fitted = self.roles[part] == Role.FITTED.value
        if not self.floor:
            return is_fitted.astype(self.data.dtype)
        weights = self.data[part] + self.floor
        if weights.min() < self.floor:
            np.maximum(weights, self.floor, out=weights)
        np.reciprocal(weights, out=weights)
        return weights if is_fitted.all() else weights * is_fitted

    def max(self) -> float:
        """An upper bound."""
        return 1 / (self.floor or 1.0)


class Ascent(NamedTuple):
    """With new intensities p: y ← (y + σK (p + θ (p − last) − g)) / (1 + σKα), and last ← p."""

    dual: np.ndarray
    last: np.ndarray
    weights: DataWeights
    sigma: float
    theta: float
    alpha: float

    def take(self, fitted: np.ndarray, first: int) -> np.ndarray:
        """Steps where `fitted` lies, from the pixel `first` on. Gives the sums of `movement`."""
        plain, sums = Pointwise(), np.zeros(4)
        for part in chunks(fitted.size):
            at = slice(first + part.start, first + part.stop)
            arrays = self.weights[at], fitted[part], self.last[at], self.weights.data[at]
            sums += plain.movement(*arrays)
            plain.dual_ascent(self.dual[at], *arrays, self.sigma, self.theta, self.alpha)
            self.last[at] = fitted[part]
        return sums
