"""How an instrument steers the one course: its constants, and its rounds of calibration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from phaselift_cli.core.lbfgs import MEMORY
from phaselift_cli.optics.detector import Fit, Loss

FIRST_MISFIT = 0.03  # assumed until a round has ended
STRONGEST = 0.05  # a larger misfit is the model's, which no penalty cures
AMPLITUDES = Loss()
T = TypeVar("T")
OwnStep = Callable[[np.ndarray, np.ndarray, tuple[str, ...], int], tuple[np.ndarray, Fit]]


@dataclass(frozen=True)
class Policy:
    """The defaults suit random masks, whose lifted start is near the image."""

    calibrates_first: bool = False  # it begins with its rounds, from `first_image`
    needs_rounds: bool = True  # if it begins with them, it does so with `polish: false` too
    checks_every_fit: bool = False  # its rounds are offered a fit that is down to the noise too
    regularises: bool = True  # a noisy fit gets a penalty without being asked
    close_enough: float = 0.0  # below this misfit, neither that nor a search for modes pays
    has_field_modes: bool = True  # `modes` counts those of the image, and not those of a probe
    penalty: Literal["tv", "bending", "sobolev"] = "tv"  # unless the user chooses
    lifted_steps: tuple[int, int] = (2, 10)  # of the start: on ample data, and on scarce
    quick: tuple[int, float] = (8, 0.75)  # a fit stalls after so many steps without this factor
    patient: tuple[int, float] = (20, 0.9)  # the same for the last fit
    reflections: int = 60  # steps of the first attempt to leave a local minimum
    relaxation: float = 0.99
    lifted_attempt: int = 15
    memory: int = MEMORY  # of L-BFGS, in steps
    trial_gain: float = 0.01  # the share of the held-out loss that a round on trial must remove
    last_steps: int = 60  # of the round that takes the held-out pixels back
    following: tuple[int, float] = (6, 0.995)  # the patience of a fit in a series
    prior: float = 0.0  # in the rounds, the penalty's strength over the squared misfit

    def strength(self, history: Sequence["Record"]) -> float:
        """It follows the misfit as a prior's weight follows the noise."""
        misfits = [each.misfit for each in history if each.kept]
        return min(self.prior * [FIRST_MISFIT, *misfits][-1] ** 2, STRONGEST)


@dataclass(frozen=True)
class Round:
    """A descent over the image, the parameters that earlier rounds kept, and those in `free`.

    A round is skipped if the user allows none of `free`. A name there need not be a parameter
    of the optics: it can stand for what `prepare` does.
    """

    name: str
    free: tuple[str, ...] = ()
    steps: int = 60  # at most
    on_trial: bool = False  # it is undone unless held-out pixels improve
    gain: float | None = None  # by this share, if not the policy's; negative to allow a loss
    fixed: tuple[str, ...] = ()  # kept parameters that rest in this round
    strength: float = 0.0  # of the penalty
    loss: Loss = AMPLITUDES  # once a round with another is kept, no later one can be on trial
    patience: tuple[int, float] = (6, 0.99)  # it ends after so many steps without this factor
    # Whether the round is worth its time, given the image so far. It must change nothing.
    applies: Callable[[np.ndarray], bool] | None = None
    # Runs first, on the image so far. It may set parameters and strays, and returns an image.
    prepare: Callable[[np.ndarray], np.ndarray] | None = None
    # In place of L-BFGS: from the image, the roles, the free names and the step's number, the
    # next image and its sums. It may set parameters, and must keep no other state.
    step: OwnStep | None = None


class Record(NamedTuple):
    """How a round ended."""

    name: str
    kept: bool
    misfit: float  # about the relative error of the fitted intensities
    held_out_misfit: float
    residual: float


def once_for_each_image(test: Callable[[np.ndarray], T]) -> Callable[[np.ndarray], T]:
    """Rounds that are skipped in a row all ask about the same image."""
    last: list[tuple[np.ndarray, T]] = []

    def answer(image: np.ndarray) -> T:
        if not last or last[0][0] is not image:
            last[:] = [(image, test(image))]
        return last[0][1]

    return answer
