"""Measures an answer to a problem of intensities: its misfit, and what that does to the image."""

from typing import Any, NamedTuple

import numpy as np

from phaselift_cli.optics.detector import Fit, Loss
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.polish.course import SOLVED
from phaselift_cli.solvers.polish.regularise import likelihood
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.trust.residuals import Residuals, examine
from phaselift_cli.solvers.trust.twin import Trace, Twin

QUICK_SHARE, QUICK_STEPS = 1 / 3, (5, 60)  # of the run's iterations, and the range
FULL_TWINS, FULL_STEPS = 8, 200


class Evidence(NamedTuple):
    """What the run knows besides its image."""

    settings: Settings
    iterations: int
    stop_reason: str
    rank: int
    strength: float  # of the penalty under which the image was polished
    details: dict[str, Any]

    @property
    def is_thorough(self) -> bool:
        return self.settings.uncertainty == "full" and self.stop_reason != "interrupted"


class Assessment(NamedTuple):
    misfit: float  # about the relative error of the fitted intensities
    residuals: Residuals | None  # None if they are rounding
    from_noise: float  # relative errors of the image; this one includes what the data do not see
    from_model: float
    samples: list[np.ndarray]  # of the framed image's error, up to a factor

    @property
    def error(self) -> float:
        return float(np.hypot(self.from_noise, self.from_model))


def assess(problem: IntensityProblem, image: np.ndarray, fit: Fit, run: Evidence) -> Assessment:
    seeds, steps = range(1), int(np.clip(QUICK_SHARE * run.iterations, *QUICK_STEPS))
    if run.is_thorough:
        seeds, steps = range(FULL_TWINS), FULL_STEPS
    if (misfit := _misfit(problem, fit.loss)) > SOLVED:
        return _of_loose_fit(problem, image, fit, run, seeds, steps)
    twins = (Twin(problem, run.settings, image, Loss(), 0.0, seed) for seed in seeds)
    traces = [twin.run(steps, misfit) for twin in twins]
    return Assessment(misfit, None, _error(traces, misfit), 0.0, _samples(traces))


def _of_loose_fit(
    problem: IntensityProblem, image: np.ndarray, fit: Fit, run: Evidence, seeds: range, steps: int
) -> Assessment:
    fitted, loss = problem.optics.predicted(image), Loss()
    if run.strength:
        loss = likelihood(problem, image, run.settings.fidelity.kind)
        fit = problem.optics.fit(image, problem.data, problem.roles, loss)
    # The share of the noise that the image has followed.
    absorbed = min(problem.real_unknowns / problem.used_count / (1 + 2 * run.strength), 0.9)
    traces: list[Trace] = []
    for seed in seeds:
        twin = Twin(problem, run.settings, image, loss, run.strength, seed)
        if not traces:
            residuals = examine(problem, fitted, twin.data)
            misfit = _misfit(problem, fit.loss / twin.curvature)
            floor = 2 * misfit * (absorbed / (1 - absorbed)) ** 0.5  # of the twin's misfit, at most
        felt = twin.add_noise(fitted, (1 - absorbed) ** -0.5)
        traces.append(twin.run(steps, floor))
    from_noise = _error(traces, floor)
    from_model = felt * residuals.felt_share**0.5
    global LAST
    LAST = dict(felt=felt,floor=floor,M=traces[0].misfits[-1],e=traces[0].errors[-1],e0=traces[0].errors[0],n=len(traces[0].errors))
    return Assessment(misfit, residuals, from_noise, from_model, _samples(traces))


def _misfit(problem: IntensityProblem, loss: float) -> float:
    return 2 * (max(loss, 0) / problem.used_count) ** 0.5


def _error(traces: list[Trace], misfit: float) -> float:
    return float(np.mean([each.error_at(misfit) ** 2 for each in traces]) ** 0.5)


def _samples(traces: list[Trace]) -> list[np.ndarray]:
    return [each.difference for each in traces]
