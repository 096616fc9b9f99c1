"""Says whether to trust a result, without the truth. A stack of modes may stand for the image."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from phaselift_cli.problems.base import RANKING, Finding, Problem
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.trust.assessment import Assessment, Evidence, assess
from phaselift_cli.trust.contrast import contrast_of, over_contrast
from phaselift_cli.trust.doubts import NEGLIGIBLE, UNFINISHED, doubts, limits_of
from phaselift_cli.trust.factors import FACTORS
from phaselift_cli.trust.halves import from_halves
from phaselift_cli.trust.judgement import ErrorPattern, Judgement, graded
from phaselift_cli.trust.operators import judge_operator

UNFINISHED_LIMITS = (0.03, 0.25)
# Wrong images fit the patterns this well, as a share of their contrast.
TRAPPED = 0.3
MERE_NOISE = 0.1  # the share of the squared misfit that a penalty alone can make alike
EXPLAINED = 0.3  # with no larger a share from the model, a fit has reached the noise
UNKNOWN_CAUSE = "The cause is unknown"
OVER_CONTRAST = 2.5  # times the limits of the error: those of the error over the contrast
LIKE_BLANK = 0.7  # an error over the contrast
BLANK = 0.02  # an image that is known so well is not poor, even if there is nothing to see


def judge(problem: Problem, signals: Sequence[np.ndarray], evidence: Evidence) -> Judgement:
    judges: dict[str, Callable[..., Judgement]] = {
        "intensity": _judge_image,
        "operator": judge_operator,
    }
    judgement = judges[problem.family](problem, signals, evidence)
    if judgement.contrast is None and (pattern := judgement.pattern):
        judgement = judgement._replace(contrast=contrast_of(pattern.image, pattern.lit))
    return judgement.adding(_contrast_findings(judgement, limits_of(problem)))


def _judge_image(
    problem: IntensityProblem, signals: Sequence[np.ndarray], run: Evidence
) -> Judgement:
    problem = problem.with_image(signals[0])
    fit, image = problem.evaluation, problem.image
    residual = fit.squared_misfit**0.5 / problem.data_norm
    amplitudes = problem.amplitude_residual(fit.amplitude_misfit)
    figures: dict[str, Any] = {"redundancy": problem.redundancy}
    if not image.any():
        blank = Finding("poor", f"The image is blank. {_advice(problem, run)}")
        return Judgement(residual, [blank], figures, amplitudes)
    found, framed = _assessed(problem, run), problem.framed(image)
    contrast = contrast_of(framed, problem.lit, problem.unseen) if problem.is_specimen else 1.0
    findings = [_fit_finding(problem, found, contrast, residual, amplitudes, run)]
    findings += doubts(problem, found, run)
    own = problem.findings()
    if own and "calibration" in run.summary.details and findings[0].verdict != "good":
        findings.append(Finding("good", "The calibration is no surer than the image.", 0.0))
    is_explained = not found.residuals or found.residuals.model_share <= EXPLAINED
    is_seen = (
        _by_contrast(found.error, contrast, limits_of(problem)) == findings[0].verdict == "good"
    )
    findings += [each._replace(reason=_told(each, is_seen, is_explained)) for each in own]
    figures |= _parts(amplitudes, found)
    if run.is_thorough and problem.kind.endswith("scan"):
        figures |= from_halves(problem.excerpt(), run)
    pattern = _error_pattern(problem, framed, found, run)
    return Judgement(residual, findings, figures, amplitudes, pattern, contrast)


def _by_contrast(error: float, contrast: float, limits: tuple[float, float]) -> str:
    verdict = graded(over_contrast(error, contrast) / OVER_CONTRAST, limits)
    return "uncertain" if verdict == "poor" and error < BLANK else verdict


def _contrast_findings(judgement: Judgement, limits: tuple[float, float]) -> list[Finding]:
    """A faint specimen leaves a small error even where nothing of it is seen."""
    error, contrast = judgement.error, judgement.contrast
    if contrast is None or (verdict := _by_contrast(error, contrast, limits)) == "good":
        return []
    share = over_contrast(error, contrast)
    reason = f"The specimen is faint, and the error may be {share:.0%} of its contrast."
    if share > LIKE_BLANK:
        reason = f"Little is seen: the image is hardly better than a blank one. {reason}"
    is_worse = RANKING.index(verdict) > RANKING.index(graded(error, limits))
    return [Finding(verdict, reason, error)] * is_worse


def _told(finding: Finding, is_seen: bool, is_explained: bool) -> str:
    """What a calibration has found is worth stating only beside a good image."""
    is_sure = is_seen and (is_explained or finding.verdict == "good")
    return f"{finding.reason} {finding.cure * is_sure}".strip()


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
    pattern = ErrorPattern(image, found.samples, problem.lit, is_shrunk=run.summary.is_likelihood)
    pattern = pattern._replace(sampled=found.from_noise, floor=problem.grid_errors())
    margin, is_slow = FACTORS[problem.kind].margin, run.summary.calibrates_first
    pattern = pattern._replace(margin=margin, has_slow_errors=is_slow)
    # If it is complex, the unknown is a transform of the image.
    return pattern if np.iscomplexobj(dimness) else pattern._replace(dimness=dimness)


def _fit_finding(
    problem: IntensityProblem,
    found: Assessment,
    contrast: float,
    residual: float,
    amplitudes: float,
    run: Evidence,
) -> Finding:
    error, residuals = found.error, found.residuals
    verdict = graded(error, limits := limits_of(problem))
    if residuals is None:
        return Finding(verdict, "" if verdict == "good" else _unseen(problem, error), error)
    limits = UNFINISHED_LIMITS if run.stop_reason in UNFINISHED else limits
    doubted = residuals.model_share if residuals.is_told else 1.0
    is_trapped = doubted > MERE_NOISE and found.misfit * doubted**0.5 > TRAPPED * residuals.contrast
    grades = verdict, graded(found.from_model, limits), RANKING[is_trapped]
    verdict = max(grades, key=RANKING.index)
    is_doubted = verdict != "good" or _by_contrast(error, contrast, limits_of(problem)) != "good"
    is_marked = is_doubted and problem.is_ample and residuals.cause is not None
    is_misfit = is_trapped or is_marked or residuals.model_share > MERE_NOISE
    reason = f"The fit is down to the noise, about {residual:.2%} of the data."
    if is_misfit or residuals.model_share > MERE_NOISE / 3:
        noise, model = _parts(amplitudes, found).values()
        reason = (
            f"The image misses the amplitudes by {amplitudes:.2%}: {noise:.2%} looks like noise, "
            f"and {model:.2%} is a misfit of the model or of the image."
        )
    if residuals.excess > EXPLAINED:
        reason += " Bright pixels scatter more than their counts allow."
    if not is_doubted:
        return Finding(verdict, reason if found.misfit > NEGLIGIBLE else "", error)
    if mismatch := problem.mismatch():
        return Finding("poor", f"{reason} {mismatch}", error)
    if is_trapped or is_marked or (is_misfit and found.from_model > found.from_noise / 3):
        advice = _advice(problem, run, residuals.cause)
    elif error > 2 * found.misfit and not run.summary.calibrates_first:
        advice = _unseen(problem, error)
    else:
        advice = (
            f"Noise this strong could leave an error of {min(error, 1):.0%}. "
            f"Use more light or {problem.cure}."
        )
        # A calibration can take up a fault so well that only noise seems to be left.
        advice += f" Else check {problem.suspects}." * run.summary.calibrates_first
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
    return f"{UNKNOWN_CAUSE}; check {problem.suspects}."
