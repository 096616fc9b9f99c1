"""Alternative starts: the other images that an instrument knows its data could be mistaken for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.stall import Stall
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.polish.penalties import roughness
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.steps import Step

ITERATIONS = 50
EXACT, CLOSE = 3e-6, 1e-4  # misfits: to stop at, and that a brief fit counts as none
CHANCE = 2.0  # standard deviations


class Alternative(NamedTuple):
    image: np.ndarray
    misfit: float


def briefly_fitted(problem: IntensityProblem, settings: Settings, start: np.ndarray) -> Alternative:
    if problem.is_real:
        start = (start * np.exp(-0.5j * np.angle(np.sum(start**2)))).real
    problem = problem.with_image(start.astype(problem.unknowns[0].dtype) * problem.covered)
    descent, stall = Descent(problem, settings, Step("alternative", Descent)), Stall(6, 0.97)
    for _ in range(ITERATIONS):
        stall.observe(misfit := descent.advance().misfit)
        if stall.stalled or misfit <= EXACT:
            break
    return Alternative(descent.estimate()[IMAGE], misfit)


def alternatives(problem: IntensityProblem, settings: Settings) -> Iterator[Alternative]:
    return (briefly_fitted(problem, settings, start) for start in problem.alternative_starts())


def better_start(problem: IntensityProblem, settings: Settings, misfit: float) -> Params | None:
    best = min(alternatives(problem, settings), key=lambda each: each.misfit, default=None)
    return problem.params | {IMAGE: best.image} if best and best.misfit < 0.99 * misfit else None


def furthest_alternative(problem: IntensityProblem, settings: Settings) -> float:
    """The relative distance of the furthest image that the data cannot rule out, or 0."""
    image, used = problem.image, problem.frames.used_count
    furthest, own, lit = 0.0, None, image * problem.covered
    # Two fits follow different parts of the noise, so their losses differ by chance.
    spare = max(used - problem.real_unknowns, 0.1 * used)
    margin = (1 + CHANCE * 2 * problem.real_unknowns**0.5 / spare) ** 0.5
    for other in alternatives(problem, settings):
        own = own or briefly_fitted(problem, settings, image)
        if other.misfit > max(margin * own.misfit, CLOSE):
            continue
        # Of two images that fit, a prior may choose the smooth one.
        if roughness(other.image, problem.covered) < 2 * roughness(image, problem.covered):
            furthest = max(furthest, _distance(other.image, lit) - _distance(own.image, lit))
    return furthest


def _distance(image: np.ndarray, other: np.ndarray) -> float:
    turn = np.sign(np.vdot(image, other) or 1)
    return float(np.linalg.norm(image * turn - other) / np.linalg.norm(other))
