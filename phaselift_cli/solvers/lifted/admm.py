"""Linearised ADMM on the splitting z = A W, with penalty σK and multiplier y.

z ← prox of F / σK at A W + y / σK
y ← y + σK (A W − z)
W ← threshold(W − τ A* (y + σK (A W − z)), τ)

The exact W step would invert A* A on full tensors; one proximal gradient step stands for it.
By Moreau's identity the first two lines are one dual step, so z is never stored.
"""

import numpy as np

from phaselift_cli.core.fidelities import DualStep
from phaselift_cli.core.native import aligned_zeros
from phaselift_cli.solvers.lifted.primal_dual import PrimalDual


class Admm(PrimalDual):
    """Its step sizes obey the same condition as those of the primal-dual iteration."""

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
