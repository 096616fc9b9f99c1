"""What the convex algorithms share: the iterate, its start, thresholding and reweighting.

Each minimises trace(W) + F(A W) over W ⪰ 0, or the nuclear norm plus F for two unknowns.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.core.fidelities import Fidelity
from phaselift_cli.core.native import aligned_array
from phaselift_cli.core.pointwise import Weights, weighted_squares
from phaselift_cli.core.state import Names, Stateful
from phaselift_cli.solvers.lifted.lifting import Argument, Lifting
from phaselift_cli.solvers.lifted.start import spectral_start
from phaselift_cli.solvers.lifted.step_sizes import StepSizes
from phaselift_cli.solvers.lifted.thresholding import thresholding_for
from phaselift_cli.solvers.settings import Settings


class LiftedSolver(Stateful, ABC):
    kept: Names = (
        *("lifting", "thresholding", "steps", "factors", "dual", "now", "before"),
        *("iteration", "residual", "misfit", "move"),
    )
    in_data_order: Names = ("dual", "now", "before")

    def __init__(self, lifting: Lifting, fidelity: Fidelity, settings: Settings) -> None:
        self.lifting, self.fidelity, self.settings = lifting, fidelity, settings
        self.problem = problem = lifting.problem
        self.thresholding = thresholding_for(problem, settings)
        self.steps = StepSizes()
        self.factors = lifting.zero()
        # `now` is A of the iterate, and `before` A of the one before it. Empty until the start.
        self.dual = self.now = self.before = np.zeros(0, problem.data.dtype)
        self.iteration = 0
        self.residual = 1.0  # ‖A W − g‖ / ‖g‖
        self.misfit = 1.0  # the same with the data weights, which a bright peak cannot dominate
        self.amplitude_misfit = 0.0  # ‖√(A W) − √g‖², after a step
        self.move = 1.0  # ‖ΔW‖ / ‖W‖

    @cached_property
    def weights(self) -> np.ndarray:
        return self.problem.weights(self.settings.fidelity.weights)

    def _sliced_weights(self) -> Weights:
        return self.weights

    @cached_property
    def _weighted_norm(self) -> float:
        return weighted_squares(self._sliced_weights(), self.problem.data)[0] ** 0.5

    def _empty(self) -> np.ndarray:
        return aligned_array(self.problem.data.size, self.problem.data.dtype.type)

    def start(self) -> None:
        """The spectral start for automatic steps. Otherwise zero, as in the paper."""
        problem, steps, weights = self.problem, self.steps, self._sliced_weights()
        self.dual, self.now = self._empty(), self._empty()
        problem.spectral_data(weights, out=self.dual)
        unit, eigenvalue = spectral_start(self.lifting, self.dual, self.settings.solver.seed)
        self.lifting.lift(unit, self.now)
        value = problem.fitting_value(self.now, weights)
        steps.tau = steps.level * value
        steps.gain, square = weighted_squares(weights, self.now, problem.data)
        self._weighted_norm = square**0.5  # spares making the weights once more
        steps.bound = self.lifting.squared_norm_bound() * float(weights.max())
        is_warm = self.settings.solver.automatic
        self.now *= value if is_warm else 0
        self.dual *= -1 / eigenvalue if is_warm and eigenvalue > 0 else 0
        if is_warm:
            self.factors = Factors(value * unit.values, unit.sides)
        self._rest()

    def move_to(self, factors: Factors) -> None:
        """Goes on from another iterate, after `start`."""
        self.factors = factors
        self.lifting.lift(factors, self.now)
        self._rest()

    def _rest(self) -> None:
        """As if the iterate had not just moved."""
        self.before = self._empty()
        self.before[:] = self.now

    def step(self, is_last: bool = False) -> None:
        self._reweight_if_due()
        self._iterate()
        self.iteration += 1

    def _reweight_if_due(self) -> None:
        reweighting = self.settings.reweighting
        due = reweighting and self.iteration and self.iteration % reweighting.every == 0
        if reweighting and due and self.factors.rank:
            self._reweight(reweighting.strength)

    @abstractmethod
    def _iterate(self) -> None:
        """One iteration, which ends with `_descend`."""

    def _reweight(self, strength: float) -> None:
        old_bound = self.lifting.spaces[0].squared_norm
        self.factors = self.lifting.reweight(self.factors, strength)
        growth = self.lifting.spaces[0].squared_norm / old_bound
        self.steps.bound *= growth**2
        self.steps.gain *= growth**2
        self.steps.tau /= growth

    def _descend(self, origin: Factors, tau: float) -> None:
        """W ← threshold(origin − τ A* dual, τ)."""
        old = self.factors
        self.now, self.before = self.before, self.now
        argument = Argument(self.lifting, origin, self.dual, tau)
        self.factors = self.thresholding.shrink(argument, tau, old)
        self.lifting.lift(self.factors, self.now)
        problem = self.problem
        movement = problem.pointwise.movement(self.weights, self.now, self.before, problem.data)
        self._observe(
            old.distance(self.factors), float(np.linalg.norm(self.factors.values)), movement
        )

    def _observe(self, distance: float, size: float, movement: Sequence[float]) -> None:
        """Takes ‖ΔW‖, ‖W‖ and the sums of `Pointwise.movement`."""
        change, weighted, plain, amplitudes = movement
        self.residual = plain**0.5 / self.problem.data_norm
        self.amplitude_misfit = amplitudes
        self.misfit = weighted**0.5 / self._weighted_norm
        self.move = distance / size if size else 1.0
        is_rounding = not distance or self.move < 100 * np.finfo(self.dual.dtype).eps
        self.steps.observe(self.move, None if is_rounding else change / distance**2)
