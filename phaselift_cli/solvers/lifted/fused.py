"""The primal-dual iteration on intensities, in two sweeps over the detector.

One sweep lifts the iterate, takes the dual step and applies A* y to the iterate's vectors, all
while their fields are in cache. The other measures the block step's residuals. No field is kept,
and of the detector's size only y and A W. The price: σ knows the moves only up to the last but one.
"""

import numpy as np

from phaselift_cli.core.fidelities import Fidelity
from phaselift_cli.engines.ascent import Ascent, DataWeights
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.lifted.lifting import Argument, Lifting
from phaselift_cli.solvers.lifted.primal_dual import PrimalDual
from phaselift_cli.solvers.lifted.thresholding.block import BlockThresholding
from phaselift_cli.solvers.settings import FidelitySettings, Settings

FALLING = 0.8  # of the misfit: while steps leave less, the rank is high enough


def can_fuse(settings: Settings, fidelity: FidelitySettings) -> bool:
    """Other data terms couple the pixels, and other steps must follow the paper to the letter."""
    solver, thresholding = settings.solver, settings.thresholding
    return (
        (solver.algorithm, thresholding.method) == ("primal-dual", "block")
        and thresholding.delta is None
        and solver.automatic
        and fidelity.kind in ("exact", "tikhonov")
    )


class FusedPrimalDual(PrimalDual):
    """Between two steps its dual variable is already that of the next."""

    kept = ("probed", "adjoint_y")
    problem: IntensityProblem
    thresholding: BlockThresholding

    def __init__(self, lifting: Lifting, fidelity: Fidelity, settings: Settings) -> None:
        super().__init__(lifting, fidelity, settings)
        self.thresholding.idle += 1  # it chooses each block one iteration ahead
        self.probed: np.ndarray | None = None  # the iterate's vectors and the probe, if it is due
        self.adjoint_y: np.ndarray | None = None  # A* y on them

    def _sliced_weights(self) -> DataWeights:
        return self.problem.frames.weights(self.settings.fidelity.weights)

    def _rest(self) -> None:
        self.probed = self.adjoint_y = None

    def step(self, is_last: bool = False) -> None:
        """A first step that `is_last` spares the second sweep, and reports the start's misfit."""
        sums = self._sweep() if self.adjoint_y is None else None
        distance, size = self._improve(), float(np.linalg.norm(self.factors.values))
        self.iteration += 1
        self._reweight_if_due()
        if not (is_last and sums and self.factors.rank):
            sums = self._sweep()
        before = self.misfit
        self._observe(distance, size, sums)
        if self.misfit < FALLING * before:
            self.thresholding.put_off_probe()

    def _improve(self) -> float:
        """Tells how far the iterate has moved."""
        assert self.adjoint_y is not None
        tau, old = self._step_sizes()[0], self.factors
        block = old.left if self.probed is None else self.probed
        argument = Argument(self.lifting, old, self.dual, tau)
        found = self.thresholding.improved(argument, tau, old, block, self.adjoint_y)
        self.factors, distance = found
        self._rest()
        return distance

    def _sweep(self) -> list[float]:
        factors, space = self.factors, self.lifting.spaces[0]
        block = self.thresholding.block_for(factors, space)
        values = np.concatenate([factors.values, np.zeros(len(block) - factors.rank)])
        sizes = self._step_sizes()[1], self.settings.solver.theta, self.fidelity.alpha
        step = Ascent(self.dual, self.now, self._sliced_weights(), *sizes)
        fields = self.problem.field_operator
        assert fields is not None
        products, sums = fields.ascend(self.lifting.images(block), values, step)
        adjoint_y = [space.backward(product) for product in products]
        self.adjoint_y = adjoint_y[0][None] if len(adjoint_y) == 1 else np.stack(adjoint_y)
        self.probed = block if len(block) > factors.rank else None
        return sums.tolist()
