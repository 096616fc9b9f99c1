"""The primal-dual iteration of Chambolle and Pock, on factors.

y ← prox of σK F* at y + σK A (W + θ (W − W_before))
W ← threshold(W − τ A* y, τ)
"""

from phaselift_cli.core.fidelities import DualStep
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
