"""Says whether to trust the result of a bilinear or a user's problem, without the truth.

A small residual is not enough: the data may fit other images as well. So a bootstrap
starts from a disturbed answer, on the answer's own data plus noise like the residual. How far
from the answer it ends estimates the error.
"""

from collections.abc import Sequence

import numpy as np

from phaselift_cli.core.pointwise import inner
from phaselift_cli.core.stall import Stall
from phaselift_cli.problems.base import NAMES, Finding
from phaselift_cli.problems.operator_problem import OperatorProblem
from phaselift_cli.problems.operators import gaussian
from phaselift_cli.solvers.bilinear.rank_one import (
    NOISE_LIKE,
    RankOneFit,
    misfit_of,
    residual_structure,
    scrambled,
)
from phaselift_cli.solvers.lifted.lifting import L2, spaces_for
from phaselift_cli.trust.assessment import FULL_REPLICATES, Evidence
from phaselift_cli.trust.bootstrap import SAME_FIT
from phaselift_cli.trust.judgement import ErrorPattern, Judgement, graded

EXACT_FIT = 1e-3
DISTURBANCE = 0.3
REPLICATE_STEPS = 200
LIMITS = (0.07, 0.25)  # errors up to which a result is good, and uncertain
# Where the data hold some directions only weakly, wrong minima fit nearly as well as the right one.
WEAK_ERROR, WEAK_GAIN, ROUNDING = 0.01, 10, 1e-5
LEAST_REDUNDANCY = 1.2


def _disturbed(signal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Half of the push is white, and half has the signal's own spectrum."""
    white = gaussian(rng, signal.shape, np.isrealobj(signal)) / signal.size**0.5
    other = np.fft.fftn(gaussian(rng, signal.shape, np.isrealobj(signal)))
    alike = np.fft.ifftn(np.fft.fftn(signal) * other / np.abs(other))
    push = white * np.linalg.norm(signal) + (alike.real if np.isrealobj(signal) else alike)
    return (signal + DISTURBANCE * 0.5**0.5 * push).astype(signal.dtype)


def replicate_difference(
    problem: OperatorProblem, signals: Sequence[np.ndarray], seed: int
) -> np.ndarray:
    misfit, rng = misfit_of(problem, signals), np.random.default_rng(seed)
    # The fit has absorbed the share 1 / redundancy of the noise.
    noise = scrambled(misfit, rng) * float(1 - 1 / problem.redundancy) ** -0.5
    spaces = spaces_for(problem, L2)
    replicate = RankOneFit(problem, spaces, problem.data + misfit + noise, 0.0)
    disturbed = [_disturbed(signal, rng) for signal in signals]
    if problem.tied:
        disturbed[1] = disturbed[0].conj()
    for weighted in (True, False):
        replicate.begin(disturbed, weighted)
        stall = Stall(15, 0.99)
        for _ in range(REPLICATE_STEPS // 2):
            replicate.step()
            stall.observe(replicate.lbfgs.value**0.5)
            if stall.stalled or replicate.residual < EXACT_FIT / 100:
                break
        disturbed = replicate.signals()
    answer, other = problem.answer(signals), problem.answer(disturbed)
    if problem.covered is not None:
        answer[0], other[0] = answer[0] * problem.covered, other[0] * problem.covered
    # Had the replicate gone on to fit as closely as the run did, it would have come nearer.
    behind = SAME_FIT * inner(misfit, misfit) ** 0.5 / problem.data_norm / (replicate.residual or 1)
    return (problem.aligned(other, answer) - answer[0]) * min(behind, 1.0) ** 0.5


def judge_operator(
    problem: OperatorProblem, signals: Sequence[np.ndarray], run: Evidence
) -> Judgement:
    signals = problem.factors_from(signals)
    misfit, image = misfit_of(problem, signals), problem.answer(signals)[0]
    residual = inner(misfit, misfit) ** 0.5 / problem.data_norm
    figures = {"redundancy": float(problem.redundancy)}
    if hopeless := _hopeless(problem, residual):
        findings = [Finding("poor", each) for each in (*hopeless, problem.advice)]
        unknown = ErrorPattern(image, [np.ones_like(image)], None) if image.any() else None
        return Judgement(residual, findings, figures, pattern=unknown)
    structure = figures["residual_structure"] = residual_structure(
        problem.at(dict(zip(NAMES, signals, strict=False)))
    )
    seeds = range(1, 1 + (FULL_REPLICATES if run.is_thorough else 1))
    samples = [replicate_difference(problem, signals, seed) for seed in seeds]
    seen = image if problem.covered is None else image * problem.covered
    error = float(np.linalg.norm(samples) / np.linalg.norm(seen)) / len(samples) ** 0.5
    findings = [_error_finding(error, residual)]
    if residual > EXACT_FIT and structure >= NOISE_LIKE:
        reason = (
            f"The residual of {residual:.2g} is not noise: the run has not converged, it rests "
            "in a wrong minimum, or the data do not follow the model. Try more solver.iterations."
        )
        findings.insert(0, Finding("poor" if residual > 0.05 else "uncertain", reason, residual))
    if any(each.verdict != "good" for each in findings):
        findings.append(Finding("good", problem.advice, 0.0))
    return Judgement(
        residual, findings, figures, pattern=ErrorPattern(image, samples, problem.covered)
    )


def _hopeless(problem: OperatorProblem, residual: float) -> list[str]:
    if problem.redundancy < LEAST_REDUNDANCY:
        return [
            f"There are only {problem.redundancy:.2g} measurements for each unknown, "
            "so other images may fit the data as well."
        ]
    if residual > 0.5:
        reason = f"The result leaves {residual:.0%} of the data unexplained."
        return [reason, "Check that the data follow the model."]
    return []


def _error_finding(error: float, residual: float) -> Finding:
    if (verdict := graded(error, LIMITS)) != "good":
        reason = f"The data fix the image only to a relative error of about {error:.2g}."
        return Finding(verdict, reason, error)
    if error > max(WEAK_ERROR, WEAK_GAIN * residual) and residual > ROUNDING:
        reason = "The problem is ill-conditioned: a wrong image could fit as closely as this."
        return Finding("uncertain", reason, error)
    return Finding("good", "", error)
