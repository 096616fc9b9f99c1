"""Measures an answer to a problem of intensities: its misfit, and what that does to the image."""

from typing import Any, NamedTuple

import numpy as np

from phaselift_cli.optics.detector import Fit, Loss
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.noise import NoiseEvidence, noise_evidence
from phaselift_cli.solvers.polish.course import SOLVED
from phaselift_cli.solvers.polish.regularise import likelihood
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.trust.residuals import Residuals, examine
from phaselift_cli.solvers.trust.twin import Twin

QUICK_SHARE, QUICK_STEPS = 1 / 3, (6, 60)  # of the run's iterations, and the range
FULL_TWINS, FULL_STEPS = 8, 200


class Evidence(NamedTuple):
    """What the run knows besides its image."""

    settings: Settings
    iterations: int
    stop_reason: str
    rank: int
    strength: float  # of the penalty under which the image was polished
    details: dict[str, Any]


class Assessment(NamedTuple):
    misfit: float  # about the relative error of the fitted intensities
    noise: NoiseEvidence
    residuals: Residuals
    from_noise: float  # relative errors of the image
    from_model: float
    unseen: float  # the error that the twin kept while it fitted its data far better
    samples: list[np.ndarray]  # of the framed image's error, up to a factor

    @property
    def error(self) -> float:
        return float(np.hypot(self.from_noise, self.from_model))


def assess(problem: IntensityProblem, image: np.ndarray, fit: Fit, run: Evidence) -> Assessment:
    settings, misfit = run.settings, _misfit(problem, fit.loss)
    count, steps = 1, int(np.clip(QUICK_SHARE * run.iterations, *QUICK_STEPS))
    if settings.uncertainty == "full" and run.stop_reason != "interrupted":
        count, steps = FULL_TWINS, FULL_STEPS
    if misfit <= SOLVED:
        traces = [Twin(problem, settings, image, Loss(), 0.0, k).run(steps, misfit) for k in range(count)]
        error = _rms([each.error_at(misfit) for each in traces])
        return Assessment(misfit, NoiseEvidence(0, "", 0), Residuals(0, 0, 1, False), error, 0.0, error, [each.difference for each in traces])

    fitted, noise = problem.optics.predicted(image), noise_evidence(problem)
    loss = likelihood(problem, image, settings.fidelity.kind) if run.strength else Loss()
    own = problem.optics.fit(image, problem.data, problem.roles, loss) if run.strength else fit
    absorbed = min(1 / problem.redundancy / (1 + 2 * run.strength), 0.9, problem.real_unknowns / problem.used_count)
    traces = []
    for seed in range(count):
        twin = Twin(problem, settings, image, loss, run.strength, seed)
        if not seed:
            residuals = examine(problem, fitted, twin.data)
            misfit = _misfit(problem, own.loss / twin.curvature)
        twin.add_noise(fitted, (1 - absorbed) ** -0.5)
        goal = 2 * misfit * (absorbed / (1 - absorbed)) ** 0.5
        traces.append(twin.run(steps, goal))
    global LAST
    LAST = traces[0], goal
    from_noise = _rms([each.error_at(min(goal, min(each.misfits))) for each in traces])
    model = misfit * residuals.model_share**0.5
    return Assessment(misfit, noise, residuals, from_noise, model, 0.0, [each.difference for each in traces])


def _misfit(problem: IntensityProblem, loss: float) -> float:
    return 2 * (max(loss, 0) / problem.used_count) ** 0.5


def _rms(values: list[float]) -> float:
    return float(np.mean(np.square(values)) ** 0.5)
