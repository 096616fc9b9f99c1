"""Says whether to trust a result, without the truth. A stack of modes may stand for the image."""

from collections.abc import Callable, Sequence

import numpy as np

from phaselift_cli.problems.base import RANKING, Finding, Problem
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.trust.assessment import Assessment, Evidence, assess
from phaselift_cli.trust.doubts import LIMITS, NEGLIGIBLE, UNFINISHED, doubts
from phaselift_cli.trust.judgement import ErrorPattern, Judgement, graded
from phaselift_cli.trust.operators import judge_operator

UNFINISHED_LIMITS = (0.03, 0.25)
# Wrong images fit the patterns this well, as a share of their contrast.
TRAPPED = 0.3
MERE_NOISE = 0.1  # the share of the squared misfit that a penalty alone can make alike
EXPLAINED = 0.3  # with no larger a share from the model, a fit has reached the noise
UNCALIBRATED = 1.4  # widens the bars of a fitted instrument, whose bootstrap has its model and grid


def judge(problem: Problem, signals: Sequence[np.ndarray], evidence: Evidence) -> Judgement:
    judges: dict[str, Callable[..., Judgement]] = {
        "intensity": _judge_image,
        "operator": judge_operator,
    }
    return judges[problem.family](problem, signals, evidence)


def _judge_image(
    problem: IntensityProblem, signals: Sequence[np.ndarray], run: Evidence
) -> Judgement:
    problem = problem.with_image(signals[0])
    fit, image = problem.evaluation, problem.image
    residual = fit.squared_misfit**0.5 / problem.data_norm
    amplitudes = problem.amplitude_residual(fit.amplitude_misfit)
    figures = {"redundancy": problem.redundancy}
    if not image.any():
        blank = Finding("poor", f"The image is blank. {_advice(problem, run)}")
        return Judgement(residual, [blank], figures, amplitudes)
    found = _assessed(problem, run)
    findings = [_fit_finding(problem, found, residual, amplitudes, run)]
    findings += doubts(problem, found, run)
    own = problem.findings()
    if own and "calibration" in run.summary.details and findings[0].verdict != "good":
        findings.append(Finding("good", "The calibration is no surer than the image.", 0.0))
    is_explained = not found.residuals or found.residuals.model_share <= EXPLAINED
    findings += [each._replace(reason=_told(each, is_explained)) for each in own]
    pattern = _error_pattern(problem, image, found, run)
    return Judgement(residual, findings, figures | _parts(amplitudes, found), amplitudes, pattern)


def _told(finding: Finding, is_explained: bool) -> str:
    return f"{finding.reason} {finding.cure * is_explained}".strip()


def _assessed(problem: IntensityProblem, run: Evidence) -> Assessment:
    part = problem.excerpt()
    found, image, seen = assess(part, run), problem.image, part.image
    if part is problem:
        return found
    # The errors in the excerpt's middle stand for those all over the image.
    middle = tuple(slice(length // 4, length - length // 4) for length in seen.shape)
    crops = (each[middle] for each in found.samples)
    tiled = (np.tile(crop, -(-np.array(image.shape) // crop.shape)) for crop in crops)
    return found._replace(samples=[each[tuple(map(slice, image.shape))] for each in tiled])


def _error_pattern(
    problem: IntensityProblem, image: np.ndarray, found: Assessment, run: Evidence
) -> ErrorPattern:
    dimness = 1 / (problem.coverage + 0.01 + 2 * run.summary.strength)
    dimness = problem.framed(dimness if problem.support is None else dimness * problem.support)
    pattern = ErrorPattern(
        problem.framed(image), found.samples, problem.lit, is_shrunk=run.summary.is_likelihood
    )
    if run.summary.calibrates_first:
        pattern = pattern._replace(margin=UNCALIBRATED, floor=problem.grid_errors())
    # If it is complex, the unknown is a transform of the image.
    return pattern if np.iscomplexobj(dimness) else pattern._replace(dimness=dimness)


def _fit_finding(
    problem: IntensityProblem, found: Assessment, residual: float, amplitudes: float, run: Evidence
) -> Finding:
    error, residuals = found.error, found.residuals
    verdict = graded(error, LIMITS)
    if residuals is None:
        return Finding(verdict, "" if verdict == "good" else _unseen(problem, error), error)
    limits = UNFINISHED_LIMITS if run.stop_reason in UNFINISHED else LIMITS
    doubted = residuals.model_share if residuals.is_told else 1.0
    is_trapped = doubted > MERE_NOISE and found.misfit * doubted**0.5 > TRAPPED * residuals.contrast
    grades = verdict, graded(found.from_model, limits), RANKING[is_trapped]
    verdict = max(grades, key=RANKING.index)
    is_marked = verdict != "good" and problem.is_ample and residuals.cause is not None
    is_misfit = is_trapped or is_marked or residuals.model_share > MERE_NOISE
    reason = f"The fit is down to the noise, about {residual:.2%} of the data."
    if is_misfit or residuals.model_share > MERE_NOISE / 3:
        noise, model = _parts(amplitudes, found).values()
        reason = (
            f"The image misses the amplitudes by {amplitudes:.2%}: {noise:.2%} looks like noise, "
            f"and {model:.2%} is a misfit of the model or of the image."
        )
    if verdict == "good":
        return Finding(verdict, reason if found.misfit > NEGLIGIBLE else "", error)
    if mismatch := problem.mismatch():
        return Finding("poor", f"{reason} {mismatch}", error)
    if is_trapped or is_marked or (is_misfit and found.from_model > found.from_noise / 3):
        advice = _advice(problem, run, residuals.cause)
    elif error > 2 * found.misfit:
        advice = _unseen(problem, error)
    else:
        advice = (
            f"Noise this strong could leave an error of {min(error, 1):.0%}. "
            f"Use more light or {problem.cure}."
        )
    return Finding(verdict, f"{reason} {advice}", error)


def _parts(amplitudes: float, found: Assessment) -> dict[str, float]:
    share = found.residuals.model_share if found.residuals else 0.0
    return {
        "noise_misfit": amplitudes * (1 - share) ** 0.5,
        "model_misfit": amplitudes * share**0.5,
    }


def _unseen(problem: IntensityProblem, error: float) -> str:
    return (
        f"The data hardly see part of the image: one that differs by {min(error, 1):.0%} fits "
        f"them as well. Use {problem.cure}, or more of the detector."
    )


def _advice(problem: IntensityProblem, run: Evidence, cause: str | None = None) -> str:
    if not run.settings.solver.automatic:
        return "Remove solver.tau, solver.sigma and solver.steps, to have the steps chosen for you."
    if run.rank > 1:
        return (
            f"The lifted iterate has rank {run.rank}, so it is no single image. "
            "Set polish: true, or raise solver.iterations."
        )
    if cause and problem.is_ample and run.stop_reason != "interrupted":
        return cause
    if not (problem.is_ample or run.summary.calibrates_first):
        more = " or iterations" if run.stop_reason == "iteration limit" else ""
        return (
            f"With {problem.redundancy:.1f} measurements for each unknown the search may have "
            f"failed: try {problem.cure}{more}, or a prior. "
            f"Else check {problem.suspects}."
        )
    if run.stop_reason in UNFINISHED:
        return "The run had not converged: raise solver.iterations and use --resume."
    return f"The cause is unknown; check {problem.suspects}."
