"""Fits the other images that an instrument knows its data could be mistaken for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.stall import Stall
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.polish.penalties import roughness
from phaselift_cli.solvers.settings import Settings

STEPS, PATIENCE = 50, (6, 0.97)
EXACT, CLOSE = 3e-6, 1e-4  # misfits: to stop at, and that a brief fit counts as none
CHANCE = 2.0  # standard deviations


class Rival(NamedTuple):
    image: np.ndarray
    misfit: float


def briefly_fitted(problem: IntensityProblem, settings: Settings, start: np.ndarray) -> Rival:
    descent, stall = Descent(problem, settings), Stall(*PATIENCE)
    if problem.is_real:
        start = (start * np.exp(-0.5j * np.angle(np.sum(start**2)))).real
    descent.begin(start.astype(problem.unknowns[0].dtype) * problem.covered)
    while descent.steps < STEPS and not stall.stalled and descent.misfit > EXACT:
        descent.step()
        stall.observe(descent.misfit)
    return Rival(descent.image, descent.misfit)


def rivals(problem: IntensityProblem, settings: Settings, image: np.ndarray) -> Iterator[Rival]:
    return (briefly_fitted(problem, settings, start) for start in problem.rivals(image))


def better_rival(
    problem: IntensityProblem, settings: Settings, image: np.ndarray, misfit: float
) -> np.ndarray | None:
    best = min(rivals(problem, settings, image), key=lambda each: each.misfit, default=None)
    return best.image if best and best.misfit < 0.99 * misfit else None


def equal_rival(problem: IntensityProblem, settings: Settings, image: np.ndarray) -> float:
    """The relative distance of the furthest rival that the data cannot rule out, or 0."""
    furthest, own, lit = 0.0, None, image * problem.covered
    # Two fits follow different parts of the noise, so their losses differ by chance.
    spare = max(problem.used_count - problem.real_unknowns, 0.1 * problem.used_count)
    margin = (1 + CHANCE * 2 * problem.real_unknowns**0.5 / spare) ** 0.5
    for rival in rivals(problem, settings, image):
        own = own or briefly_fitted(problem, settings, image)
        if rival.misfit > max(margin * own.misfit, CLOSE):
            continue
        # Of two images that fit, a prior may choose the smooth one.
        if roughness(rival.image, problem.covered) < 2 * roughness(image, problem.covered):
            furthest = max(furthest, _distance(rival.image, lit) - _distance(own.image, lit))
    return furthest


def _distance(image: np.ndarray, other: np.ndarray) -> float:
    turn = np.sign(np.vdot(image, other) or 1)
    return float(np.linalg.norm(image * turn - other) / np.linalg.norm(other))
