"""Finds the regularisation that the data call for, and the image that goes with it.

The penalty starts too strong and is halved again and again. Under `auto`, cross-validation says
when to stop. This path also leads scarce clean data past local minima.
"""

import math
from functools import partial
from typing import Any

from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.models.detector import AMPLITUDES, Loss, LossKind
from phaselift_cli.problems.intensity import SCARCE, IntensityProblem
from phaselift_cli.solvers.noise import likelihood
from phaselift_cli.solvers.polish.denoise import denoised
from phaselift_cli.solvers.polish.descent import Descent, curvature_of
from phaselift_cli.solvers.polish.penalties import penalty_name
from phaselift_cli.solvers.run_state import ANSWER, RunState
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.steps import Record, Step, Steps, Stop

WEAKEST = 2e-4  # a penalty below this is taken as none
TRUSTED_COVERAGE = 0.05
PLATEAU = 1.2
LOOSE = "loose"


def _free_share(problem: IntensityProblem, held_out: bool = False) -> float:
    """The share of the fitted measurements that the unknowns cannot follow."""
    fitted = problem.frames.used_count - (problem.split.held_out_count if held_out else 0)
    return max(1 - problem.real_unknowns / fitted, 0.05)


def _denoised(problem: IntensityProblem, misfit: float, held_out: bool) -> Params:
    """A fit with next to no penalty is the truth plus nearly white noise of known variance."""
    per_unknown = misfit**2 / 2 / _free_share(problem, held_out) ** 2
    per_pixel = per_unknown * problem.real_unknowns / problem.covered_count
    trusted = problem.coverage > TRUSTED_COVERAGE
    variance = per_pixel / (problem.coverage * trusted + ~trusted)
    return problem.params | {IMAGE: denoised(problem.image, variance, trusted)}


class Regularisation:
    """It keeps the best image so far as the run's answer."""

    def __init__(self, run: RunState[IntensityProblem], settings: Settings) -> None:
        self._run, self._settings, self._fidelity = run, settings, settings.fidelity
        self.is_running = False
        self.is_needless = False  # whether the data turned out to need no penalty
        self.strength, self.held_out_loss = 0.0, math.inf  # of the answer
        self.details: dict[str, Any] = {}  # once it is done
        self._loss, self._is_ample, self._least_residual = AMPLITUDES, False, math.inf

    def steps(self, misfit: float, is_noisy: bool) -> Steps[Record]:
        """`is_noisy` says whether that is known beforehand."""
        run, fidelity = self._run, self._fidelity
        self.is_running, self.is_needless, self.details = True, False, {}
        self.strength, self.held_out_loss, self._least_residual = 0.0, math.inf, math.inf
        self._loss = Loss(*run.ask("likelihood", partial(likelihood, kind=fidelity.kind)))
        self._is_ample, redundancy = run.ask("redundancy", lambda p: (p.is_ample, p.redundancy))
        run.save(ANSWER)
        denoises = False
        if fidelity.alpha:
            self.strength = strength = fidelity.alpha / run.ask("unit of alpha", self._alpha_unit)
        else:
            # The best strength is some tens of times the relative error of a plain fit.
            error = misfit / max(2 * (redundancy - 1), 0.5) ** 0.5
            record = yield from self._path(
                min(max(80 * error, 0.2), 50), is_noisy and fidelity.kind != "exact"
            )
            if self.is_needless:
                self.is_running = False
                return record
            is_tv = run.ask("penalty", partial(penalty_name, settings=self._settings)) == "tv"
            is_met = fidelity.kind == "ball" and record.residual <= (fidelity.noise or 0)
            denoises = (
                is_tv
                and redundancy > SCARCE
                and not is_met
                and (yield from self._denoising_helps())
            )
            run.load(LOOSE if denoises else ANSWER)
            strength = self.strength / 100 if denoises else self.strength
        record = yield from self._descend(
            "regularised", strength, False, 0 if denoises else math.inf
        )
        if denoises:
            run.change("denoised", partial(_denoised, misfit=record.misfit, held_out=False))
        run.save(ANSWER)
        run.drop(LOOSE)
        self.details = run.ask("choices", self._choices) | {"denoised": bool(denoises)}
        self.is_running = False
        return record

    def _descend(
        self, name: str, strength: float, holds_out: bool, shown_below: float = 0
    ) -> Steps[Record]:
        iterations = 12 if self._is_ample else 20 + 4 * math.log2(1 + 0.2 / strength)
        record = yield Step(
            name,
            Descent,
            loss=self._loss,
            strength=strength,
            holds_out=holds_out and self._fidelity.kind != "ball",
            iterations=math.inf if self._fidelity.alpha else iterations,
            stop=Stop(8, 1e-5),
            shown_below=shown_below,
        )
        self._least_residual = min(self._least_residual, record.residual)
        return record

    def _path(self, strength: float, is_noisy: bool) -> Steps[Record]:
        kind, rises = self._fidelity.kind, 0
        while True:
            record = yield from self._descend("penalty path", strength, True)
            if kind in ("exact", "ball") or record.held_out_loss < self.held_out_loss:
                self.strength, self.held_out_loss, rises = strength, record.held_out_loss, 0
                self._run.save(ANSWER)
            is_no_worse = record.held_out_loss <= PLATEAU * self.held_out_loss
            if record.held_out_loss > self.held_out_loss and (is_noisy or not is_no_worse):
                rises += 1  # on clean data a plateau may still lead down
            if kind == "ball" and record.residual <= (self._fidelity.noise or 0):
                return record
            if rises == 2 or strength <= WEAKEST:
                self.is_needless = strength <= WEAKEST and is_no_worse and not is_noisy
                return record
            strength /= 2

    def _denoising_helps(self) -> Steps[bool]:
        run, is_split = self._run, self._fidelity.kind != "ball"
        if "denoising" in run.without:
            return False
        record = yield from self._descend("denoising", self.strength / 100, True)
        run.save(LOOSE)
        run.change("denoised", partial(_denoised, misfit=record.misfit, held_out=is_split))

        def held_out_loss(problem: IntensityProblem) -> float:
            found = problem.engine.derive(problem.split).evaluate(problem.params, self._loss)
            return (
                found.held_out_loss
                / curvature_of(problem.frames, self._loss)
                / max(problem.split.held_out_count, 1)
            )

        if helps := (loss := run.ask("held-out loss", held_out_loss)) < self.held_out_loss:
            self.held_out_loss = loss
            run.save(ANSWER)
        return helps

    def _alpha_unit(self, problem: IntensityProblem) -> float:
        """The user's α for a strength of one."""
        power = 2 if self._loss.kind == LossKind.GAUSSIAN else 1
        return (
            curvature_of(problem.frames, self._loss)
            * problem.data_scale**power
            / problem.tensor_scale
        )

    def _choices(self, problem: IntensityProblem) -> dict[str, Any]:
        """The objective in the terms of the settings: a large shift makes the loss Gaussian."""
        loss, alpha = self._loss, self.strength * self._alpha_unit(problem)
        is_wide = loss.shift > problem.frames.typical_level
        fidelity = "tikhonov" if is_wide or loss.kind == LossKind.GAUSSIAN else "poisson"
        return {
            "fidelity": fidelity if self._fidelity.kind == "auto" else self._fidelity.kind,
            "alpha": alpha * problem.data_scale * (loss.shift + 1) if is_wide else alpha,
            "penalty": penalty_name(problem, self._settings),
            "noise": min(self._least_residual / _free_share(problem) ** 0.5, 1.0),
        }
