"""Least squares on tensors of rank one, for any operator: the polish of its lifted iterate."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from phaselift_cli.core.factors import random_block
from phaselift_cli.core.lbfgs import Lbfgs
from phaselift_cli.core.pointwise import inner
from phaselift_cli.core.spaces import Space
from phaselift_cli.core.state import Stateful
from phaselift_cli.errors import InputError
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.problems.base import NAMES
from phaselift_cli.problems.operator_problem import OperatorProblem
from phaselift_cli.solvers.lifted.convex import fidelity_for
from phaselift_cli.solvers.lifted.lifting import L2, spaces_for
from phaselift_cli.solvers.settings import FidelitySettings, Settings
from phaselift_cli.solvers.steps import Method, Progress, Step

STEPS = 50
NOISE_LIKE = 1.6
POWER_STEPS = 8


class RankOneFit(Stateful):
    """Minimises ‖A(u w*) − g‖²_K + α (‖u‖² + ‖w‖²), whose last term is 2α times the nuclear norm.

    The point holds the coordinates of each free factor, in units that even out their curvature.
    """

    kept = ("lbfgs", "residual")

    def __init__(
        self, problem: OperatorProblem, spaces: Sequence[Space], data: np.ndarray, alpha: float
    ) -> None:
        self.problem, self.data, self.alpha = problem, data, alpha
        self.spaces = spaces[:1] if problem.tied else spaces
        self.lbfgs, self.units = Lbfgs(), [1.0] * len(self.spaces)
        self.weighted, self.residual = False, 1.0
        self._weights = {choice: problem.weights(choice) for choice in (False, True)}
        self._tried = 1.0

    def begin(self, signals: Sequence[np.ndarray], weighted: bool) -> None:
        self.weighted, rng = weighted, np.random.default_rng(0)
        free = self.problem.factors_from(signals)[: len(self.spaces)]
        parts = []
        for index, space in enumerate(self.spaces):
            probe = random_block(rng, 1, space.size, space.dtype)[0]
            length = float(np.linalg.norm(space.coordinates(free[index]))) or 1.0
            nudge = space.signal(probe * (length / float(np.linalg.norm(probe))))
            ends = [[*free[:index], free[index] + s * nudge, *free[index + 1 :]] for s in (1, -1)]
            change = self._fitted(ends[0]) - self._fitted(ends[1])
            curvature = inner(change, self._weights[weighted] * change) / (2 * length) ** 2
            self.units[index] = (curvature + self.alpha or 1.0) ** -0.5
            parts.append(space.coordinates(free[index]) / self.units[index])
        self.lbfgs.begin(np.concatenate(parts), 0.5)

    def _both(self, free: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [free[0], free[0].conj()] if self.problem.tied else list(free)

    def _fitted(self, free: Sequence[np.ndarray]) -> np.ndarray:
        fitted = np.zeros_like(self.data)
        self.problem.lift(self._both(free), 1.0, fitted)
        return fitted

    def _coordinates(self, point: np.ndarray) -> list[np.ndarray]:
        parts = np.split(point, [self.spaces[0].size])
        return [unit * part for unit, part in zip(self.units, parts, strict=False)]

    def _free(self, point: np.ndarray) -> list[np.ndarray]:
        return [s.signal(x) for s, x in zip(self.spaces, self._coordinates(point), strict=True)]

    def signals(self) -> list[np.ndarray]:
        return self._both(self._free(self.lbfgs.point))

    def _objective(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        free = self._free(point)
        misfit, signals = self._fitted(free) - self.data, self._both(free)
        self._tried = inner(misfit, misfit) ** 0.5 / self.problem.data_norm
        dual = self._weights[self.weighted] * misfit
        value, parts = inner(dual, misfit), []
        uses = 3 - len(free)  # a lone factor stands on both sides
        for side, (space, x) in enumerate(zip(self.spaces, self._coordinates(point), strict=True)):
            gradient = space.backward(self.problem.adjoint(dual, signals[-1 - side], side))
            value += uses * self.alpha * inner(x, x)
            parts.append((gradient + self.alpha * x) * (uses * self.units[side]))
        return value, np.concatenate(parts)

    def step(self) -> None:
        if self.lbfgs.step(self._objective):
            self.residual = self._tried


class Polish(RankOneFit, Method):
    def __init__(
        self,
        problem: OperatorProblem,
        settings: Settings,
        step: Step,
        fidelity: FidelitySettings,
        weighted: bool,
    ) -> None:
        alpha, self._noise = fidelity_for(problem, fidelity).alpha, fidelity.noise or 0.0
        # Only the penalty tells one inner product from another.
        super().__init__(
            problem, spaces_for(problem, settings.space if alpha else L2), problem.data, alpha
        )
        self.begin(problem.signals, weighted)

    def advance(self) -> Progress:
        self.step()
        signals, value = self.signals(), self.lbfgs.value
        size = np.array([np.linalg.norm(signals[0]) * np.linalg.norm(signals[-1])], float)
        # A weighted objective is in another norm.
        misfit = self.residual if self.weighted else value**0.5 / self.problem.data_norm
        return Progress(self.residual, size, misfit=misfit, objective=value)

    def estimate(self) -> Params:
        return dict(zip(NAMES, self.signals(), strict=False))

    def stop_reason(self, tolerance: float) -> str | None:
        return "converged" if self.residual <= max(tolerance, self._noise) else None


def completed(problem: OperatorProblem) -> Params:
    """The image and the partner that fits the data best with it, both of one length."""
    if NAMES[1] in problem.params:
        return problem.params
    image = problem.params[IMAGE]
    partner = image if len(problem.unknowns) == 1 else _partner(problem, image)
    fitted = _data_of(problem, [image, partner][: len(problem.unknowns)])
    if not (size := float(np.linalg.norm(fitted))):
        raise InputError("start: it gives no data at all")
    gain = (problem.data_norm / size) ** 0.5
    balance = float(np.linalg.norm(partner) / np.linalg.norm(image)) ** 0.5
    signals = image * (gain * balance), partner * (gain / balance)
    return dict(zip(NAMES[: len(problem.unknowns)], signals, strict=False))


def _data_of(problem: OperatorProblem, signals: list[np.ndarray]) -> np.ndarray:
    fitted = np.zeros_like(problem.data)
    problem.lift(signals, 1.0, fitted)
    return fitted


def _partner(problem: OperatorProblem, image: np.ndarray) -> np.ndarray:
    """The data are linear in it over the reals, so this is least squares."""
    shape, kind = problem.unknowns[1].shape, problem.unknowns[1].dtype
    real = problem.data.dtype

    def shaped(flat: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(flat, real).view(kind).reshape(shape)

    def backward(data: np.ndarray) -> np.ndarray:
        gradient = problem.adjoint(data, image, 1)
        return (
            np.ascontiguousarray(gradient.real if problem.is_real else gradient, kind)
            .ravel()
            .view(real)
        )

    right = backward(problem.data)
    normal = LinearOperator(
        (right.size,) * 2, lambda x: backward(_data_of(problem, [image, shaped(x)])), dtype=real
    )
    return shaped(cg(normal, right, rtol=1e-5, maxiter=STEPS)[0])


def misfit_of(problem: OperatorProblem, signals: Sequence[np.ndarray]) -> np.ndarray:
    misfit = -problem.data
    problem.lift(signals, 1.0, misfit)
    return misfit


def scrambled(misfit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return misfit * rng.choice(np.array([-1, 1], misfit.dtype), misfit.size)


def _adjoint_norm(problem: OperatorProblem, dual: np.ndarray, rng: np.random.Generator) -> float:
    """The largest singular value of A* dual, roughly."""
    spaces = spaces_for(problem, L2)
    vector, size = random_block(rng, 1, spaces[-1].size, spaces[-1].dtype)[0], 1.0
    for _ in range(POWER_STEPS):
        for side, source, target in ((0, spaces[-1], spaces[0]), (1, spaces[0], spaces[-1])):
            vector = target.backward(problem.adjoint(dual, source.signal(vector / size), side))
            if not (size := inner(vector, vector) ** 0.5):
                return 0.0
    return size


def residual_structure(problem: OperatorProblem) -> float:
    """How much better one more rank would fit the residual than the same with random signs."""
    misfit, rng = misfit_of(problem, problem.signals), np.random.default_rng(0)
    chance = _adjoint_norm(problem, scrambled(misfit, rng), rng)
    return _adjoint_norm(problem, misfit, rng) / chance if chance else 0.0
