"""Picks the convex algorithm that the settings name."""

from phaselift_cli.solvers.lifted import LiftedSolver
from phaselift_cli.solvers.primal_dual import PrimalDual
from phaselift_cli.solvers.settings import FidelitySettings


def solver_class(algorithm: str, fidelity: FidelitySettings) -> type[LiftedSolver]:
    return {"primal-dual": PrimalDual}[algorithm]
