"""Says whether to trust a result, without the truth. A stack of modes may stand for the image."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from phaselift_cli.problems.base import Problem
from phaselift_cli.problems.findings import RANKING, Finding
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.noise import noise_evidence
from phaselift_cli.solvers.polish.course import NOISE_MARGIN, SMOOTH, SOLVED
from phaselift_cli.solvers.polish.penalties import roughness
from phaselift_cli.solvers.trust.operators import judge_operator

# Estimated errors up to which a result is good, and uncertain. Noise spreads its error evenly
# and the estimate is firm. A misfit of unknown origin may stand for a wrong patch of the image.
NOISE_LIMITS = (0.15, 0.5)
MISFIT_LIMITS = (0.03, 0.25)


class Evidence(NamedTuple):
    """What the run knows besides its image."""

    rank: int
    stop_reason: str
    details: dict[str, Any]
    automatic_steps: bool


class Judgement(NamedTuple):
    residual: float
    verdict: str
    reasons: list[str]
    details: dict[str, Any]
    amplitude_residual: float | None = None


def judge(problem: Problem, signals: Sequence[np.ndarray], evidence: Evidence) -> Judgement:
    judges: dict[str, Callable[..., Judgement]] = {
        "intensity": _judge_image,
        "operator": lambda problem, signals, _: Judgement(*judge_operator(problem, signals)),
    }
    return judges[problem.family](problem, signals, evidence)


def _graded(error: float, limits: tuple[float, float]) -> str:
    return RANKING[sum(not error <= limit for limit in limits)]


def _judge_image(
    problem: IntensityProblem, signals: Sequence[np.ndarray], evidence: Evidence
) -> Judgement:
    image = signals[0]
    fit = problem.fit(image)
    residual = fit.squared_misfit**0.5 / problem.data_norm
    misfit = 2 * (fit.loss / problem.used_count) ** 0.5
    findings = [_fit_finding(problem, misfit, residual, evidence)]
    image = image.reshape(-1, *problem.optics.image_shape)[0]
    if not problem.is_determined and problem.mode_count == 1:
        findings.append(_scarcity_finding(problem, image, evidence))
    findings += problem.findings(image)
    verdict = max((finding.verdict for finding in findings), key=RANKING.index)
    details = {
        "estimated_error": min(max(finding.error for finding in findings), 1.0),
        "redundancy": problem.redundancy,
    }
    reasons = [finding.reason for finding in findings if finding.reason]
    return Judgement(
        residual, verdict, reasons, details, problem.amplitude_residual(fit.amplitude_misfit)
    )


def _fit_finding(
    problem: IntensityProblem, misfit: float, residual: float, run: Evidence
) -> Finding:
    """How far noise or a misfit in the data moves the image, pixels in dim light included."""
    dimness = float(np.mean(1 / np.maximum(problem.coverage[problem.covered], 0.05)))
    surplus = max(problem.used_count / problem.real_unknowns - 1, 0.25)
    scatter = min(misfit, residual * problem.data_norm / problem.used_count**0.5)
    from_noise = scatter * (dimness / 2 / surplus * (1 + 1 / surplus)) ** 0.5
    if problem.optics.frame_shape == problem.wave_shape:
        # Without oversampling, neighbours give a held-out pixel no help.
        from_noise = min(from_noise, run.details.get("held_out_error", from_noise))
    # A misfit that is not noise need not average out, least of all on scarce data.
    from_misfit = misfit * dimness**0.5 * (1.0 if problem.is_ample else 4.0)
    if misfit <= SOLVED:
        return Finding("good", "", from_misfit)
    noise = noise_evidence(problem)
    if residual <= NOISE_MARGIN * noise.level:
        verdict = _graded(from_noise, NOISE_LIMITS)
        reason = f"The fit is down to the noise, about {noise.level:.2%} of the data."
        if verdict != "good":
            reason += (
                f" Noise this strong could leave an error of {min(from_noise, 1):.0%}, and fine "
                f"detail comes from the prior. Use more light or {problem.cure}."
            )
            if mismatch := problem.mismatch():
                return Finding("poor", f"{reason} {mismatch}", from_noise)
        return Finding(verdict, reason, from_noise)
    verdict = _graded(from_misfit, MISFIT_LIMITS)
    if verdict == "good":
        return Finding(verdict, "", from_misfit)
    known = f"noise explains {noise.level:.2%}" if noise.source else "the noise level is unknown"
    reason = f"The image misses the data by {residual:.2%}, and {known}."
    if mismatch := problem.mismatch():
        return Finding("poor", f"{reason} {mismatch}", from_misfit)
    return Finding(verdict, f"{reason} {_advice(problem, run)}", from_misfit)


def _advice(problem: IntensityProblem, run: Evidence) -> str:
    model = f"Check {problem.suspects}."
    if not run.automatic_steps:
        return "Remove solver.tau, solver.sigma and solver.steps, to have the steps chosen for you."
    if run.rank > 1:
        return (
            f"The lifted iterate has rank {run.rank}, so it is no single image. "
            "Set polish: true, or raise solver.iterations."
        )
    if not problem.is_ample:
        more = " or iterations" if run.stop_reason == "iteration limit" else ""
        return (
            f"With {problem.redundancy:.1f} measurements for each unknown the search may have "
            f"failed: try {problem.cure}{more}, oversampling, or a prior. {model}"
        )
    if run.stop_reason in ("iteration limit", "interrupted"):
        return "The run had not converged: raise solver.iterations and use --resume."
    return model


def _scarcity_finding(problem: IntensityProblem, image: np.ndarray, run: Evidence) -> Finding:
    """A close fit proves nothing here. Predicting pixels that were kept out of the fit does."""
    scarce = f"With {problem.redundancy:.2f} measurements for each unknown, wrong images fit too"
    cure = f"Use {problem.cure}, oversampling, or a support."
    error = run.details.get("held_out_error")
    if error is None:
        is_smooth = roughness(image, problem.covered) < SMOOTH
        return Finding("uncertain" if is_smooth else "poor", f"{scarce}. {cure}")
    verdict = _graded(error, MISFIT_LIMITS)
    reason = f"{scarce}; this one predicts held-out pixels to {error:.1%}."
    return Finding(verdict, reason if verdict == "good" else f"{reason} {cure}", error)
