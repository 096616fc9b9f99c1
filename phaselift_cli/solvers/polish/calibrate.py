"""Runs an instrument's rounds: each fits the image with more of what is unknown about it.

Some pixels are held out, and a round on trial is undone unless they improve. A last round takes
them back.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from phaselift_cli.core.stall import Stall
from phaselift_cli.core.state import State, Stateful
from phaselift_cli.optics.detector import Loss
from phaselift_cli.problems.policy import Record, Round
from phaselift_cli.solvers.polish.descent import Descent

EXACT_FIT = 1e-6  # below this misfit, rounding would decide a trial


class Calibration(Stateful):
    """Its stages: `waiting`, then `baseline` if the first round is on trial, `round`, `last`,
    and `done`."""

    kept = (
        *("stage", "stall", "records", "fitted_names", "held_out_loss", "steps"),
        *("image", "values", "strays", "moving"),
    )

    def __init__(self, descent: Descent) -> None:
        self._descent, self._problem = descent, descent.problem
        self.stage, self.stall, self.steps = "waiting", Stall(1, 1), 0
        self.history: list[Record] = []
        self.fitted: list[str] = []  # the names that rounds have kept
        self.held_out_loss = float("inf")  # the mean, after the last round that was kept
        # What the present round began from, and falls back on.
        self.image: np.ndarray | None = None
        self.values: dict[str, np.ndarray] | None = None
        self.strays: np.ndarray | None = None
        self.moving: np.ndarray | None = None  # the image in a round that takes its own steps

    @property
    def records(self) -> str:
        return json.dumps(self.history)

    @records.setter
    def records(self, text: str) -> None:
        self.history = [Record(*each) for each in json.loads(text)]

    @property
    def fitted_names(self) -> str:
        return " ".join(self.fitted)

    @fitted_names.setter
    def fitted_names(self, text: str) -> None:
        self.fitted = text.split()

    @property
    def is_possible(self) -> bool:
        return self.stage == "waiting" and any(
            map(self._problem.may_fit, self._problem.calibratable)
        )

    @property
    def is_running(self) -> bool:
        return self.stage not in ("waiting", "done")

    def restore(self, state: State) -> None:
        self.image = self.values = self.strays = None  # of a run that has begun again
        super().restore(state)
        if self.is_running:
            problem, now = self._problem, self._problem.values
            problem.values = self.values or {}
            self._round = self._planned()
            problem.values = now
            self.stall = Stall(*self._round.patience)
            self.stall.restore(state["stall"])

    def begin(self, image: np.ndarray) -> None:
        self._descent.use_loss(Loss())
        self._settle(image)
        if last := self._problem.forerunner:
            self.fitted = [name for name in last.fitted if name in self._problem.optics.parameters]
            misfit = 2 * last.amplitude_residual
            self.history = [Record("forerunner", True, misfit, misfit, misfit)]
        self._next()

    def _settle(self, image: np.ndarray) -> None:
        self.image, self.strays = image, self._problem.strays
        self.values = dict(self._problem.values)

    def _planned(self) -> Round:
        if self.stage == "baseline":
            return Round("baseline", steps=20)
        if self.stage == "last":
            return self._last_round()
        planned = self._problem.next_round(self.history)
        assert planned is not None
        is_asked = bool(planned.free) and self._problem.choices.calibrate != "auto"
        allowed = tuple(filter(self._problem.may_fit, planned.free))
        return replace(planned, free=allowed, on_trial=planned.on_trial and not is_asked)

    def _last_round(self) -> Round:
        """In a series it is the only one, and moves what may differ from frame to frame."""
        problem, policy = self._problem, self._problem.policy
        last = problem.last_round(self.history)
        if problem.forerunner is None:
            return last
        known = problem.optics.parameters
        fixed = [n for n in self.fitted if not (known[n].by_frame and problem.may_fit(n))]
        return replace(last, fixed=tuple(fixed), steps=3 * last.steps, patience=policy.following)

    def _is_skipped(self, planned: Round) -> bool:
        if planned.on_trial and self.held_out_loss < (EXACT_FIT / 2) ** 2:
            return True
        if planned.free and not any(map(self._problem.may_fit, planned.free)):
            return True
        is_asked = planned.on_trial and planned.free and self._problem.choices.calibrate != "auto"
        assert self.image is not None
        return not (is_asked or planned.applies is None or planned.applies(self.image))

    def _upcoming(self) -> Round | None:
        return None if self._problem.forerunner else self._problem.next_round(self.history)

    def _next(self) -> None:
        while (planned := self._upcoming()) and self._is_skipped(planned):
            self.history.append(Record(planned.name, False, *[float("inf")] * 3))
        if planned is not None:
            self.stage = "round"
            if self._planned().on_trial and self.held_out_loss == float("inf"):
                self.stage = "baseline"
        elif self.fitted or self._problem.policy.calibrates_first:
            self.stage = "last"
        else:
            return self._end()
        self._round = self._planned()
        self.stall, self.steps = Stall(*self._round.patience), 0

    @property
    def _free(self) -> tuple[str, ...]:
        names = dict.fromkeys([*self.fitted, *self._round.free])
        parameters = self._problem.optics.parameters
        return tuple(n for n in names if n in parameters and n not in self._round.fixed)

    def _open_round(self) -> None:
        assert self.image is not None
        descent, plan = self._descent, self._round
        image = plan.prepare(self.image) if plan.prepare else self.image
        self.moving = image if plan.step else None
        free = () if plan.step else self._free
        descent.use_loss(plan.loss)
        descent.begin(image, plan.strength, self.stage != "last", free)

    def step(self) -> None:
        descent, plan = self._descent, self._round
        if not self.steps:
            self._open_round()
        if plan.step and self.moving is not None:
            self.moving, fit = plan.step(self.moving, descent.roles, self._free, self.steps)
            descent.note(fit)
            self.stall.observe(descent.loss)
        else:
            descent.step()
            self.stall.observe(descent.lbfgs.value)
        self.steps += 1
        is_exact = descent.misfit <= min(EXACT_FIT, descent.settings.solver.tolerance)
        if self.stall.stalled or self.steps >= plan.steps or is_exact:
            self._close_round()

    @property
    def present(self) -> np.ndarray:
        """The image that goes with the parameters as they are now."""
        if self.is_running and self.steps:
            return self._descent.image if self.moving is None else self.moving
        assert self.image is not None
        return self.image

    def _close_round(self) -> None:
        descent, problem, plan = self._descent, self._problem, self._round
        held_out = descent.held_out_loss / max(descent.held_out_count, 1)
        gain = problem.policy.trial_gain if plan.gain is None else plan.gain
        is_kept = not plan.on_trial or held_out < (1 - gain) * self.held_out_loss
        if is_kept:
            self._settle(self.present)
        else:
            assert self.strays is not None
            problem.values, problem.strays = self.values or {}, self.strays
            problem.refresh()
        self.moving = None
        if self.stage == "last":
            return self._end()
        if is_kept:
            self.fitted, self.held_out_loss = _joined(self.fitted, plan.free), held_out
        if self.stage == "round":
            figures = descent.misfit, 2 * max(held_out, 0) ** 0.5, descent.residual
            self.history.append(Record(plan.name, is_kept, *figures))
        self._next()

    def _end(self) -> None:
        self.stage, self.values, self.strays = "done", None, None
        self._descent.rest()

    def take_image(self) -> np.ndarray:
        """Hands the answer over, so that a checkpoint holds it once."""
        image, self.image = self.present, None
        return image

    def details(self) -> dict[str, Any]:
        found = self._problem.calibration(self.fitted)
        details: dict[str, Any] = {"calibration": found} if found else {}
        misfits = [each.held_out_misfit for each in self.history if each.kept]
        if misfits and self._problem.policy.calibrates_first and not self._problem.forerunner:
            details["held_out_misfit"] = min(misfits)
        return details


def _joined(names: Sequence[str], more: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*names, *more]))
