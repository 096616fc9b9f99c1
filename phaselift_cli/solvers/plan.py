"""Chooses the course that a problem and the settings call for."""

from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.problems.base import Problem
from phaselift_cli.problems.operator_problem import OperatorProblem
from phaselift_cli.solvers.bilinear.course import OperatorCourse
from phaselift_cli.solvers.course import Course
from phaselift_cli.solvers.lifted.algorithms import check_combination
from phaselift_cli.solvers.lifted.convex import EXACT, ConvexCourse
from phaselift_cli.solvers.noise import CLEAN, noise_evidence
from phaselift_cli.solvers.polish.course import PolishedCourse
from phaselift_cli.solvers.settings import FidelitySettings, Settings


def course_for(problem: Problem, settings: Settings, cached: bool) -> Course:
    check_combination(settings)
    if settings.prior.real:
        problem.make_real()
    if isinstance(problem, MaskedFourier):
        if settings.polish:
            return PolishedCourse(problem, settings, cached)
        return ConvexCourse(problem, settings, _convex_fidelity(problem, settings), cached)
    assert isinstance(problem, OperatorProblem)
    return OperatorCourse(problem, settings)


def _convex_fidelity(problem: MaskedFourier, settings: Settings) -> FidelitySettings:
    """Fills in what the user has left open, for a run that has no fit to learn the noise from."""
    given = settings.fidelity
    if given.kind == "auto":
        level = noise_evidence(problem).level
        if level < CLEAN:
            return EXACT
        # The discrepancy principle, less the share of the noise that any good fit follows.
        share = max(1 - problem.real_unknowns / problem.used_count, 0.25)
        return FidelitySettings(kind="ball", noise=min(level * share**0.5, 0.95))
    if given.kind == "poisson" and given.alpha is None:
        # The weight of a Gaussian prior under which the image has the energy that the data show.
        count = noise_evidence(problem).count_size or 1 / problem.data_scale
        flat = settings.space.mu[0] if settings.space.kind == "sobolev" else 1.0
        alpha = count * problem.covered_count / (flat * problem.total_light)
        return given.model_copy(update={"alpha": alpha * problem.data_scale / problem.tensor_scale})
    return given
