"""A round of random starts: HIO or RAAR with shrink-wrap, then RAAR, then error reduction.

No one recipe suits all objects, so each start draws its own.
"""

import math

import numpy as np

from phaselift_cli.core.arrays import phasor
from phaselift_cli.core.threads import shared_out
from phaselift_cli.engines.projections import ERROR_REDUCTION, Floors, Stage, hio, projector, raar
from phaselift_cli.instruments.cdi.agreement import merits
from phaselift_cli.instruments.cdi.alignment import middle_of
from phaselift_cli.instruments.cdi.problem import SCORES, STARTS, SUPPORT, CdiProblem
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.models.detector import Role
from phaselift_cli.solvers.polish.descent import progress_of
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.steps import Method, Progress, Step

COUNT, KEPT = 16, 8  # starts in a round, and the best of all rounds
STEPS = 20  # between two shrink-wraps
COARSE, FINE = 19, 20  # stages that find the outline, and that let its faint parts in
STAGES = 5  # in an iteration
HALVED = (2, 3)  # the iterations that begin in half of the support, for half of the starts
ITERATIONS = (COARSE + FINE + 1) // STAGES


def schedule(number: int, rng: np.random.Generator, is_real: bool = False) -> list[Stage]:
    """Every other start has a positive real part at first, as most objects nearly do."""
    last = Floors(imaginary=math.inf if is_real else -math.inf)
    first = last if number % 2 else last._replace(real=0)
    update, level = raar(0.92) if number % 8 == 6 else hio(0.9), rng.uniform(0.13, 0.24)
    sigmas = np.geomspace(rng.choice([1.5, 2, 3]), 1, COARSE).round(1).tolist()
    betas = np.linspace(rng.uniform(0.85, 0.97), 0.72, FINE).tolist()
    levels = np.geomspace(0.6 * level, rng.uniform(0.02, 0.045), FINE).tolist()
    sigma = float(rng.choice([0.5, 1]))
    return [
        *(Stage(update, STEPS, first, level, each) for each in sigmas),
        *(Stage(raar(b), STEPS, last, each, sigma) for b, each in zip(betas, levels, strict=True)),
        Stage(ERROR_REDUCTION, 2 * STEPS, last),
    ]


def _half_of(support: np.ndarray, turn: float) -> np.ndarray:
    """In a support that is its own twin, a start may stall as a blend of both. A few steps in half
    of it favour one (Guizar-Sicairos and Fienup, J. Opt. Soc. Am. A 29, 2367)."""
    middle = np.array(support.shape) // 2 + middle_of(1.0 * support)
    y, x = np.ix_(
        *(
            (np.arange(n) - at + n / 2) % n - n / 2
            for n, at in zip(support.shape, middle, strict=True)
        )
    )
    return support & (y * np.sin(turn) + x * np.cos(turn) > 0)


class Starts(Method):
    """All advance together. Each has its own random numbers, so threads change no bit."""

    kept = ("iterates", "supports", "done")

    def __init__(self, problem: CdiProblem, _: Settings, step: Step, *, round_: int) -> None:
        self._problem, self._step, self.done = problem, step, 0
        self._engine = problem.engine.derive(problem.split)
        (data,), (roles,) = problem.split.read()
        self._projector = projector(*problem.bounds(data, roles == Role.FITTED))
        self._tilt = problem.tilt()
        rngs = [np.random.default_rng([problem.choices.seed, round_, n]) for n in range(COUNT)]
        is_real = problem.is_real and not problem.params["centre"].any()
        self._schedules = [schedule(number, rng, is_real) for number, rng in enumerate(rngs)]
        self._turns = [rng.uniform(0, 2 * np.pi, ITERATIONS) for rng in rngs]
        iterates, supports = zip(*map(self._first, range(COUNT), rngs), strict=True)
        self.iterates, self.supports = np.array(iterates), np.array(supports)

    def _first(self, number: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        problem, shape = self._problem, self._problem.image_shape
        # Half of a later round takes the outline from the best so far, and nothing else.
        is_guided = STARTS in problem.params and number >= COUNT // 2
        support = problem.params[SUPPORT] if is_guided else problem.outline(rng.uniform(1, 1.4))
        values = rng.random(shape) * phasor(2 * np.pi * rng.random(shape) * (number % 2))
        if problem.has_start and number == 1 and STARTS not in problem.params:
            values, support = problem.image * self._tilt, problem.support_of(problem.image)
        values = values * support
        return (values * (problem.total_light**0.5 / np.linalg.norm(values))).astype(
            problem.model.complex_type
        ), support

    def _run(self, number: int) -> None:
        iterate, support, allowed = (
            self.iterates[number],
            self.supports[number],
            self._problem.allowed,
        )
        # A support that the user gives may be exact, so some starts keep it.
        is_fixed = allowed is not None and number % 4 > 1
        stages = self._schedules[number][self.done * STAGES :][:STAGES]
        if self.done in HALVED and number % 4 in (0, 3):
            half = _half_of(support, self._turns[number][self.done])
            self._projector.run(iterate, half, stages[0]._replace(steps=STEPS // 2, threshold=0))
        for stage in stages:
            self._projector.run(iterate, support, stage)
            if allowed is not None:
                support[:] = (
                    allowed if is_fixed or not support[allowed].any() else support & allowed
                )

    def _image(self, number: int) -> np.ndarray:
        return self._problem.typed(self.iterates[number] * self.supports[number] / self._tilt)

    def _sums(self, image: np.ndarray) -> np.ndarray:
        return self._engine.evaluate(self._problem.params | {IMAGE: image}).by_frame[0]

    def advance(self) -> Progress:
        """Its figures are those of the first start."""
        shared_out(self._run, range(COUNT), self._problem.threads)
        steps = sum(stage.steps for stage in self._schedules[0][self.done * STAGES :][:STAGES])
        self._engine.passes.count += 2 * COUNT * steps
        self.done += 1
        image = self._image(0)
        return progress_of(self._engine.frames, self._step, image, self._sums(image))

    def estimate(self) -> Params:
        problem, frames = self._problem, self._engine.frames
        if self.done < ITERATIONS:
            first = {IMAGE: self._image(0), SUPPORT: self.supports[0].copy()}
            return {} if STARTS in problem.params else first
        images = np.array([self._image(number) for number in range(COUNT)])
        areas = self.supports.sum(axis=(1, 2))
        if STARTS in problem.params:  # they are judged anew, as a blur may have been found since
            images = np.concatenate([problem.params[STARTS], images])
            areas = np.concatenate([problem.params[SCORES][:, 2], areas])
        counts = frames.used_count - frames.held_out_count, max(frames.held_out_count, 1)
        misfits = np.sqrt(np.array([self._sums(each)[:2] for each in images]) / counts)
        scores = np.column_stack([misfits, areas])
        best = np.argsort(merits(scores), kind="stable")[:KEPT]
        return problem.averaged(images[best], scores[best])
