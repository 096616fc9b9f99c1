"""Measures an answer to a problem of intensities: its misfit, and what that does to the image."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phaselift_cli.models.detector import AMPLITUDES, Loss, loss_and_derivative
from phaselift_cli.problems.intensity import IntensityProblem, misfit_of
from phaselift_cli.solvers.noise import likelihood
from phaselift_cli.solvers.plan import Summary
from phaselift_cli.solvers.polish.choice import SOLVED
from phaselift_cli.solvers.polish.descent import curvature_of
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.trust.bootstrap import PLAIN, SAME_FIT, Replicate, Trace
from phaselift_cli.trust.contrast import slow_excess
from phaselift_cli.trust.factors import FACTORS, Terms
from phaselift_cli.trust.residuals import Residuals, examine

QUICK_SHARE, QUICK_STEPS = 1 / 3, (5, 60)  # of the run's iterations, and the range
EASY_ITERATIONS, EASY_MISFIT = 40, 5e-4
WHITE = 0.1  # residuals with a smaller share from the model
OVERFIT = 2.0  # held-out error over the misfit that noise would leave there
FULL_REPLICATES, FULL_STEPS = 8, 200


class Evidence(NamedTuple):
    """What the run knows besides its image."""

    settings: Settings
    iterations: int
    stop_reason: str
    rank: int
    summary: Summary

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


def assess(problem: IntensityProblem, run: Evidence) -> Assessment:
    seeds, steps = range(1), int(np.clip(QUICK_SHARE * run.iterations, *QUICK_STEPS))
    if run.is_thorough:
        seeds, steps = range(FULL_REPLICATES), FULL_STEPS
    elif run.stop_reason == "interrupted":  # the user is waiting
        steps = QUICK_STEPS[0]
    misfit = problem.misfit
    if misfit <= EASY_MISFIT and _was_easy(problem, run):
        dimness = np.mean(1 / np.maximum(problem.coverage, 0.05), where=problem.covered)
        return Assessment(misfit, None, misfit * float(dimness) ** 0.5, 0.0, [])
    if misfit > SOLVED:
        return _of_loose_fit(problem, run, seeds, steps)
    traces = [Replicate(problem, seed).run(run.settings, steps, misfit) for seed in seeds]
    return Assessment(misfit, None, _error(traces, misfit), 0.0, _samples(traces))


def _was_easy(problem: IntensityProblem, run: Evidence) -> bool:
    """Ample, whole data that were fitted closely and at once leave a bootstrap nothing to find."""
    is_plain = problem.field_operator is not None and problem.wave_shape is not None
    is_quick = run.iterations <= EASY_ITERATIONS and not run.is_thorough
    return problem.frames.is_whole and is_plain and is_quick and problem.is_ample


def _of_loose_fit(problem: IntensityProblem, run: Evidence, seeds: range, steps: int) -> Assessment:
    fitted, loss = problem.predict(), run.summary.loss
    strength, is_likelihood = run.summary.strength, run.summary.is_likelihood
    if is_likelihood:
        loss = likelihood(problem, run.settings.fidelity.kind)
    fit = (
        problem.evaluation if loss == AMPLITUDES else problem.engine.evaluate(problem.params, loss)
    )
    step = replace(PLAIN, loss=loss, strength=strength, free=run.summary.free)
    curvature = curvature_of(problem.frames, loss)
    misfit = misfit_of(fit.loss / curvature, problem.frames.used_count)
    felt = _felt_misfit(problem, loss, fitted) / curvature
    # The share of the noise that the image has followed.
    absorbed = min(problem.real_unknowns / problem.frames.used_count / (1 + 2 * strength), 0.9)
    traces: list[Trace] = []
    for seed in seeds:
        replicate = Replicate(problem, seed)
        if not traces:
            residual = fit.squared_misfit**0.5 / problem.data_norm
            tried = problem.calibratable * run.summary.calibrates_first
            residuals = examine(problem, fitted, replicate.data, residual, tried)
        replicate.add_noise(
            loss, fitted, (1 - absorbed) ** -0.5, seed > 0 and residuals.model_share < WHITE
        )
        traces.append(replicate.run(run.settings, steps, misfit, step))
    error, of_model = _error(traces, SAME_FIT * misfit), felt * residuals.felt_share**0.5
    plain = (is_likelihood or strength > 0) * misfit / problem.redundancy**0.5
    is_bent = run.summary.calibrates_first and problem.is_specimen
    slow = slow_excess(problem.framed(problem.image), problem.lit) if is_bent else 0.0
    terms = Terms(error, plain, of_model, of_model / max(problem.redundancy, 2), slow)
    from_noise, from_model = weighed(problem.kind, terms)
    # A fit that predicts held-out pixels far worse than the others has followed a fault.
    held_out = run.summary.details.get("held_out_error", 0.0)
    if held_out > OVERFIT * misfit / (1 - absorbed):
        from_noise = max(from_noise, held_out)
    return Assessment(misfit, residuals, from_noise, from_model, _samples(traces))


def weighed(kind: str, terms: Terms) -> tuple[float, float]:
    """The errors from the noise, and from the model."""
    errors = np.multiply(terms, FACTORS[kind].terms)
    return float(np.linalg.norm(errors[:2])), float(np.linalg.norm(errors[2:]))


def _felt_misfit(problem: IntensityProblem, loss: Loss, fitted: np.ndarray) -> float:
    """The force of the data on the fields, to which pixels that the fit leaves dark add little."""
    model = np.maximum(problem.frames.sample(fitted), 0)
    derivatives = loss_and_derivative(loss, model, problem.frames.sample())[1]
    return 2 * float(np.mean(derivatives**2 * model, dtype=float)) ** 0.5


def _error(traces: list[Trace], misfit: float) -> float:
    return float(np.mean([each.error_at(misfit) ** 2 for each in traces]) ** 0.5)


def _samples(traces: list[Trace]) -> list[np.ndarray]:
    return [each.difference for each in traces]
