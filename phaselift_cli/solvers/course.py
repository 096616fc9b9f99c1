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


class Course(Stateful, ABC):
    @abstractmethod
    def advance(self) -> Progress: ...

    @abstractmethod
    def stop_reason(self, tolerance: float) -> str | None:
        """Why more iterations would not help, or None. `tolerance` is positive."""

    @abstractmethod
    def tensor(self) -> Factors:
        """The best answer so far, with flat signals as factors, in the solver's units."""

    @abstractmethod
    def details(self) -> dict[str, Any]:
        """What was chosen on the user's behalf, in the user's units."""
