"""A lower bound on the lifted objective, from a feasible dual variable, set against the result.

The dual of min trace(W) + F(A W) is max −F*(y) over all y with I + A* y ⪰ 0; with two unknowns,
over all y with ‖A* y‖ ≤ 1. The primal-dual iteration, started at the result, supplies y. Lanczos
steps measure how far y is from feasible, and y is scaled down by that much.
"""

from typing import Any

import numpy as np

from phaselift_cli.core.factors import Factors, combine, gram, random_block
from phaselift_cli.problems.base import Mu, Problem
from phaselift_cli.problems.intensity import DETERMINED
from phaselift_cli.solvers.lifted.convex import fidelity_for
from phaselift_cli.solvers.lifted.lifting import Lifting, spaces_for
from phaselift_cli.solvers.lifted.primal_dual import PrimalDual
from phaselift_cli.solvers.lifted.start import leading_pair
from phaselift_cli.solvers.settings import (
    FidelitySettings,
    Settings,
    SolverSettings,
)

GAP = 1e-3
FEASIBLE = 1e-4
CHECKS, CHECKED_EVERY = 6, 50
LANCZOS_STEPS = 40


def certificate_of(
    problem: Problem,
    settings: Settings,
    chosen: dict[str, Any],
    residual: float,
    tensor: Factors,
) -> dict[str, Any]:
    """For the lifted problem that the run has solved, or the nearest one if it was polished."""
    fidelity = FidelitySettings(
        kind=chosen["fidelity"],
        alpha=chosen.get("alpha") if chosen["fidelity"] in ("tikhonov", "poisson") else None,
        noise=(settings.fidelity.noise or min(chosen["noise"], 0.99))
        if chosen["fidelity"] == "ball"
        else None,
    )
    if settings.polish and tensor.rank:
        is_fit = tensor.rank > 1 and residual > FEASIBLE  # of noisy modes, with no penalty
        if is_fit or (fidelity.alpha and not settings.fidelity.alpha):  # α of another penalty
            fidelity = FidelitySettings(kind="ball", noise=min(residual, 0.99))
        if settings.space.kind == "sobolev":  # the polish fills with less μ0
            tensor = _filled(problem, tensor, settings.space.mu)
    linear = problem.linear()
    if fidelity.noise and linear is not problem:
        radius = fidelity.noise * problem.data_norm / linear.data_norm
        fidelity = FidelitySettings(kind="ball", noise=min(radius, 0.99))
    found = certificate(linear, settings, fidelity, tensor)
    if tensor.rank > 1 and problem.redundancy < DETERMINED * tensor.rank:
        found["meaning"] += f" The measurements are too few to determine a rank of {tensor.rank}."
    return found


def _filled(problem: Problem, tensor: Factors, mu: Mu) -> Factors:
    sides = tuple(side.copy() for side in tensor.sides)
    for vectors in zip(*sides, strict=True):
        pairs = zip(vectors, problem.unknowns, strict=True)
        signals = problem.filled([vector.reshape(unknown.shape) for vector, unknown in pairs], mu)
        for vector, signal in zip(vectors, signals, strict=True):
            vector[:] = signal.ravel()
    return Factors(tensor.values, sides)


def certificate(
    problem: Problem, settings: Settings, fidelity: FidelitySettings, tensor: Factors
) -> dict[str, Any]:
    """`tensor` is the result, with flat signals as factors."""
    max_rank = max(settings.solver.max_rank, tensor.rank)
    plain = Settings(
        space=settings.space,
        fidelity=fidelity,
        solver=SolverSettings(max_rank=max_rank, seed=settings.solver.seed),
        reweighting=False,
    )
    lifting = Lifting(problem, spaces_for(problem, settings.space))
    solver = PrimalDual(lifting, fidelity_for(problem, fidelity), plain)
    solver.start()
    solver.move_to(lifting.coordinates(tensor))
    used = solver.weights > 0
    objective = float(solver.factors.values.sum())
    objective += solver.fidelity.value(solver.now, problem.data, used)
    misfit = problem.pointwise.movement(solver.weights, solver.now, solver.now, problem.data)[2]
    violation = 0.0
    if fidelity.kind in ("exact", "ball"):
        violation = max(misfit**0.5 / problem.data_norm - (fidelity.noise or 0.0), 0.0)

    bound, largest = 0.0, 0.0  # y = 0 is feasible
    for _ in range(CHECKS):
        for _ in range(CHECKED_EVERY):
            solver.step()
        eigenvalue = _largest_value(solver)
        found = -solver.fidelity.conjugate(solver.dual / max(eigenvalue, 1.0), problem.data)
        if found > bound:
            bound, largest = found, eigenvalue
        if violation > FEASIBLE or objective - bound <= GAP * objective:
            break
    gap = 1 - bound / objective if objective else 0.0
    attained = violation <= FEASIBLE and abs(gap) <= GAP
    scale = problem.tensor_scale * (fidelity.alpha or 1.0)
    return {
        "attained": attained,
        "fidelity": fidelity.kind,
        "objective": objective * scale,
        "lower_bound": bound * scale,
        "gap": gap,
        "dual_infeasibility": max(largest - 1, 0.0),
        "primal_infeasibility": violation,
        "meaning": _meaning(attained, gap, violation),
    }


def _largest_value(solver: PrimalDual) -> float:
    """Of −A* y, plus its residual: once along the iterate, and once from a random start."""
    lifting, dual = solver.lifting, solver.dual
    two_sided, space = len(lifting.bases) == 2, lifting.bases[0]
    known = solver.factors.left[:0]

    def apply(block: np.ndarray) -> np.ndarray:
        block = _without(block, known)
        if two_sided:
            return _without(lifting.adjoint(dual, lifting.adjoint(dual, block, 1)), known)
        return _without(-lifting.adjoint(dual, block), known)

    noise = random_block(np.random.default_rng(solver.iteration), 1, space.size, space.dtype)
    largest = 0.0
    for guess in (solver.factors.left[:1], noise)[not solver.factors.rank :]:
        pair = leading_pair(apply, _without(guess, known), GAP / 10, LANCZOS_STEPS)
        largest, known = max(largest, pair.value + pair.residual), pair.vector
    return largest**0.5 if two_sided else largest


def _without(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return block - combine(gram(basis, block).T, basis)


def _meaning(attained: bool, gap: float, violation: float) -> str:
    if attained:
        return (
            f"No tensor of any rank has a lifted objective more than {max(gap, 0):.3%} below the "
            "result's. That makes it a solution of the convex problem, not necessarily the truth."
        )
    if violation > FEASIBLE:
        return f"Not attained: the result misses the data constraint by {violation:.2g}."
    return (
        f"Not attained: the bound lies {gap:.2%} below the result's objective. A tensor of higher "
        "rank may do better, or the dual iteration was too short. This does not prove it wrong."
    )
