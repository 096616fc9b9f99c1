"""Says whether to trust a result, without the truth. A stack of modes may stand for the image."""

from collections.abc import Callable, Sequence

import numpy as np

from phaselift_cli.optics.detector import Fit, squared_modulus
from phaselift_cli.problems.base import Problem
from phaselift_cli.problems.findings import RANKING, Finding
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.polish.course import SMOOTH
from phaselift_cli.solvers.polish.penalties import roughness
from phaselift_cli.solvers.polish.rivals import equal_rival
from phaselift_cli.solvers.trust.assessment import Assessment, Evidence, assess
from phaselift_cli.solvers.trust.judgement import Judgement, Spread, graded
from phaselift_cli.solvers.trust.operators import judge_operator

LIMITS = (0.11, 0.35)  # estimated errors up to which a result is good, and uncertain
HELD_OUT_LIMITS = UNFINISHED_LIMITS = (0.03, 0.25)
UNFINISHED = ("iteration limit", "interrupted")
# Wrong images fit the patterns this well, as a share of their contrast.
TRAPPED = 0.3
MERE_NOISE = 0.1  # the share of the squared misfit that a penalty alone can make alike
POINTS, DROWNED = 5, 1.5  # so few pixels of light, and a misfit over the contrast that hides them
# A twin begins in the right valley and trusts the calibration. Where either is in doubt, the
# estimate is more often far too low, so it must be lower for a result to be good.
WARY = 0.05
UNCALIBRATED = 1.4  # widens the bars of a fitted instrument, whose twin has its model and grid
FOLLOWED = 10  # held-out pixels that miss so many times further show a fit that proves nothing
NEGLIGIBLE = 1e-3  # a misfit that needs no word


def judge(problem: Problem, signals: Sequence[np.ndarray], evidence: Evidence) -> Judgement:
    judges: dict[str, Callable[..., Judgement]] = {
        "intensity": _judge_image,
        "operator": judge_operator,
    }
    return judges[problem.family](problem, signals, evidence)


def _judge_image(
    problem: IntensityProblem, signals: Sequence[np.ndarray], run: Evidence
) -> Judgement:
    fit = problem.fit(signals[0])
    residual = fit.squared_misfit**0.5 / problem.data_norm
    amplitudes = problem.amplitude_residual(fit.amplitude_misfit)
    figures = {"redundancy": problem.redundancy}
    image = signals[0].reshape(-1, *problem.optics.image_shape)[0]
    if not image.any():
        blank = Finding("poor", f"The image is blank. {_advice(problem, run)}")
        return Judgement(residual, [blank], figures, amplitudes)
    found = _assessed(problem, signals[0], fit, run)
    findings = [_fit_finding(problem, found, residual, amplitudes, run)]
    if not problem.is_determined and problem.mode_count == 1:
        findings.append(_scarcity_finding(problem, image, run))
    held_out = run.details.get("held_out_misfit", 0.0)
    if not problem.is_ample and held_out > max(FOLLOWED * found.misfit, NEGLIGIBLE):
        findings.append(_overfit_finding(problem, held_out))
    if problem.mode_count == 1 and run.stop_reason != "interrupted":
        findings += _rival_findings(problem, image, found, run)
    if WARY < found.error <= LIMITS[0] and (doubt := _doubt(problem, run)):
        findings.append(Finding("uncertain", doubt, 0.0))
    own = problem.findings(image)
    if own and "calibration" in run.details and findings[0].verdict != "good":
        findings.append(Finding("good", "The calibration is no surer than the image.", 0.0))
    findings += own
    spread = _spread(problem, image, found, run)
    return Judgement(residual, findings, figures | _parts(amplitudes, found), amplitudes, spread)


