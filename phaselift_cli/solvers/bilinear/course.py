"""The course of a bilinear or a user's problem: lifted iterations, then least squares at rank one.

If the polish comes to rest on a residual that is not noise, the lifted iteration goes on for
twice as long again and hands over. The best fit so far is the answer.
"""

from typing import Any

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.core.fill import undarkened
from phaselift_cli.core.stall import Stall
from phaselift_cli.errors import InputError
from phaselift_cli.problems.operator_problem import OperatorProblem
from phaselift_cli.solvers.bilinear.rank_one import RankOneFit
from phaselift_cli.solvers.bilinear.start import completed
from phaselift_cli.solvers.course import Course, Progress
from phaselift_cli.solvers.lifted.convex import EXACT, ConvexCourse, fidelity_for
from phaselift_cli.solvers.lifted.lifting import L2, leading_signals, spaces_for
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.trust.operators import NOISE_LIKE, residual_structure

FIRST_HANDOVER = 30
PATIENCE, PROGRESS = 30, 0.99


def _check_settings(settings: Settings) -> None:
    for is_set, key in (
        (settings.fidelity.kind == "poisson", "fidelity.kind poisson"),
        (settings.prior.tv, "prior.tv"),
    ):
        if is_set:
            raise InputError(f"{key} belongs to masked Fourier intensities, not to this problem")


class OperatorCourse(Course):
    kept = ("convex", "fit", "stall", "phase", "handover", "best", "best_value")

    def __init__(self, problem: OperatorProblem, settings: Settings) -> None:
        _check_settings(settings)
        self.problem, self.settings = problem, settings
        fidelity = EXACT if settings.fidelity.kind == "auto" else settings.fidelity
        self.convex = ConvexCourse(problem, settings, fidelity)
        alpha = fidelity_for(problem, fidelity).alpha
        # Only the penalty tells one inner product from another.
        spaces = spaces_for(problem, settings.space if alpha else L2)
        self.fit = RankOneFit(problem, spaces, problem.data, alpha)
        self.stall = Stall(PATIENCE, PROGRESS)
        self.phase, self.handover = "lifted", FIRST_HANDOVER  # then "polish", then "rested"
        self.best: list[np.ndarray] | None = None  # the signals of the best polish that is over
        self.best_value = float("inf")
        if problem.start is not None:
            if not settings.polish:
                raise InputError("start: this problem takes one only with polish: true")
            self._polish(completed(problem, problem.start), False)

    def advance(self) -> Progress:
        solver = self.convex.solver
        is_due = self.phase == "lifted" and solver.iteration >= self.handover
        if is_due and self.settings.polish and solver.factors.rank:
            weighted = self.settings.fidelity.weights and self.convex.fidelity.kind == "exact"
            tensor = self.convex.tensor().diagonalised()
            self._polish(leading_signals(self.problem, tensor), weighted)
        if self.phase == "lifted":
            return self.convex.advance()
        self.fit.step()
        self.stall.observe(self.fit.search.value**0.5)
        signals = self.fit.signals()
        if self.phase == "polish" and self.stall.stalled:
            self._after_stall(signals)
        size = np.linalg.norm(signals[0]) * np.linalg.norm(signals[-1])
        return Progress("polish", self.fit.residual, np.array([size], float))

    def _polish(self, signals: list[np.ndarray], weighted: bool) -> None:
        self.fit.begin(signals, weighted)
        self.stall.reset()
        self.phase = "polish"

    def _after_stall(self, signals: list[np.ndarray]) -> None:
        fit = self.fit
        if fit.residual < 100 * np.finfo(fit.data.dtype).eps:
            self.phase = "rested"
        elif fit.weighted:  # the weights speed it up, but would amplify noise
            self._polish(signals, False)
        else:
            is_again = abs(fit.search.value / self.best_value - 1) < 0.02
            is_noise = is_again or residual_structure(self.problem, signals) < NOISE_LIKE
            self.phase = "rested" if is_noise else "lifted"
            self.handover = 3 * self.convex.solver.iteration or FIRST_HANDOVER
            if fit.search.value < self.best_value:
                self.best, self.best_value = signals, fit.search.value

    def stop_reason(self, tolerance: float) -> str | None:
        if not self.settings.polish:
            return self.convex.stop_reason(tolerance)
        if self.phase == "lifted":
            return None if self.convex.solver.factors.rank else self.convex.stop_reason(tolerance)
        if self.fit.residual <= max(tolerance, self.convex.fidelity.noise or 0):
            return "converged"
        return "stalled" if self.phase == "rested" else None

    def tensor(self) -> Factors:
        signals = self.best
        if self.phase != "lifted" and (signals is None or self._is_record()):
            signals = self.fit.signals()
        if signals is None:
            return self.convex.tensor()
        if (space := self.settings.space).kind == "sobolev":
            signals = self.problem.filled(signals, undarkened(space.mu))
        return Factors(np.ones(1), tuple(signal.reshape(1, -1) for signal in signals))

    def _is_record(self) -> bool:
        if self.fit.weighted:  # its value is in another norm
            return self.fit.residual * self.problem.data_norm < self.best_value**0.5
        return self.fit.search.value < self.best_value

    def details(self) -> dict[str, Any]:
        return {"problem": self.problem.name} | self.convex.details()
