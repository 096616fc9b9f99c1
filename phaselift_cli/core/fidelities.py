"""Data terms F of the objective trace(W) + F(A W), each with the dual step that belongs to it.

The step is y ← prox of σK F* at y + σK (now + θ (now − before)). The data weights K set the
length of the step for each measurement and leave the objective alone. K = 0 removes one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.pointwise import Pointwise, chunks, inner


class DualStep(NamedTuple):
    dual: np.ndarray  # changed in place
    weights: np.ndarray
    now: np.ndarray
    before: np.ndarray
    data: np.ndarray
    sigma: float
    theta: float


class Fidelity:
    """Exact data: F(p) = 0 if p = g, and infinite otherwise."""

    alpha = 0.0

    def __repr__(self) -> str:
        return "Fidelity()"

    def ascend(self, step: DualStep, pointwise: Pointwise) -> None:
        pointwise.dual_ascent(*step, 0.0)

    def value(self, fitted: np.ndarray, data: np.ndarray, used: np.ndarray) -> float:
        """F, not counting a broken constraint."""
        return 0.0

    def conjugate(self, dual: np.ndarray, data: np.ndarray) -> float:
        return inner(dual, data)


@dataclass(frozen=True)
class Tikhonov(Fidelity):
    """F(p) = ‖p − g‖² / 2α."""

    alpha: float

    def ascend(self, step: DualStep, pointwise: Pointwise) -> None:
        pointwise.dual_ascent(*step, self.alpha)

    def value(self, fitted: np.ndarray, data: np.ndarray, used: np.ndarray) -> float:
        misfit = (fitted - data) * used
        return inner(misfit, misfit) / (2 * self.alpha)

    def conjugate(self, dual: np.ndarray, data: np.ndarray) -> float:
        return inner(dual, data) + self.alpha * inner(dual, dual) / 2


@dataclass(frozen=True)
class Ball(Fidelity):
    """F(p) = 0 if ‖p − g‖ ≤ radius, and infinite otherwise."""

    radius: float

    def ascend(self, step: DualStep, pointwise: Pointwise) -> None:
        """A Tikhonov step, with the α that makes α ‖y‖ the radius; y = 0 inside the ball."""
        super().ascend(step, pointwise)
        softness = 0.0  # 1/α. Newton's method on 1 / (α ‖y‖) rises to the root from here.
        for _ in range(50):
            square, derivative = self._scaled_norm(step, softness)
            excess = square**0.5 / self.radius - 1
            if excess < 10 * np.finfo(step.dual.dtype).eps:
                break
            softness += excess * square / derivative
        for part in chunks(step.dual.size):
            step.dual[part] *= softness / self._divisor(step, softness, part)

    @staticmethod
    def _divisor(step: DualStep, softness: float, part: slice) -> np.ndarray:
        weights = step.weights[part]
        return softness + step.sigma * weights + (weights == 0)

    def _scaled_norm(self, step: DualStep, softness: float) -> tuple[float, float]:
        square = derivative = 0.0
        for part in chunks(step.dual.size):
            divisor = self._divisor(step, softness, part)
            scaled = step.dual[part] / divisor
            square += inner(scaled, scaled)
            derivative += inner(scaled, scaled / divisor)
        return square, derivative

    def conjugate(self, dual: np.ndarray, data: np.ndarray) -> float:
        return inner(dual, data) + self.radius * inner(dual, dual) ** 0.5


@dataclass(frozen=True)
class Poisson(Fidelity):
    """F(p) = Σ (p − g + g log(g / p)) / α, with negative counts taken as zero."""

    alpha: float

    def ascend(self, step: DualStep, pointwise: Pointwise) -> None:
        limit = 1 / self.alpha
        for part in chunks(step.dual.size):
            length, now = step.sigma * step.weights[part], step.now[part]
            moved = step.dual[part] + length * (now + step.theta * (now - step.before[part]))
            counts = length * np.maximum(step.data[part], 0)
            # The lower root of (y − moved)(y − limit) = counts · limit, free of cancellation.
            gap = np.abs(moved - limit)
            below = 2 * counts * limit / (gap + np.sqrt(gap**2 + 4 * counts * limit) + 1e-30)
            step.dual[part] = np.minimum(moved, limit) - below

    def value(self, fitted: np.ndarray, data: np.ndarray, used: np.ndarray) -> float:
        counts, fitted = np.maximum(data, 0), np.maximum(fitted, 1e-30)
        terms = fitted - counts + counts * np.log(np.maximum(counts, 1e-30) / fitted)
        return float(np.sum(terms * used, dtype=np.float64)) / self.alpha

    def conjugate(self, dual: np.ndarray, data: np.ndarray) -> float:
        room = np.maximum(1 - self.alpha * dual, 1e-30)
        return -inner(np.maximum(data, 0), np.log(room)) / self.alpha
