"""Chooses the course that a problem and the settings call for."""

from collections.abc import Callable

import numpy as np

from phaselift_cli.problems.base import Problem
from phaselift_cli.problems.choices import Choices
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.bilinear.course import OperatorCourse
from phaselift_cli.solvers.calibrated import CalibratedCourse
from phaselift_cli.solvers.course import Course
from phaselift_cli.solvers.lifted.algorithms import check_combination
from phaselift_cli.solvers.lifted.convex import EXACT, ConvexCourse
from phaselift_cli.solvers.noise import CLEAN, noise_evidence
from phaselift_cli.solvers.polish.course import PolishedCourse
from phaselift_cli.solvers.polish.raar import spectral_image
from phaselift_cli.solvers.settings import FidelitySettings, Settings


def course_for(problem: Problem, settings: Settings, spare_bytes: float) -> Course:
    check_combination(settings)
    if settings.prior.real:
        problem.make_real()
    problem.choose(Choices(settings.calibrate, settings.modes, settings.solver.seed, spare_bytes))
    return COURSES[problem.family](problem, settings)


def _intensity_course(problem: IntensityProblem, settings: Settings) -> Course:
    if settings.polish:
        return PolishedCourse(problem, settings)
    if not problem.policy.has_field_modes:
        settings = settings.model_copy(update={"modes": 1})
    elif settings.modes not in ("auto", 1):  # reweighting would favour fewer
        solver = settings.solver.model_copy(update={"max_rank": settings.modes})
        settings = settings.model_copy(update={"solver": solver, "reweighting": False})

    def convex(start: np.ndarray | None, residual: float = 0.0) -> ConvexCourse:
        linear = problem.linear()
        misfit = residual * problem.data_norm / linear.data_norm
        fidelity = _convex_fidelity(linear, settings, misfit)
        return ConvexCourse(linear, settings, fidelity, start)

    start, is_first = problem.start, problem.policy.calibrates_first
    is_needed = is_first and problem.policy.needs_rounds
    if settings.calibrate == "none" or (settings.calibrate == "auto" and not is_needed):
        return convex(start)
    if start is None:
        seed = settings.solver.seed
        start = problem.first_image() if is_first else spectral_image(problem, seed, thorough=False)
    return CalibratedCourse(problem, settings, start, convex)


COURSES: dict[str, Callable[..., Course]] = {
    "intensity": _intensity_course,
    "operator": OperatorCourse,
}


def _convex_fidelity(
    problem: IntensityProblem, settings: Settings, misfit: float
) -> FidelitySettings:
    """Fills in what the user has left open. `misfit` is the residual of a fit, if there was one."""
    given = settings.fidelity
    if given.kind == "auto":
        # The discrepancy principle, less the share of the noise that any good fit follows.
        share = max(1 - problem.real_unknowns / problem.used_count, 0.25)
        level = misfit or noise_evidence(problem).level
        if level < CLEAN:
            return EXACT
        return FidelitySettings(kind="ball", noise=min(misfit or level * share**0.5, 0.95))
    if given.kind == "poisson" and given.alpha is None:
        # The weight of a Gaussian prior under which the image has the energy that the data show.
        count = noise_evidence(problem).count_size or 1 / problem.data_scale
        flat = settings.space.mu[0] if settings.space.kind == "sobolev" else 1.0
        alpha = count * problem.covered_count / (flat * problem.total_light)
        return given.model_copy(update={"alpha": alpha * problem.data_scale / problem.tensor_scale})
    return given
