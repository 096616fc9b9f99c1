"""What the convex algorithms share: the iterate, its start, thresholding and reweighting.

Each minimises trace(W) + F(A W) over W ⪰ 0, or the nuclear norm plus F for two unknowns.
"""

from abc import ABC, abstractmethod

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.core.fidelities import Fidelity
from phaselift_cli.core.native import aligned_zeros
from phaselift_cli.core.pointwise import inner
from phaselift_cli.core.state import Names, Stateful
from phaselift_cli.solvers.lifted.lifting import Argument, Lifting
from phaselift_cli.solvers.lifted.start import spectral_start
from phaselift_cli.solvers.lifted.steps import LEVEL, Steps
from phaselift_cli.solvers.lifted.thresholding import thresholding_for
from phaselift_cli.solvers.settings import Settings


class LiftedSolver(Stateful, ABC):
    kept: Names = (
        *("lifting", "thresholding", "steps", "factors", "dual", "now", "before"),
        *("iteration", "residual", "misfit", "move"),
    )
    in_data_order: Names = ("dual", "now", "before")

    def __init__(
        self, lifting: Lifting, fidelity: Fidelity, settings: Settings, cached: bool
    ) -> None:
        self.lifting, self.fidelity, self.settings = lifting, fidelity, settings
        self.problem = problem = lifting.problem
        self.thresholding = thresholding_for(problem, settings, cached)
        self.weights = problem.weights(settings.fidelity.weights)
        self._weighted_norm = inner(problem.data, self.weights * problem.data) ** 0.5
        self.steps = Steps()
        self.factors = lifting.zero()
        # `now` is A of the iterate, and `before` A of the one before it.
        self.dual, self.now, self.before = (
            aligned_zeros(problem.data.size, problem.data.dtype.type) for _ in range(3)
        )
        self.iteration = 0
        self.residual = 1.0  # ‖A W − g‖ / ‖g‖
        self.misfit = 1.0  # the same with the data weights, which a bright peak cannot dominate
        self.amplitude_misfit = 0.0  # ‖√(A W) − √g‖², after a step
        self.move = 1.0  # ‖ΔW‖ / ‖W‖

    def start(self) -> None:
        """The spectral start for automatic steps. Otherwise zero, as in the paper."""
        problem, steps = self.problem, self.steps
        data = problem.spectral_data(self.weights)
        unit, eigenvalue = spectral_start(self.lifting, data, self.settings.solver.seed)
        self.lifting.lift(unit, self.now)
        value = problem.fitting_value(self.now, self.weights)
        steps.tau = LEVEL * value
        steps.gain = inner(self.now, self.weights * self.now)
        steps.bound = self.lifting.squared_norm_bound() * float(self.weights.max())
        self.now *= value if self.settings.solver.automatic else 0
        if self.settings.solver.automatic:
            self.factors = Factors(value * unit.values, unit.sides)
            self.before[:] = self.now
            if eigenvalue > 0:
                np.multiply(data, -1 / eigenvalue, out=self.dual)

    def step(self) -> None:
        reweighting = self.settings.reweighting
        due = reweighting and self.iteration and self.iteration % reweighting.every == 0
        if reweighting and due and self.factors.rank:
            self._reweight(reweighting.strength)
        self._iterate()
        self.iteration += 1

    @abstractmethod
    def _iterate(self) -> None:
        """One iteration, which ends with `_descend`."""

    def _reweight(self, strength: float) -> None:
        old_bound = self.lifting.spaces[0].stretch
        self.factors = self.lifting.reweight(self.factors, strength)
        self.thresholding.forget()
        growth = self.lifting.spaces[0].stretch / old_bound
        self.steps.bound *= growth**2
        self.steps.gain *= growth**2
        self.steps.tau /= growth

    def _descend(self, origin: Factors, tau: float) -> None:
        """W ← threshold(origin − τ A* dual, τ)."""
        old = self.factors
        self.now, self.before = self.before, self.now
        argument = Argument(self.lifting, origin, self.dual, tau)
        self.factors = self.thresholding.advance(argument, tau, old, self.now)
        change, weighted, plain, amplitudes = self.problem.pointwise.movement(
            self.weights, self.now, self.before, self.problem.data
        )
        self.residual = plain**0.5 / self.problem.data_norm
        self.amplitude_misfit = amplitudes
        self.misfit = weighted**0.5 / self._weighted_norm
        distance, size = old.distance(self.factors), float(np.linalg.norm(self.factors.values))
        self.move = distance / size if size else 1.0
        is_rounding = not distance or self.move < 100 * np.finfo(self.dual.dtype).eps
        self.steps.observe(self.move, None if is_rounding else change / distance**2)
