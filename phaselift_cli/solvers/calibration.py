"""The steps that fit the image with more and more of what is unknown about the instrument.

They are cross-validated: some pixels are held out, and a trial is undone unless those improve.
A last step takes them back.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from phaselift_cli.models.base import Params
from phaselift_cli.models.detector import AMPLITUDES, BACKGROUND, Loss
from phaselift_cli.problems import corrections
from phaselift_cli.problems.intensity import IntensityProblem, misfit_of
from phaselift_cli.solvers.noise import likelihood, noise_evidence
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.run_state import RunState
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.steps import Progress, Record, Step, Steps, Stop

I = TypeVar("I", bound=IntensityProblem)  # noqa: E741

EXACT_FIT = 1e-6  # below this misfit, rounding would decide a trial
NOISY = 1e-3  # below this one, every loss has the same minimum
FIRST_MISFIT = 0.03  # assumed until a step has ended
STRONGEST = 0.05  # of a penalty, unless counts explain the misfit: none cures a model's fault
USUAL_STOP = Stop(6, 0.01)


def _screened(problem: IntensityProblem) -> Params:
    return corrections.screened(problem, lambda: noise_evidence(problem).count_size)


def without_outliers(problem: IntensityProblem, of_frames: bool = True) -> Params:
    return corrections.without_outliers(problem, noise_evidence(problem).count_size, of_frames)


def promised_share(problem: IntensityProblem, free: tuple[str, ...], chances: float = 4) -> float:
    """The score test: the share of the loss that Newton's step in these would remove, beyond so
    many times what it would of noise."""
    found, steps = problem.engine.evaluate(problem.params, free=free), []
    for name in free:
        preconditioner = problem.preconditioner(name, free)
        steps += [*preconditioner.forward(preconditioner.origin)[1](found.gradients[name])]
    return float(
        np.dot(steps, steps) / (found.loss or 1) - chances * len(steps) / problem.frames.used_count
    )


def held_out_gain(
    problem: IntensityProblem, settings: Settings, step: Step, more: tuple[str, ...]
) -> float:
    """The share of the held-out loss that these remove, against an equal step without them. That
    is fair even at few counts, where any descent fits noise and so raises that loss. What the step
    gains by itself is taken off, as more parameters also speed it up."""

    def losses(*free: str) -> list[float]:
        descent = Descent(problem, settings, replace(step, free=free, holds_out=True))
        return [descent.advance().held_out_loss or 1 for _ in range(int(step.iterations))]

    first, *_, without = losses(*step.free)
    return 1 - losses(*step.free, *more)[-1] / without - max(1 - without / first, 0)


def repeated(most: int, trial: Callable[[], Steps[Record]]) -> Steps[None]:
    """For as long as it is kept."""
    for _ in range(most):
        if not (yield from trial()).kept:
            return


class Calibration(Generic[I]):
    """An instrument lists its `steps`."""

    min_gain = 0.01  # the share of the held-out loss that a trial must remove
    prior = 0.0  # the penalty's strength over the squared misfit, as a prior follows the noise
    stop = USUAL_STOP
    rests_at_last: tuple[str, ...] = ()
    ends_in_likelihood = True  # the amplitude loss shrinks the contrast at a few counts

    def __init__(self, run: RunState[I], settings: Settings) -> None:
        self.run, self.settings = run, settings
        self.fitted: list[str] = []  # the names that steps have kept
        self.kept: list[Record] = []  # of the steps that were
        self._counted = 0.0  # the squared misfit that counting noise leaves
        self.misfit, self.loss = FIRST_MISFIT, AMPLITUDES
        self._strength, self._judged_after = self.strength, -1  # kept steps

    def steps(self) -> Steps[None]:
        yield from ()

    @property
    def strength(self) -> float:
        return min(self.prior * self.misfit**2, max(STRONGEST, self.prior * self._counted))

    @property
    def held_out_misfit(self) -> float | None:
        return min((misfit_of(each.held_out_loss) for each in self.kept), default=None)

    def allowed(self, *names: str) -> tuple[str, ...]:
        return tuple(filter(self.run.problem().may_fit, names))

    def fit(
        self,
        name: str,
        free: tuple[str, ...] = (),
        iterations: int = 60,
        *,
        is_trial: bool = False,
        min_gain: float | None = None,
        when: Callable[[I], bool] | None = None,
        fixed: tuple[str, ...] = (),
        also: tuple[str, ...] = (),
        **more: Any,
    ) -> Steps[Record]:
        """A descent over the image, what earlier steps kept but for `fixed`, and what the user
        allows of `free`. `also` is free in this step alone, and `more` are fields of a `Step`."""
        allowed, best = self.allowed(*free), self.kept[-1].held_out_loss if self.kept else math.inf
        if (free and not allowed) or (is_trial and misfit_of(best) < EXACT_FIT):
            return Record()
        if is_trial and free and self.settings.calibrate != "auto":  # the user has asked for it
            is_trial, when = False, None
        if name in self.run.without or (when and not self.run.ask(f"{name}?", when)):
            return Record()
        if not is_trial:  # the penalty rests through trials, to keep them fair
            self._strength = self.strength
        elif best == math.inf:
            best = (yield from self.fit("baseline", iterations=20)).held_out_loss
        gain = self.min_gain if min_gain is None else min_gain
        names = [
            each for each in dict.fromkeys([*self.fitted, *allowed, *also]) if each not in fixed
        ]
        more = {"holds_out": True, "kept_below": (1 - gain) * best if is_trial else math.inf} | more
        record = yield self._step(name, tuple(names), iterations, more)
        if record.kept:
            self.fitted = list(dict.fromkeys([*self.fitted, *allowed]))
            self.kept.append(record)
            self.misfit = record.misfit
        return record

    def trial(
        self, name: str, free: tuple[str, ...], iterations: int, **more: Any
    ) -> Steps[Record]:
        return self.fit(name, free, iterations, is_trial=True, **more)

    def change(self, name: str, free: tuple[str, ...], move: Callable[[I], Params | None]) -> bool:
        """Sets parameters by a rule, if the user allows any of them."""
        if is_changed := bool(allowed := self.allowed(*free)) and self.run.change(name, move):
            self.fitted = list(dict.fromkeys([*self.fitted, *allowed]))
        return is_changed

    def screen(self) -> None:
        if self.allowed("outliers"):
            self.run.change("screening", _screened)
        if self.allowed(BACKGROUND):
            self.run.change("dark level", corrections.without_offset)

    def outliers(self, refits: bool = True, of_frames: bool = True) -> Steps[bool]:
        """It may come several times: gross values hide lesser ones, and a better model takes
        honest ones back. A trial that follows needs the refit, to be fair."""
        if self._judged_after == len(self.kept):
            return False
        self._judged_after = len(self.kept)
        is_changed = self.change(
            "outliers", ("outliers",), partial(without_outliers, of_frames=of_frames)
        )
        if is_changed and refits:
            yield from self.fit("without outliers", stop=Stop(4, 0.07))
        return is_changed

    def use_likelihood(self) -> None:
        """From now on, the loss is that of the noise which the misfits show."""
        self.loss = AMPLITUDES
        if self.ends_in_likelihood and self.misfit > NOISY and "likelihood" not in self.run.without:
            self.loss = Loss(*self.run.ask("likelihood", partial(likelihood, kind="auto")))
            self._counted = self.run.ask("count", lambda each: noise_evidence(each).count_size)

    def last(self) -> Steps[Record]:
        self.use_likelihood()
        self._strength = self.strength
        free = tuple(name for name in self.fitted if name not in self.rests_at_last)
        return (yield self._step("last", free, 60, {"stop": self.stop}))

    def following(self, fitted: list[str], by_frame: list[str], misfit: float) -> Steps[Record]:
        """In a series, the only step. It moves what may differ from frame to frame."""
        self.fitted, self.misfit = fitted, misfit
        self._strength = self.strength
        return (
            yield self._step("following", self.allowed(*by_frame), 180, {"stop": Stop(6, 0.005)})
        )

    def _step(
        self, name: str, free: tuple[str, ...], iterations: int, more: dict[str, Any]
    ) -> Step:
        goal = min(EXACT_FIT, self.settings.solver.tolerance)

        def is_exact(progress: Progress, count: int) -> bool:
            return progress.misfit <= goal

        usual: dict[str, Any] = {"method": Descent, "stop": self.stop, "strength": self._strength}
        usual["loss"] = self.loss
        return Step(
            name,
            phase="calibrate",
            free=free,
            iterations=iterations,
            until=is_exact,
            **usual | more,
        )
