"""Limited-memory BFGS as a state and a step, with one evaluation in each step.

SciPy's version works in double precision and can be neither paused nor stored.
"""

import ctypes
from collections.abc import Callable, Sequence
from ctypes import c_double, c_int64, c_void_p
from functools import partial

import numpy as np
from scipy.linalg import get_blas_funcs

from phaselift_cli.core.native import Kernels, address, best_kernels
from phaselift_cli.core.pointwise import inner
from phaselift_cli.core.state import Stateful
from phaselift_cli.core.threads import run_as_team

MEMORY = 6
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
LONG = 1 << 18  # bytes
_PIECES = 16
History = Sequence[tuple[np.ndarray, np.ndarray, float]]  # move, change and curvature; newest last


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
        self.gradient = self.direction = point[:0]  # the direction is found when it is needed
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
            return True
        if not len(self.direction):
            self._aim()
        move = self.direction if self.length == 1 else self.length * self.direction
        trial = self.point + move
        value, gradient = objective(trial)
        if not value <= self.value:
            derivative = 2 * inner(self.gradient, move)
            best = derivative / (2 * (self.value + derivative - value))  # of a parabola
            self.length *= min(best, 0.5) if best > 0.1 else 0.1
            if self.length < 1e-3 and self.moves:
                self.forget()
                self._aim()
            return False
        change = gradient - self.gradient
        if (curvature := inner(move, change)) > 0 and (square := inner(change, change)) > 0:
            self.moves, self.changes = [*self.moves, move], [*self.changes, change]
            self.curvatures, self.scale = [*self.curvatures, curvature], curvature / square
        self.point, self.value, self.gradient, self.direction = trial, value, gradient, trial[:0]
        return True

    def ahead(self) -> np.ndarray:
        """The next point, untried, if that promises to remove most of the value; else this one."""
        if not self.moves:
            return self.point
        if not len(self.direction):
            self._aim()
        is_sure = self.length == 1 and -inner(self.gradient, self.direction) > self.value / 2
        return self.point + self.direction if is_sure else self.point

    def _aim(self) -> None:
        history = list(zip(self.moves, self.changes, self.curvatures, strict=True))
        self.direction, self.length = aimed(self.gradient, history, self.scale, self._threads), 1.0
        kept = slice(1 - self._memory, None)  # the oldest goes before an evaluation needs its room
        self.moves, self.changes = self.moves[kept], self.changes[kept]
        self.curvatures = self.curvatures[kept]


class _TwoLoop(ctypes.Structure):
    _fields_ = (
        *(("size", c_int64), ("count", c_int64), ("scale", c_double)),
        *((name, c_void_p) for name in ("gradient", "moves", "changes", "curvatures")),
        *((name, c_void_p) for name in ("direction", "products")),
    )


def aimed(gradient: np.ndarray, history: History, scale: float, threads: int = 1) -> np.ndarray:
    if history and gradient.nbytes >= LONG and gradient.real.dtype == np.float32:
        is_alike = all(move.dtype == change.dtype == gradient.dtype for move, change, _ in history)
        if is_alike and (kernels := best_kernels()):
            return compiled(kernels, gradient, history, scale, threads)
    direction, shares = -gradient, []
    add = get_blas_funcs("axpy", (direction,))
    for move, change, curvature in reversed(history):
        shares.append(inner(move, direction) / curvature)
        direction = add(change, direction, a=-shares[-1])
    direction *= scale
    for (move, change, curvature), share in zip(history, reversed(shares), strict=True):
        direction = add(move, direction, a=share - inner(change, direction) / curvature)
    return direction


def compiled(
    kernels: Kernels, gradient: np.ndarray, history: History, scale: float, threads: int
) -> np.ndarray:
    at = partial(address, dtype=gradient.dtype.type, size=gradient.size)
    moves, changes = np.array([(at(s), at(y)) for s, y, _ in history], np.uintp).T.copy()
    curvatures, direction = np.array([each[2] for each in history], float), np.empty_like(gradient)
    products = np.zeros((2 * len(history) + 1, _PIECES))
    arrays = moves, changes, curvatures, direction, products
    sizes = gradient.nbytes // 4, len(history)
    loop = _TwoLoop(*sizes, scale, at(gradient), *(each.ctypes.data for each in arrays))
    run_as_team(kernels.library.two_loop, loop, len(products), threads)
    return direction
