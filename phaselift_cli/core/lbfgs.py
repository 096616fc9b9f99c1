"""Limited-memory BFGS as a state and a step, with one evaluation in each step.

SciPy's version works in double precision and can be neither paused nor stored.
"""

from collections.abc import Callable

import numpy as np

from phaselift_cli.core.pointwise import inner
from phaselift_cli.core.state import Stateful
from phaselift_cli.core.two_loop import aimed

MEMORY = 6
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Lbfgs(Stateful):
    """Points are flat, real or complex. The gradient is the one with respect to the conjugate,
    so the derivative along d is 2 Re⟨gradient, d⟩."""

    kept = (
        *("point", "value", "gradient", "direction", "length", "scale"),
        *("moves", "changes", "curvatures"),
    )

    def __init__(self, memory: int = MEMORY, threads: int = 1) -> None:
        self._memory, self._threads = memory, threads
        self.begin(np.zeros(0), 1.0)

    def begin(self, point: np.ndarray, scale: float) -> None:
        """`scale` is the length of the first step, as a multiple of the gradient."""
        self.point, self.scale = point, scale
        self.forget()
        self.gradient = self.direction = point[:0]
        self.length = 1.0
        self.value = float("inf")  # until the first step evaluates the point

    def forget(self) -> None:
        self.moves: list[np.ndarray] = []
        self.changes: list[np.ndarray] = []
        self.curvatures: list[float] = []

    def step(self, objective: Objective) -> bool:
        """Returns whether the point that was evaluated has become `point`."""
        if self.value == float("inf"):
            self.value, self.gradient = objective(self.point)
            self._aim()
            return True
        move = self.direction if self.length == 1 else self.length * self.direction
        trial = self.point + move
        value, gradient = objective(trial)
        if not value <= self.value:
            derivative = 2 * inner(self.gradient, move)
            best = derivative / (
                2 * (self.value + derivative - value)
            )  # of the parabola through the two
            self.length *= min(best, 0.5) if best > 0.1 else 0.1
            if self.length < 1e-3 and self.moves:
                self.forget()
                self._aim()
            return False
        change = gradient - self.gradient
        if (curvature := inner(move, change)) > 0 and (square := inner(change, change)) > 0:
            self.moves = [*self.moves[1 - self._memory :], move]
            self.changes = [*self.changes[1 - self._memory :], change]
            self.curvatures = [*self.curvatures[1 - self._memory :], curvature]
            self.scale = curvature / square
        self.point, self.value, self.gradient = trial, value, gradient
        self._aim()
        return True

    def _aim(self) -> None:
        history = list(zip(self.moves, self.changes, self.curvatures, strict=True))
        self.direction, self.length = aimed(self.gradient, history, self.scale, self._threads), 1.0
