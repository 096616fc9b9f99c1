"""A course takes a problem from its start to an answer, one logged iteration at a time."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.core.state import Stateful


class Progress(NamedTuple):
    phase: str
    residual: float
    values: np.ndarray  # of the iterate, in the solver's units
    restarts: int = 0
    amplitude_residual: float | None = None


class Claim(NamedTuple):
    """What a course says of the modes of the light."""

    has_modes: bool | None = False  # the tensor stands for several; None leaves it to the verdict
    limit: str = ""  # what ended a search that was still gaining: data, memory or count
    tried: int = 1  # the modes that it had by then
    hidden: float = 0.0  # the light's share in the strongest mode that held-out pixels refused


class Objective(NamedTuple):
    """Under which the answer was polished."""

    strength: float = 0.0  # of the penalty, in a descent's scale
    is_likelihood: bool = False  # else the loss is that of the amplitudes


class Course(Stateful, ABC):
    @abstractmethod
    def advance(self) -> Progress: ...

    @abstractmethod
    def stop_reason(self, tolerance: float) -> str | None:
        """Why more iterations would not help, or None. `tolerance` is positive."""

    @abstractmethod
    def tensor(self) -> Factors:
        """The best answer so far, with flat signals as factors, in the solver's units."""

    def objective(self) -> Objective:
        return Objective()

    def claim(self) -> Claim:
        return Claim()

    @abstractmethod
    def details(self) -> dict[str, Any]:
        """What was chosen on the user's behalf, in the user's units."""
