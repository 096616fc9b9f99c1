"""The primal-dual iteration of Chambolle and Pock, on factors.

y ← prox of σK F* at y + σK A (W + θ (W − W_before))
W ← threshold(W − τ A* y, τ)
"""

import numpy as np

from phaselift_cli.core.fidelities import DualStep
from phaselift_cli.core.native import aligned_zeros
from phaselift_cli.solvers.lifted.solver import LiftedSolver


class PrimalDual(LiftedSolver):
    def _step_sizes(self) -> tuple[float, float]:
        """A user's τ and σ refer to α trace(W) + data term, in the data's own units."""
        solver, problem, steps = self.settings.solver, self.problem, self.steps
        product = steps.safe_product if solver.steps == "safe" else steps.product
        unit = (self.settings.fidelity.alpha or 1.0) / problem.tensor_scale
        tau = solver.tau and solver.tau * unit
        sigma = (
            solver.sigma and solver.sigma * (problem.data_scale / problem.tensor_scale) ** 2 / unit
        )
        # With a penalty the dual variable settles at a rate of σα, so backing off must spare σ.
        share = max(steps.boldness / 3, 0.03) if self.fidelity.alpha and solver.automatic else 1
        tau = tau or (product / sigma if sigma else share * steps.tau)
        return tau, sigma or product / tau

    def _iterate(self) -> None:
        tau, sigma = self._step_sizes()
        problem, theta = self.problem, self.settings.solver.theta
        step = DualStep(self.dual, self.weights, self.now, self.before, problem.data, sigma, theta)
        self.fidelity.ascend(step, problem.pointwise)
        self._descend(self.factors, tau)


class Admm(PrimalDual):
    """Linearised ADMM on the splitting z = A W, with penalty σK and multiplier y.

    z ← prox of F / σK at A W + y / σK
    y ← y + σK (A W − z)
    W ← threshold(W − τ A* (y + σK (A W − z)), τ)

    The exact W step would invert A* A on full tensors; one proximal gradient step stands for it,
    under the same condition on the step sizes. By Moreau's identity the first two lines are one
    dual step, so z is never stored.
    """

    def _iterate(self) -> None:
        tau, sigma = self._step_sizes()
        problem, multiplier = self.problem, self.dual
        gradient = np.negative(multiplier, out=aligned_zeros(self.now.size, self.now.dtype.type))
        step = DualStep(multiplier, self.weights, self.now, self.now, problem.data, sigma, 0.0)
        self.fidelity.ascend(step, problem.pointwise)
        gradient += multiplier  # now σK (A W − z)
        gradient += multiplier
        self.dual = gradient
        self._descend(self.factors, tau)
        self.dual = multiplier