def _assessed(problem: IntensityProblem, image: np.ndarray, fit: Fit, run: Evidence) -> Assessment:
    part, seen = problem.excerpt(image)
    if part is problem:
        return assess(problem, image, fit, run)
    found = assess(part, seen, part.fit(seen), run)
    # The errors in the excerpt's middle stand for those all over the image.
    middle = tuple(slice(length // 4, length - length // 4) for length in seen.shape)
    crops = (each[middle] for each in found.samples)
    tiled = (np.tile(crop, -(-np.array(image.shape) // crop.shape)) for crop in crops)
    return found._replace(samples=[each[tuple(map(slice, image.shape))] for each in tiled])


def _spread(
    problem: IntensityProblem, image: np.ndarray, found: Assessment, run: Evidence
) -> Spread:
    dimness = 1 / (problem.coverage + 0.01 + 2 * run.objective.strength)
    dimness = problem.framed(dimness if problem.support is None else dimness * problem.support)
    spread = Spread(
        problem.framed(image), found.samples, problem.lit, is_shrunk=run.objective.is_likelihood
    )
    if problem.policy.calibrates_first:
        spread = spread._replace(margin=UNCALIBRATED, floor=problem.grid_errors(image))
    # If it is complex, the unknown is a transform of the image.
    return spread if np.iscomplexobj(dimness) else spread._replace(dimness=dimness)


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
    if not (problem.is_ample or problem.policy.calibrates_first):
        more = " or iterations" if run.stop_reason == "iteration limit" else ""
        return (
            f"With {problem.redundancy:.1f} measurements for each unknown the search may have "
            f"failed: try {problem.cure}{more}, or a prior. "
            f"Else check {problem.suspects}."
        )
    if run.stop_reason in UNFINISHED:
        return "The run had not converged: raise solver.iterations and use --resume."
    return f"The cause is unknown; check {problem.suspects}."


def _doubt(problem: IntensityProblem, run: Evidence) -> str | None:
    """Why the error may be well above its estimate."""
    if run.stop_reason in UNFINISHED and not problem.is_ample:
        return (
            "The search for a better fit was cut short, and on so few data there may be one: "
            "raise solver.iterations and use --resume."
        )
    if (
        run.details.get("calibration", {}).keys() - {"outliers"}
        and not problem.policy.calibrates_first
    ):
        return (
            "The calibration was fitted to a weak signal, and may have bent the image with it. "
            "Calibrate with more light, and reuse that with the key calibration."
        )
    return None


def _rival_findings(
    problem: IntensityProblem, image: np.ndarray, found: Assessment, run: Evidence
) -> list[Finding]:
    cure = f"Use {problem.cure} of another kind, or a support."
    if (distance := equal_rival(problem, run.settings, image)) > LIMITS[0]:
        reason = (
            "The light lies in a few pixels, and the data do not say where: a shifted or mirrored "
            "image fits them as well."
        )
        return [Finding("uncertain", f"{reason} {cure}", distance)]
    if not (residuals := found.residuals):
        return []
    # Only the faint rest of the image tells where a few points lie.
    light = squared_modulus(image) * problem.coverage
    is_drowned = residuals.model_share > 0.5 or found.misfit > DROWNED * residuals.contrast
    is_drowned = is_drowned or found.error > WARY or run.stop_reason in UNFINISHED
    if is_drowned and light.size > 10 * POINTS and light.sum() ** 2 < POINTS * np.sum(light**2):
        reason = "The light lies in a few pixels, and a misfit this large can hide their place."
        return [Finding("uncertain", f"{reason} Use more light or {problem.cure}.", 0.0)]
    return []


def _overfit_finding(problem: IntensityProblem, held_out: float) -> Finding:
    """There are more unknowns than were counted, such as a stack's field beyond its frames."""
    verdict = graded(held_out, HELD_OUT_LIMITS)
    reason = (
        f"The fit follows any noise in so few frames, and predicts held-out pixels only to "
        f"{held_out:.1%}. Use {problem.cure}."
    )
    return Finding(verdict, "" if verdict == "good" else reason, held_out)


def _scarcity_finding(problem: IntensityProblem, image: np.ndarray, run: Evidence) -> Finding:
    """A close fit proves nothing here. Predicting pixels that were kept out of the fit does."""
    scarce = f"With {problem.redundancy:.2f} measurements for each unknown, wrong images fit too"
    cure = f"Use {problem.cure}, or a support."
    error = run.details.get("held_out_error")
    if error is None:
        is_smooth = roughness(image, problem.covered) < SMOOTH
        return Finding("uncertain" if is_smooth else "poor", f"{scarce}. {cure}")
    verdict = graded(error, HELD_OUT_LIMITS)
    reason = f"{scarce}; this one predicts held-out pixels to {error:.1%}."
    return Finding(verdict, reason if verdict == "good" else f"{reason} {cure}", error)
