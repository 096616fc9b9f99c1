"""The convex solver: a lifted algorithm, its data term, and when it is done."""

from typing import Any

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.core.fidelities import Ball, Fidelity, Poisson, Tikhonov
from phaselift_cli.core.stall import Stall
from phaselift_cli.core.state import State
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.problems.base import NAMES, Problem
from phaselift_cli.solvers.lifted.algorithms import solver_class
from phaselift_cli.solvers.lifted.fused import FusedPrimalDual, can_fuse
from phaselift_cli.solvers.lifted.lifting import Lifting, leading_signals, spaces_for
from phaselift_cli.solvers.lifted.solver import LiftedSolver
from phaselift_cli.solvers.lifted.step_sizes import AMPLE_LEVEL
from phaselift_cli.solvers.settings import FidelitySettings, Settings
from phaselift_cli.solvers.steps import Method, Progress, Step

EXACT = FidelitySettings(kind="exact")
LIFTED = "lifted"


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


def lifted(
    settings: Settings,
    fidelity: FidelitySettings,
    *,
    is_warm: bool = False,
    precondition: bool = True,
    is_one_step: bool = False,
    **more: Any,
) -> Step:
    """A step of the convex solver, from the current image if it `is_warm`. `more` are fields."""

    def method(problem: Problem, *_: object) -> Method:
        start = problem.params.get(IMAGE) if is_warm else None
        return ConvexSolver(problem.linear(), settings, fidelity, start, precondition, is_one_step)

    return Step(LIFTED, method, LIFTED, **more)


class ConvexSolver(Method):
    """Where exact data determine the covered pixels, every trace norm has the same minimiser
    there. It then iterates in the coverage inner product, which is fastest, and fills
    the other pixels as the chosen norm would. If that stalls it starts again in the chosen one.
    """

    kept = ("preconditioned", "solver", "stall", "calm")

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        fidelity: FidelitySettings,
        start: np.ndarray | None = None,
        precondition: bool = True,
        is_one_step: bool = False,
    ) -> None:
        self.problem, self.settings, self.fidelity = problem, settings, fidelity
        self._start, self._is_one_step = start, is_one_step
        self.preconditioned = (
            precondition
            and settings.solver.precondition
            and settings.solver.automatic
            and fidelity.kind == "exact"
            and problem.is_ample
        )
        self._set_up()

    def _set_up(self) -> None:
        problem, settings = self.problem, self.settings
        if self.preconditioned:
            spaces, self.stall = [problem.coverage_space()], Stall(25, 0.7)
            # Reweighting could not change the solution, and would delay it.
            settings = settings.model_copy(update={"reweighting": False})
        else:
            spaces, self.stall = spaces_for(problem, settings.space), Stall(100, 0.99)
        kind = solver_class(settings.solver.algorithm, self.fidelity)
        if problem.field_operator and can_fuse(settings, self.fidelity):
            kind = FusedPrimalDual
        self.solver: LiftedSolver = kind(
            Lifting(problem, spaces), fidelity_for(problem, self.fidelity), settings
        )
        if self.preconditioned:
            self.solver.steps.level = AMPLE_LEVEL
        self.calm: list[float] = []  # the latest moves

    def leave_coverage(self) -> None:
        self.preconditioned = False
        del self.solver  # its arrays go before the next one's come
        self._set_up()

    def restore(self, state: State) -> None:
        self.preconditioned = bool(state["preconditioned"])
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
        solver.step(self._is_one_step)
        self.calm = [*self.calm[-19:], solver.move]
        if solver.factors.rank:  # until then the dual variable is growing
            move = sum(self.calm) / len(self.calm)  # one short step would set a lasting record
            self.stall.observe(solver.misfit, *[move][self.preconditioned :])
        values = solver.lifting.unweighted(solver.factors).values
        amplitudes = self.problem.amplitude_residual(solver.amplitude_misfit)
        return Progress(solver.residual, values, amplitudes, solver.thresholding.restarts)

    def _at_rounding(self) -> bool:
        return bool(self.solver.misfit < 1000 * np.finfo(self.problem.data.dtype).eps)

    def stop_reason(self, tolerance: float) -> str | None:
        if self.settings.polish and self.solver.factors.rank:  # it is only a start
            return None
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

    def estimate(self) -> Params:
        problem, lifting = self.problem, self.solver.lifting
        if not self.solver.factors.rank and len(problem.unknowns) == 1:
            return {IMAGE: problem.first_image()}
        tensor = lifting.signals(self.solver.factors).diagonalised()
        return dict(zip(NAMES, leading_signals(problem, tensor), strict=False))
