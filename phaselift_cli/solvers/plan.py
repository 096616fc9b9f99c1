"""A plan says which steps take a problem to its answer. Each instrument has one."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple

from phaselift_cli.core.factors import Factors
from phaselift_cli.models.detector import AMPLITUDES, Loss
from phaselift_cli.solvers.run_state import P, RunState
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.steps import Step, Steps


class Claim(NamedTuple):
    """What a plan says of the modes of the light."""

    has_modes: bool | None = False  # the tensor stands for several; None leaves it to the verdict
    limit: str = ""  # what ended a search that was still gaining: data, memory or count
    tried: int = 1  # the modes that it had by then
    hidden: float = 0.0  # the light's share in the strongest mode that held-out pixels refused


class Summary(NamedTuple):
    """How the answer was found."""

    details: dict[str, Any]  # what was chosen on the user's behalf, in the user's units
    strength: float = 0.0  # of the penalty, in a descent's scale
    is_likelihood: bool = False  # else the loss was that of the amplitudes
    calibrates_first: bool = False
    claim: Claim = Claim()
    loss: Loss = AMPLITUDES  # of a calibration's last step
    free: tuple[str, ...] = ()  # what that calibration has fitted


class Plan(ABC, Generic[P]):
    """It must keep no problem: what it needs to know of one, it asks of `run`."""

    def __init__(self, run: RunState[P], settings: Settings) -> None:
        self.run, self.settings = run, settings

    @abstractmethod
    def steps(self) -> Steps[str]:
        """Yields each step, and is sent its record. It leaves the answer as the current estimate,
        and returns why it has stopped."""

    @abstractmethod
    def tensor(self, answer: P, step: Step | None) -> Factors:
        """The finished answer, with flat signals as factors. `step` is given while the answer is
        that step's iterate."""

    @abstractmethod
    def summary(self, answer: P, step: Step | None) -> Summary: ...
