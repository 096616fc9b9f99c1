"""Forward-backward splitting and FISTA, for the Tikhonov data term.

V = W + β (W − W_before), with β = 0 for forward-backward
W ← threshold(V − τ A* (A V − g) / α, τ)

The automatic step is found by backtracking: it holds if τ ‖A (W − V)‖² ≤ α ‖W − V‖².
"""

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.core.fidelities import Fidelity
from phaselift_cli.core.pointwise import chunks, inner
from phaselift_cli.core.state import Names
from phaselift_cli.solvers.lifted.lifting import Lifting
from phaselift_cli.solvers.lifted.solver import LiftedSolver
from phaselift_cli.solvers.settings import Settings

GROWTH = 1.05
ROUNDING = 30


class ForwardBackward(LiftedSolver):
    kept: Names = ("length",)

    def __init__(self, lifting: Lifting, fidelity: Fidelity, settings: Settings) -> None:
        # Data weights scale a dual step, and there is none. On a gradient they would change F.
        plain = settings.fidelity.model_copy(update={"weights": False})
        super().__init__(lifting, fidelity, settings.model_copy(update={"fidelity": plain}))
        self.length = 0.0  # τ / α

    def _iterate(self) -> None:
        self._gradient_step(self.factors, 0.0)

    def _gradient_step(self, origin: Factors, beta: float) -> None:
        problem, solver, alpha = self.problem, self.settings.solver, self.fidelity.alpha
        for part in chunks(self.dual.size):
            fitted = self.now[part] + beta * (self.now[part] - self.before[part])
            self.dual[part] = (fitted - problem.data[part]) * self.weights[part] / alpha
        if solver.tau:  # it refers to α trace(W) + ‖A W − g‖² / 2, in the data's own units
            length = solver.tau * (problem.data_scale / problem.tensor_scale) ** 2
            self._descend(origin, length * alpha)
        elif solver.steps == "safe":
            self._descend(origin, self.steps.safe_product * alpha)
        else:
            self._backtrack(origin)

    def _backtrack(self, origin: Factors) -> None:
        old, safe = self.factors, self.steps.safe_product
        self.length = max(self.length or 1 / self.steps.gain, safe)
        while True:
            self._descend(origin, self.length * self.fidelity.alpha)
            change, allowed = self._change(), self.factors.distance(origin) ** 2 / self.length
            if self.length <= safe or change <= max(allowed, 0):
                if GROWTH * change < allowed and change > 0:
                    self.length *= GROWTH
                return
            self.length = max(self.length / 2, safe)
            self.factors, self.now, self.before = old, self.before, self.now

    def _change(self) -> float:
        """‖A (W − V)‖², less what may be rounding. The gradient still holds A V."""
        data = self.problem.data
        square = -((ROUNDING * float(np.finfo(data.dtype).eps) * self.problem.data_norm) ** 2)
        for part in chunks(data.size):
            misfit = (self.now[part] - data[part]) * self.weights[part]
            misfit -= self.fidelity.alpha * self.dual[part]
            square += inner(misfit, misfit)
        return square


class Fista(ForwardBackward):
    """Beck and Teboulle's β. With automatic steps it starts again when it leads uphill."""

    kept = ("earlier", "momentum")

    def __init__(self, lifting: Lifting, fidelity: Fidelity, settings: Settings) -> None:
        super().__init__(lifting, fidelity, settings)
        self.earlier, self.momentum = lifting.zero(), 1.0

    def _reweight(self, strength: float) -> None:
        plain = self.lifting.unweighted(self.earlier)
        super()._reweight(strength)
        self.earlier = self.lifting.reweighted(plain)

    def _iterate(self) -> None:
        old, momentum = self.factors, (1 + (1 + 4 * self.momentum**2) ** 0.5) / 2
        beta = (self.momentum - 1) / momentum
        values = np.concatenate([(1 + beta) * old.values, -beta * self.earlier.values])
        pairs = zip(old.sides, self.earlier.sides, strict=True)
        origin = Factors(values, tuple(map(np.concatenate, pairs)))
        self._gradient_step(origin, beta)
        new = self.factors
        # ⟨V − W, W − W_before⟩ > 0, by the law of cosines.
        is_uphill = old.distance(origin) ** 2 > new.distance(origin) ** 2 + new.distance(old) ** 2
        is_uphill = is_uphill and beta > 0 and self.settings.solver.automatic
        self.earlier, self.momentum = old, 1.0 if is_uphill else momentum
