"""A step of a plan, the method that runs it, and the record that it leaves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.core.state import Stateful
from phaselift_cli.models.base import Params
from phaselift_cli.models.detector import AMPLITUDES, Loss
from phaselift_cli.solvers.settings import Settings


class Progress(NamedTuple):
    """Of a method's iterate, in the solver's units."""

    residual: float
    values: np.ndarray
    amplitude_residual: float | None = None
    restarts: int = 0
    misfit: float = 0.0  # of the fitted pixels
    objective: float = 0.0  # with the penalties
    held_out_loss: float = 0.0  # the mean


class Method(Stateful, ABC):
    @abstractmethod
    def advance(self) -> Progress:
        """One iteration, which is one row of the log."""

    def advance_by(self, iterations: int) -> Progress:
        """Gives the last one's figures."""
        return [self.advance() for _ in range(iterations)][-1]

    @abstractmethod
    def estimate(self) -> Params:
        """The parameters that it has moved."""

    def answer(self) -> Params:
        """What a run that stops here gives of them."""
        return self.estimate()

    def tensor(self) -> Factors | None:
        """The iterate with flat signals as factors, if it is more than its estimate."""
        return None

    def stop_reason(self, tolerance: float) -> str | None:
        """Why more iterations would not help, or None. `tolerance` is positive."""
        return None


class Stop(NamedTuple):
    """A step ends after `patience` iterations that lower its objective by less than this share."""

    patience: int
    min_decrease: float


@dataclass(frozen=True)
class Step:
    name: str
    method: Callable[[Any, Settings, "Step"], Method]  # given the problem at the step's start
    phase: str = "polish"  # in the log
    prepare: Callable[[Any], Params] | None = None  # from the problem, the parameters to start at

    # What is minimised
    free: tuple[str, ...] = ()  # besides the image. Names of no block tell the preconditioners.
    loss: Loss = AMPLITUDES
    strength: float = 0.0  # of the penalty
    holds_out: bool = False  # pixels, for cross-validation

    # When it ends
    iterations: float = math.inf
    stop: Stop | None = None
    solved_stop: Stop | None = None  # in place of `stop`, once only the right image fits so well
    until: Callable[[Progress, int], bool] | None = None  # also given the iterations so far
    may_converge: bool = False  # `solver.tolerance` may end the whole run here

    # What becomes of it
    kept_below: float = math.inf  # it is undone unless the held-out loss is below this
    shown_below: float = math.inf  # above this misfit, a run that stops here gives its saved answer
    resumes: bool = False  # the method's state waits for the next step of this name


class Record(NamedTuple):
    """How a step ended."""

    kept: bool = False
    iterations: int = 0
    misfit: float = math.inf
    held_out_loss: float = math.inf
    residual: float = math.inf


T = TypeVar("T")
Steps = Generator[Step, Record, T]
