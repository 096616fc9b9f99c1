"""Whether what a tensor of rank one leaves unexplained is noise."""

from collections.abc import Sequence

import numpy as np

from phaselift_cli.core.factors import random_block
from phaselift_cli.core.pointwise import inner
from phaselift_cli.problems.operator_problem import OperatorProblem
from phaselift_cli.solvers.lifted.lifting import L2, spaces_for

NOISE_LIKE = 1.6
POWER_STEPS = 8


def misfit_of(problem: OperatorProblem, signals: Sequence[np.ndarray]) -> np.ndarray:
    misfit = -problem.data
    problem.lift(signals, 1.0, misfit)
    return misfit


def scrambled(misfit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return misfit * rng.choice(np.array([-1, 1], misfit.dtype), misfit.size)


def _adjoint_norm(problem: OperatorProblem, dual: np.ndarray, rng: np.random.Generator) -> float:
    """The largest singular value of A* dual, roughly."""
    spaces = spaces_for(problem, L2)
    vector, size = random_block(rng, 1, spaces[-1].size, spaces[-1].dtype)[0], 1.0
    for _ in range(POWER_STEPS):
        for side, source, target in ((0, spaces[-1], spaces[0]), (1, spaces[0], spaces[-1])):
            vector = target.backward(problem.adjoint(dual, source.signal(vector / size), side))
            if not (size := inner(vector, vector) ** 0.5):
                return 0.0
    return size


def residual_structure(problem: OperatorProblem) -> float:
    """How much better one more rank would fit the residual than the same with random signs."""
    misfit, rng = misfit_of(problem, problem.signals), np.random.default_rng(0)
    chance = _adjoint_norm(problem, scrambled(misfit, rng), rng)
    return _adjoint_norm(problem, misfit, rng) / chance if chance else 0.0
