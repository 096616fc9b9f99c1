"""Picks the convex algorithm that the settings name, and refuses what has no meaning for it."""

from phaselift_cli.errors import InputError
from phaselift_cli.solvers.lifted.forward_backward import Fista, ForwardBackward
from phaselift_cli.solvers.lifted.primal_dual import Admm, PrimalDual
from phaselift_cli.solvers.lifted.solver import LiftedSolver
from phaselift_cli.solvers.settings import FidelitySettings, Settings

SOLVERS: dict[str, type[LiftedSolver]] = {
    "primal-dual": PrimalDual,
    "forward-backward": ForwardBackward,
    "fista": Fista,
    "admm": Admm,
}
GRADIENT_METHODS = ("forward-backward", "fista")
NO_GRADIENT = {
    "auto": "auto chooses among constraints on the data, which have none",
    "exact": "exact is a constraint and has none",
    "ball": "ball is a constraint and has none",
    "poisson": "that of poisson is unbounded near zero intensity",
}


def solver_class(algorithm: str, fidelity: FidelitySettings) -> type[LiftedSolver]:
    if algorithm in GRADIENT_METHODS and fidelity.kind != "tikhonov":
        raise InputError(
            f"solver.algorithm {algorithm} steps along the gradient of the data term, but "
            f"fidelity.kind {NO_GRADIENT[fidelity.kind]}; set fidelity to "
            "{kind: tikhonov, alpha: ...}, or use primal-dual or admm"
        )
    return SOLVERS[algorithm]


def check_combination(settings: Settings) -> None:
    solver = settings.solver
    solver_class(solver.algorithm, settings.fidelity)
    if solver.sigma is not None and solver.algorithm in GRADIENT_METHODS:
        raise InputError(f"solver.sigma is a dual step, and {solver.algorithm} takes none")
    if solver.theta != 1 and solver.algorithm != "primal-dual":
        raise InputError(f"solver.theta belongs to primal-dual, not to {solver.algorithm}")
    if (
        solver.steps == "safe"
        and solver.tau
        and (solver.sigma or solver.algorithm in GRADIENT_METHODS)
    ):
        raise InputError("solver.steps safe has no step left to choose; leave it or solver.tau out")
