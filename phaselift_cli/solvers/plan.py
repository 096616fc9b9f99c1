"""Chooses the course that a problem and the settings call for."""

from phaselift_cli.problems.base import Problem
from phaselift_cli.solvers.convex import EXACT, ConvexCourse
from phaselift_cli.solvers.course import Course
from phaselift_cli.solvers.settings import Settings


def course_for(problem: Problem, settings: Settings, cached: bool) -> Course:
    if settings.prior.real:
        problem.make_real()
    fidelity = EXACT if settings.fidelity.kind == "auto" else settings.fidelity
    return ConvexCourse(problem, settings, fidelity, cached)
