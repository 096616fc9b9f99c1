"""Step sizes. Convergence is proven for τσ‖A‖² < 1, but those steps are far too short.

The automatic rule puts in place of ‖A‖² its value along the moves that the iteration makes,
and backs off toward the safe steps while the iteration does not contract.
"""

from phaselift_cli.core.state import Stateful

# τ as a share of the solution's size. Where the data leave one tensor, more damps the iteration.
LEVEL, AMPLE_LEVEL = 0.3, 0.5
SAFE_PRODUCT = 0.99
FORGETTING = 0.95
WINDOW = 20


class StepSizes(Stateful):
    """τ is also the threshold, as the objective is trace(W) + F(A W)."""

    kept = ("tau", "gain", "bound", "boldness", "moves", "earlier_move")

    def __init__(self) -> None:
        self.level, self.tau = LEVEL, 0.0
        self.gain = 0.0  # the estimate of ‖A ΔW‖² / ‖ΔW‖², with the data weights
        self.bound = 0.0  # a proven upper bound on it
        self.boldness = 0.9
        self.moves: list[float] = []
        self.earlier_move = float("inf")

    @property
    def safe_product(self) -> float:
        return SAFE_PRODUCT / self.bound

    @property
    def product(self) -> float:
        """The automatic τσ."""
        return max(self.boldness / self.gain, self.safe_product)

    def observe(self, move: float, gain: float | None) -> None:
        """Takes a move relative to the iterate, and its gain unless that is lost in rounding."""
        if gain is None:
            return
        self.gain = max(gain, FORGETTING * self.gain)
        self.moves.append(move)
        if len(self.moves) == WINDOW:
            mean = sum(self.moves) / WINDOW
            if mean > self.earlier_move:
                self.boldness *= 0.7
            elif mean < self.earlier_move / 2:
                self.boldness = min(0.9, self.boldness * 1.2)
            self.moves, self.earlier_move = [], mean
