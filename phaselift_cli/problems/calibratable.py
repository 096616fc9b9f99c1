"""The parameters of an intensity problem: which may be fitted, in what rounds, and their reuse."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from phaselift_cli.core.state import Names
from phaselift_cli.errors import InputError
from phaselift_cli.optics.parameters import Values
from phaselift_cli.problems.choices import Choices
from phaselift_cli.problems.detector_data import DetectorData
from phaselift_cli.problems.policy import Policy, Record, Round

BLUR = "blur"  # of the camera. No data tell it from light of a short coherence length


class Calibratable(DetectorData):
    kept: Names = ("values",)
    policy = Policy()
    rounds: Sequence[Round] = ()
    choices = Choices()

    @property
    def values(self) -> Values:
        """The parameters. A subclass may change its optics when they are set."""
        return self.optics.values

    @values.setter
    def values(self, values: Values) -> None:
        self.optics.values = values

    @property
    def calibratable(self) -> tuple[str, ...]:
        """The names that `calibrate` may list."""
        return tuple(dict.fromkeys(name for each in self.rounds for name in each.free))

    def choose(self, choices: Choices) -> None:
        self.choices = choices
        for name in () if isinstance(choices.calibrate, str) else choices.calibrate:
            if name not in self.calibratable:
                known = ", ".join(self.calibratable) or "nothing"
                raise InputError(f"calibrate: {name!r} cannot be fitted here; there is {known}")

    def may_fit(self, name: str) -> bool:
        asked = self.choices.calibrate
        if name == BLUR and asked == "auto" and self.choices.modes not in ("auto", 1):
            return False
        return asked == "auto" if isinstance(asked, str) else name in asked

    def next_round(self, history: Sequence[Record]) -> Round | None:
        """It must follow from `history` and the parameters alone: a resumed run asks again."""
        if len(history) >= len(rounds := self.rounds):
            return None
        planned = rounds[len(history)]
        # The penalty rests from the round before some trials to their end, to keep them fair.
        plain = [at for at, each in enumerate(rounds[: len(history) + 1]) if not each.on_trial]
        fits = [history[at] for at in range(max(plain, default=0)) if rounds[at].steps > 1]
        return replace(planned, strength=planned.strength or self.policy.strength(fits))

    def last_round(self, history: Sequence[Record]) -> Round:
        """The one that takes the held-out pixels back."""
        return Round("last", steps=self.policy.last_steps, strength=self.policy.strength(history))

    def refresh(self) -> None:
        """Called before each descent, for a coverage that depends on the parameters."""

    def prior(self, name: str) -> tuple[float, np.ndarray | float]:
        """What a free parameter adds to the amplitude loss where it now is, and the gradient."""
        return 0.0, 0.0

    def _counts(self, name: str) -> float:
        return self.data_scale if self.optics.parameters[name].in_counts else 1.0

    def adopt(self, fitted: Mapping[str, np.ndarray]) -> None:
        """Takes the parameters from the `fitted_values` of a run on the same instrument."""
        known = fitted.keys() & self.optics.parameters.keys()
        self.values = {name: np.asarray(fitted[name] / self._counts(name)) for name in known}
        self.refresh()

    def reuse(self, fitted: Mapping[str, np.ndarray]) -> None:
        """Takes from the `fitted_values` of another specimen what belongs to the instrument."""
        parameters = self.optics.parameters
        lasting = {
            n: v for n, v in fitted.items() if n in parameters and not parameters[n].by_frame
        }
        if not lasting:
            raise InputError("holds no calibration of such an instrument")
        for name, value in lasting.items():
            if value.shape != (shape := parameters[name].start.shape):
                raise InputError(f"its {name} has the shape {value.shape}, but here it is {shape}")
        self.adopt(lasting)

    def calibration(self, fitted: Sequence[str]) -> dict[str, Any]:
        """What the rounds have kept, by name and in the user's units, as JSON takes it."""
        values = self.values
        return {n: (values[n] * self._counts(n)).tolist() for n in fitted if n in values}
