"""Says whether to trust a result, without the truth."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.problems.base import Problem
from phaselift_cli.solvers.settings import Settings


class Judgement(NamedTuple):
    residual: float
    verdict: str
    reasons: list[str]
    details: dict[str, Any]


def judge(
    problem: Problem, settings: Settings, signals: Sequence[np.ndarray], tensor: Factors
) -> Judgement:
    fitted, weights = np.zeros_like(problem.data), problem.weights(False)
    problem.lift(signals, 1.0, fitted)
    misfit = problem.pointwise.movement(weights, fitted, fitted, problem.data)[2]
    residual = misfit**0.5 / problem.data_norm
    if residual < 1e-3 and problem.redundancy > 1.5:
        return Judgement(residual, "good", [], {})
    reason = f"The image leaves a residual of {residual:.2g}."
    return Judgement(residual, "poor" if residual > 0.1 else "uncertain", [reason], {})
