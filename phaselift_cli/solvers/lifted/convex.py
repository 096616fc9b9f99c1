"""The convex course: a lifted algorithm, its data term, and when it is done."""

from typing import Any

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.core.fidelities import Ball, Fidelity, Poisson, Tikhonov
from phaselift_cli.core.stall import Stall
from phaselift_cli.core.state import State
from phaselift_cli.problems.base import Problem
from phaselift_cli.solvers.course import Claim, Course, Progress
from phaselift_cli.solvers.lifted.algorithms import solver_class
from phaselift_cli.solvers.lifted.fused import FusedPrimalDual, can_fuse
from phaselift_cli.solvers.lifted.lifting import Lifting, spaces_for
from phaselift_cli.solvers.lifted.solver import LiftedSolver
from phaselift_cli.solvers.settings import FidelitySettings, Settings

EXACT = FidelitySettings(kind="exact")


def fidelity_for(problem: Problem, settings: FidelitySettings) -> Fidelity:
    """Converts from the user's units to the solver's."""
    alpha = (settings.alpha or 0.0) * problem.tensor_scale / problem.data_scale
    if settings.kind == "tikhonov":
        return Tikhonov(alpha / problem.data_scale)
    if settings.kind == "poisson":
        return Poisson(alpha)
    if settings.kind == "ball":
        return Ball((settings.noise or 0.0) * problem.data_norm)
    return Fidelity()


class ConvexCourse(Course):
    """Where exact data determine the covered pixels, every trace norm has the same minimiser
    there. The course then iterates in the coverage inner product, which is fastest, and fills
    the other pixels as the chosen norm would. If that stalls it starts again in the chosen one.
    """

    kept = ("preconditioned", "solver", "stall", "calm", "as_released")
    optional = ("as_released",)

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        fidelity: FidelitySettings,
        start: np.ndarray | None = None,
    ) -> None:
        self.problem, self.settings, self.fidelity = problem, settings, fidelity
        self._start = start
        self.preconditioned = (
            settings.solver.precondition
            and settings.solver.automatic
            and fidelity.kind == "exact"
            and problem.is_ample
        )
        # Decided now: a run may be restored while a calibration has other optics on trial.
        self._may_fuse = bool(problem.field_optics) and can_fuse(settings, fidelity)
        self.as_released = False  # a run of the first release goes on by that release's rules
        self._set_up()

    def _set_up(self) -> None:
        problem, settings = self.problem, self.settings
        if self.preconditioned:
            spaces, self.stall = [problem.coverage_space()], Stall(25, 0.7)
            if not self.as_released:  # it could not change the solution, and would delay it
                settings = settings.model_copy(update={"reweighting": False})
        else:
            spaces, self.stall = spaces_for(problem, settings.space), Stall(100, 0.99)
        kind = solver_class(settings.solver.algorithm, self.fidelity)
        if self._may_fuse and not self.as_released:
            kind = FusedPrimalDual
        self.solver: LiftedSolver = kind(
            Lifting(problem, spaces), fidelity_for(problem, self.fidelity), settings
        )
        self.calm: list[float] = []  # the latest moves

    def leave_coverage(self) -> None:
        self.preconditioned = False
        del self.solver  # its arrays go before the next one's come
        self._set_up()

    def restore(self, state: State) -> None:
        self.preconditioned = bool(state["preconditioned"])
        self.as_released = bool(state.get("as_released", True))
        self._set_up()
        super().restore(state)

    def advance(self) -> Progress:
        if self.preconditioned and self.stall.stalled and not self._at_rounding():
            self.leave_coverage()
        solver = self.solver
        if not solver.iteration:
            solver.start()
            if self._start is not None:
                start = Factors(np.ones(1), (self._start.reshape(1, -1),))
                solver.move_to(solver.lifting.coordinates(start))
        solver.step()
        self.calm = [*self.calm[-19:], solver.move]
        if solver.factors.rank:  # until then the dual variable is growing
            move = sum(self.calm) / len(self.calm)  # one short step would set a lasting record
            self.stall.observe(solver.misfit, *[move][self.preconditioned :])
        values = solver.lifting.unweighted(solver.factors).values
        amplitudes = self.problem.amplitude_residual(solver.amplitude_misfit)
        return Progress("lifted", solver.residual, values, solver.thresholding.restarts, amplitudes)

    def _at_rounding(self) -> bool:
        return bool(self.solver.misfit < 1000 * np.finfo(self.problem.data.dtype).eps)

    def stop_reason(self, tolerance: float) -> str | None:
        if self.fidelity.kind == "exact":
            if self.solver.misfit <= tolerance:
                return "converged"
        elif len(self.calm) == 20 and max(self.calm) <= tolerance:
            return "converged"
        if self.stall.stalled and (not self.preconditioned or self._at_rounding()):
            return "stalled"
        return None

    def tensor(self) -> Factors:
        factors, problem = self.solver.lifting.signals(self.solver.factors), self.problem
        space = self.settings.space
        mu = space.mu if space.kind == "sobolev" else None
        for vector in factors.left:
            signal = vector.reshape(problem.unknowns[0].shape)
            signal[:] = problem.confined(signal, self.preconditioned, mu)
        return factors

    def claim(self) -> Claim:
        asked = self.settings.modes
        return Claim(None if asked == "auto" else asked > 1)

    def details(self) -> dict[str, Any]:
        chosen = self.fidelity.model_dump(include={"alpha", "noise"}, exclude_none=True)
        return {"fidelity": self.fidelity.kind, **chosen}
