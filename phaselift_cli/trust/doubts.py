"""Reasons to doubt an image that fits its data: others may fit as well, or the fit prove little."""

import numpy as np

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.models.base import Block
from phaselift_cli.problems.base import Finding, Problem
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.polish.alternatives import furthest_alternative
from phaselift_cli.solvers.polish.choice import SMOOTH
from phaselift_cli.solvers.polish.penalties import roughness
from phaselift_cli.trust.assessment import Assessment, Evidence
from phaselift_cli.trust.factors import FACTORS
from phaselift_cli.trust.judgement import graded

LIMITS = (0.11, 0.35)  # errors up to which a result is good, and uncertain
HELD_OUT_LIMITS = (0.03, 0.25)
# A bootstrap begins in the right valley and trusts the calibration. Where either is in doubt, the
# estimate is more often far too low, so it must be lower for a result to be good.
WARY = 0.05
UNFINISHED = ("iteration limit", "interrupted")
POINTS, DROWNED = 5, 1.5  # so few pixels of light, and a misfit over the contrast that hides them
FOLLOWED = 10  # held-out pixels that miss so many times further show a fit that proves nothing
AT_BOUND = 0.25  # of a parameter's values
NEGLIGIBLE = 1e-3  # a misfit that needs no word


def limits_of(problem: Problem) -> tuple[float, float]:
    """For the estimated error, which is closer to the true one on some instruments."""
    return FACTORS[problem.kind].limit, LIMITS[1]


def doubts(problem: IntensityProblem, found: Assessment, run: Evidence) -> list[Finding]:
    findings, held_out = [], run.summary.details.get("held_out_misfit", 0.0)
    if not problem.is_determined and problem.mode_count == 1:
        findings.append(_scarcity_finding(problem, run))
    if not problem.is_ample and held_out > max(FOLLOWED * found.misfit, NEGLIGIBLE):
        findings.append(_overfit_finding(problem, held_out))
    if problem.mode_count == 1 and run.stop_reason != "interrupted" and not problem.has_pictures:
        findings += _alternative_findings(problem, found, run)
    if WARY < found.error <= limits_of(problem)[0] and (reason := _beyond_estimate(problem, run)):
        findings.append(Finding("uncertain", reason, 0.0))
    return findings + _bound_findings(problem, run)


def _bound_findings(problem: IntensityProblem, run: Evidence) -> list[Finding]:
    """A parameter that has run into a bound stands in for something else."""
    blocks = {name: problem.model.blocks.get(name) for name in run.summary.free}
    reason = "The calibration has driven {} to a bound, which may make up for another fault."
    return [
        Finding("uncertain", reason.format(f"the {name}"), 0.0)
        for name, block in blocks.items()
        if block and block.bounds and _share_at_bound(block, problem.params[name]) > AT_BOUND
    ]


def _share_at_bound(block: Block, values: np.ndarray) -> float:
    bounds = [bound for bound in block.bounds or () if np.any(bound != block.flawless)]
    is_at = np.any([np.isclose(values, bound, 1e-3, 0) for bound in bounds], axis=0)
    return float(np.mean(is_at & (values != block.start)))


def _beyond_estimate(problem: IntensityProblem, run: Evidence) -> str | None:
    """Why the error may be well above its estimate."""
    if run.stop_reason in UNFINISHED and not problem.is_ample:
        return (
            "The search for a better fit was cut short, and on so few data there may be one: "
            "raise solver.iterations and use --resume."
        )
    is_calibrated = run.summary.details.get("calibration", {}).keys() - {"outliers"}
    if is_calibrated and not run.summary.calibrates_first:
        return (
            "The calibration was fitted to a weak signal, and may have bent the image with it. "
            "Calibrate with more light, and reuse that with the key calibration."
        )
    return None


def _alternative_findings(
    problem: IntensityProblem, found: Assessment, run: Evidence
) -> list[Finding]:
    cure = f"Use {problem.cure} of another kind, or a support."
    if (distance := furthest_alternative(problem, run.settings)) > LIMITS[0]:
        reason = (
            "The light lies in a few pixels, and the data do not say where: a shifted or mirrored "
            "image fits them as well."
        )
        return [Finding("uncertain", f"{reason} {cure}", distance)]
    if not (residuals := found.residuals):
        return []
    # Only the faint rest of the image tells where a few points lie.
    light = squared_modulus(problem.image) * problem.coverage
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


def _scarcity_finding(problem: IntensityProblem, run: Evidence) -> Finding:
    """A close fit proves nothing here. Predicting pixels that were kept out of the fit does."""
    scarce = f"With {problem.redundancy:.2f} measurements for each unknown, wrong images fit too"
    cure = f"Use {problem.cure}, or a support."
    error = run.summary.details.get("held_out_error")
    if error is None:
        is_smooth = roughness(problem.image, problem.covered) < SMOOTH
        return Finding("uncertain" if is_smooth else "poor", f"{scarce}. {cure}")
    verdict = graded(error, HELD_OUT_LIMITS)
    reason = f"{scarce}; this one predicts held-out pixels to {error:.1%}."
    return Finding(verdict, reason if verdict == "good" else f"{reason} {cure}", error)
