"""Measures an answer to a problem of intensities: its misfit, and what that does to the image."""

from typing import Any, NamedTuple

import numpy as np

from phaselift_cli.optics.detector import Fit, Loss, slope_of
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.course import Objective
from phaselift_cli.solvers.polish.course import SOLVED
from phaselift_cli.solvers.polish.penalties import roughness
from phaselift_cli.solvers.polish.regularise import likelihood
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.trust.residuals import Residuals, examine
from phaselift_cli.solvers.trust.twin import SAME_FIT, Trace, Twin

QUICK_SHARE, QUICK_STEPS = 1 / 3, (5, 60)  # of the run's iterations, and the range
EASY_ITERATIONS, EASY_MISFIT = 40, 5e-4
OVERFIT = 2.0  # held-out error over the misfit that noise would leave there
FILTERED = 0.85  # of the error, that is left after the patch filter, which a twin does without
LEAST_GAIN = 0.2  # of the error of a plain fit, which no prior removes from a picture
NEARBY = 0.09  # up to this error, a twin's is like the run's
FULL_TWINS, FULL_STEPS = 8, 200


class Evidence(NamedTuple):
    """What the run knows besides its image."""

    settings: Settings
    iterations: int
    stop_reason: str
    rank: int
    objective: Objective
    details: dict[str, Any]

    @property
    def is_thorough(self) -> bool:
        return self.settings.uncertainty == "full" and self.stop_reason != "interrupted"


class Assessment(NamedTuple):
    misfit: float  # about the relative error of the fitted intensities
    residuals: Residuals | None  # None if they are rounding
    from_noise: float  # relative errors of the image; this one includes what the data do not see
    from_model: float
    samples: list[np.ndarray]  # of the framed image's error, up to a factor; there may be none

    @property
    def error(self) -> float:
        return float(np.hypot(self.from_noise, self.from_model))


def assess(problem: IntensityProblem, image: np.ndarray, fit: Fit, run: Evidence) -> Assessment:
    found = _by_twins(problem, image, fit, run)
    if (astray := min((found.error - NEARBY) / NEARBY, 1.0)) <= 0:
        return found
    # A twin starts nearby, and the run did not. Nothing guides a rough image where data are weak.
    strongest = image.reshape(-1, *problem.optics.image_shape)[0]
    factor = 1 + astray * min(2 * roughness(strongest, problem.covered), 1.5)
    return found._replace(
        from_noise=factor * found.from_noise, from_model=factor * found.from_model
    )


def _by_twins(problem: IntensityProblem, image: np.ndarray, fit: Fit, run: Evidence) -> Assessment:
    seeds, steps = range(1), int(np.clip(QUICK_SHARE * run.iterations, *QUICK_STEPS))
    if run.is_thorough:
        seeds, steps = range(FULL_TWINS), FULL_STEPS
    elif run.stop_reason == "interrupted":  # the user is waiting
        steps = QUICK_STEPS[0]
    misfit = _misfit(problem, fit.loss)
    if misfit <= EASY_MISFIT and _was_easy(problem, run):
        dimness = np.mean(1 / np.maximum(problem.coverage, 0.05), where=problem.covered)
        return Assessment(misfit, None, misfit * float(dimness) ** 0.5, 0.0, [])
    if misfit > SOLVED:
        return _of_loose_fit(problem, image, fit, run, seeds, steps)
    twins = (Twin(problem, run.settings, image, Loss(), 0.0, seed) for seed in seeds)
    traces = [twin.run(steps, misfit) for twin in twins]
    return Assessment(misfit, None, _error(traces, misfit), 0.0, _samples(traces))


def _was_easy(problem: IntensityProblem, run: Evidence) -> bool:
    """Ample, whole data that were fitted closely and at once leave a twin nothing to find."""
    is_plain = problem.optics.plain is not None and problem.wave_shape is not None
    is_quick = run.iterations <= EASY_ITERATIONS and not run.is_thorough
    return problem.is_whole and is_plain and is_quick and problem.is_ample


def _of_loose_fit(
    problem: IntensityProblem, image: np.ndarray, fit: Fit, run: Evidence, seeds: range, steps: int
) -> Assessment:
    fitted, loss = problem.optics.predicted(image), Loss()
    strength, is_likelihood = run.objective
    if is_likelihood:
        loss = likelihood(problem, image, run.settings.fidelity.kind)
        fit = problem.optics.fit(image, problem.data, problem.roles, loss)
    # The share of the noise that the image has followed.
    absorbed = min(problem.real_unknowns / problem.used_count / (1 + 2 * strength), 0.9)
    traces: list[Trace] = []
    for seed in seeds:
        twin = Twin(problem, run.settings, image, loss, strength, seed)
        if not traces:
            residuals = examine(
                problem, fitted, twin.data, fit.squared_misfit**0.5 / problem.data_norm
            )
            misfit = _misfit(problem, fit.loss / twin.curvature)
            felt = _felt_misfit(problem, loss, fitted) / twin.curvature
        twin.add_noise(fitted, (1 - absorbed) ** -0.5)
        traces.append(twin.run(steps, misfit))
    from_noise = _error(traces, SAME_FIT * misfit)
    if run.details.get("denoised"):
        from_noise *= FILTERED
    if is_likelihood:  # under heavy noise the answer, and so its twin, has lost its detail
        from_noise = max(from_noise, LEAST_GAIN * misfit / problem.redundancy**0.5)
    # A fit that predicts held-out pixels far worse than the others has followed a fault.
    if (held_out := run.details.get("held_out_error", 0.0)) > OVERFIT * misfit / (1 - absorbed):
        from_noise = max(from_noise, held_out)
    from_model = _model_gain(problem.redundancy) * felt * residuals.felt_share**0.5
    return Assessment(misfit, residuals, from_noise, from_model, _samples(traces))


def _model_gain(redundancy: float) -> float:
    """The image's error over the misfit that a wrong model leaves. The fewer the data, the more
    of that model's fault the image hides."""
    return min(1.1 + 4 / redundancy, 1.8)


def _misfit(problem: IntensityProblem, loss: float) -> float:
    return 2 * (max(loss, 0) / problem.used_count) ** 0.5


def _felt_misfit(problem: IntensityProblem, loss: Loss, fitted: np.ndarray) -> float:
    """The pull of the data on the fields, to which pixels that the fit leaves dark add little."""
    model = np.maximum(problem.sample(fitted), 0)
    slopes = slope_of(loss, model, problem.sample(problem.data))
    return 2 * float(np.mean(slopes**2 * model, dtype=float)) ** 0.5


def _error(traces: list[Trace], misfit: float) -> float:
    return float(np.mean([each.error_at(misfit) ** 2 for each in traces]) ** 0.5)


def _samples(traces: list[Trace]) -> list[np.ndarray]:
    return [each.difference for each in traces]
