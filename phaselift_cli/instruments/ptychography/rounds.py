"""The rounds of a scan: a survey, epochs of small batches, then descents with ever more free."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from phaselift_cli.instruments.ptychography import misplaced, moves, probes, strain
from phaselift_cli.instruments.ptychography.survey import STAGE_TOLERANCE
from phaselift_cli.optics.detector import Loss, LossKind
from phaselift_cli.problems.policy import STRONGEST, Record, Round

if TYPE_CHECKING:
    from phaselift_cli.instruments.ptychography.problem import ScanProblem

NAMES = ("probe", "positions", "rotation", "scale", "gains", "background")
MORE, FEWER = "more modes", "fewer modes"
MOST_MODES = 8
FAINT = 0.03  # of the light: a mode that may be needless
SLIGHT = 0.002  # of the held-out loss
MOST_STRETCHES = 4
# The faintest pixels would pull a scan's scale up by a percent. This loss gives them little say.
BRIGHT = Loss(LossKind.POISSON, 0.1)
MISPLACED = ("misplaced", "still misplaced")
LEAST_GROWTH, MOST_GROWTHS = 0.003, 5
GLANCE = 10  # steps
UNBENT = "unbent"
SETTLING_PRIOR = 3.0  # the penalty's strength over the squared misfit
LEAST_PHOTON = 1e-3
WORK = 2**28  # pixels of frames, times steps
BRISK, PATIENT, DOGGED, SETTLING = (4, 0.995), (5, 0.998), (7, 0.9988), (12, 0.9998)


class Rounds:
    def __init__(self, problem: "ScanProblem", history: Sequence[Record]) -> None:
        self._problem, self._history = problem, history
        self._trial = partial(Round, on_trial=True, patience=BRISK, prepare=self._tidied)

    def next(self) -> Round | None:
        planned = self._first_open(chain(self._fixed_rounds(), self._scale_rounds()))
        if not (planned or self._has_kept(UNBENT)):
            planned = self._mode_round()
        return planned or self._first_open(self._closing_rounds())

    def last(self, planned: Round) -> Round:
        """The rim must not move the positions again."""
        if not self._has_kept(UNBENT):
            return planned
        return replace(planned, fixed=("positions",), prepare=partial(self._tidied, rim=False))

    def _first_open(self, rounds: Iterator[Round]) -> Round | None:
        done = {record.name for record in self._history}
        return next((each for each in rounds if each.name not in done), None)

    @property
    def _least_misfit(self) -> float:
        return min(each.misfit for each in self._history if each.kept)

    @property
    def _photon(self) -> float:
        """In the data's mean, if all of the misfit were the noise of counting."""
        return max(self._least_misfit**2, LEAST_PHOTON)

    def _steps(self, least: int, most: int) -> int:
        """Of a round that refines. A large scan gets fewer."""
        return int(np.clip(WORK * most / 120 / self._problem.optics.size, least, most))

    def _has_kept(self, *names: str) -> bool:
        return any(record.kept and record.name in names for record in self._history)

    def _fixed_rounds(self) -> Iterator[Round]:
        problem, trial = self._problem, self._trial
        free = tuple(filter(problem.may_fit, ("probe", "rotation", "scale")))
        # Epochs would shake a start that is already near.
        step = (
            None
            if problem.start is not None and problem.has_probe
            else partial(moves.epoch, problem)
        )
        yield Round(
            "epochs", free, moves.EPOCHS, prepare=partial(moves.surveyed, problem), step=step
        )
        yield Round("image", (), 10, patience=BRISK, prepare=self._tidied)
        yield trial("plain gains", ("gains",), 8, applies=self._has_plain_gains)
        yield trial("positions", ("positions",), 30, gain=SLIGHT)
        yield Round("aligned", (), 150, patience=PATIENT, prepare=self._realigned)
        yield trial("gains", ("gains",), 10)
        yield trial("background", ("background",), 15)
        if not self._has_kept("positions"):
            return
        patient = partial(trial, steps=self._steps(20, 60), gain=SLIGHT, patience=PATIENT)
        for name in MISPLACED:
            yield patient(name, gain=0, applies=self._has_misplaced, prepare=self._relocated)
            if not self._has_kept(name):
                break
        if problem.optics.scan.shifts_probe:
            # The truer way if the probe reaches its window's edge, but not for the finest detail.
            yield patient(
                "shifted image", steps=30, prepare=partial(self._tidied, shifts_probe=False)
            )
        # Until all else is right, a wrong probe would pull the scan's scale astray.
        loose = partial(self._tidied, is_rigid=False)
        for name in (f"stretch {number}" for number in range(MOST_STRETCHES)):
            yield trial(name, steps=50, patience=DOGGED, prepare=loose)
            if not self._has_kept(name):
                return

    def _scale_rounds(self) -> Iterator[Round]:
        """Short descents, which are all undone, measure the loss at three scales."""
        glance = partial(self._trial, steps=GLANCE, patience=(GLANCE, 1), gain=1, loss=BRIGHT)
        records = {record.name: record for record in self._history}
        for number in range(MOST_GROWTHS * self._problem.may_fit("scale")):
            names = [f"{name} {number}" for name in ("smaller", "same", "larger")]
            for name, growth in zip(names, (-strain.STEP, 0, strain.STEP), strict=True):
                grown = partial(self._grown, growth, tries_scale=bool(growth))
                yield glance(name, fixed=("positions",), prepare=grown)
            growth = strain.growth_from([records[name] for name in names])
            yield self._trial(
                name := f"rescaled {number}",
                steps=self._steps(20, 40),
                gain=-self._problem.policy.trial_gain,
                patience=SETTLING,
                applies=partial(self._is_worth, growth),
                prepare=partial(self._grown, growth),
            )
            if not self._has_kept(name):
                return

    def _closing_rounds(self) -> Iterator[Round]:
        """The positions settle under the loss of counting, and without the detector's rim, which
        would bend the scan."""
        if not self._has_kept("positions"):
            return
        loss = Loss(LossKind.POISSON, self._photon)
        counting = partial(Round, steps=self._steps(15, 60), patience=SETTLING, loss=loss)
        yield counting(UNBENT, prepare=partial(self._with_rim, is_rigid=False))
        # That has left the whole scan with the chance strain of its most detailed part. From the
        # stated one, a descent moves it only as far as the data insist.
        yield counting("unstrained", steps=self._steps(30, 120), prepare=self._unstrained)
        # Where the specimen is blank, positions would lock on to its noise without a penalty.
        strength = min(SETTLING_PRIOR * self._least_misfit**2, STRONGEST)
        yield counting("settled", strength=strength, prepare=partial(self._tidied, is_rigid=True))

    def _mode_round(self) -> Round | None:
        """Modes are added while that helps. Then the weakest goes, if that does no harm."""
        problem, last = self._problem, self._history[-1]
        if problem.choices.modes != "auto" or not problem.may_fit("probe"):
            return None
        count = len(problem.probe)
        is_growing = last.kept if last.name == MORE else last.name != FEWER
        if is_growing and count < MOST_MODES:
            return self._trial(MORE, (), 25, prepare=partial(self._with_modes, count + 1))
        is_shrinking = last.kept or last.name != FEWER
        if is_shrinking and count > 1 and probes.shares_of(problem.probe)[-1] < FAINT:
            fewer = partial(self._with_modes, count - 1)
            return self._trial(FEWER, (), 25, prepare=fewer, gain=-problem.policy.trial_gain)
        return None

    def _has_plain_gains(self, image: np.ndarray) -> bool:
        """Whether they would remove a fifth of the loss, which no other fault would let them."""
        problem, optics = self._problem, self._problem.optics
        fit = optics.fit(image, problem.data, problem.roles, Loss(), ("gains",))
        return bool(np.sum(fit.slopes["gains"] ** 2) / (optics.mean_frame.sum() / 4) > fit.loss / 5)

    def _has_misplaced(self, image: np.ndarray) -> bool:
        return bool(misplaced.suspects(self._problem, image).size)

    def _is_worth(self, growth: float, image: np.ndarray) -> bool:
        """A stage knows its scale better than the data do, unless it is plainly wrong."""
        is_stated = abs(self._problem.geometry.scale - 1) < STAGE_TOLERANCE
        return abs(growth) > (STAGE_TOLERANCE if is_stated else LEAST_GROWTH)

    def _grown(self, growth: float, image: np.ndarray, **switches: bool) -> np.ndarray:
        image = strain.strained(self._problem, image, growth * np.eye(2))
        return self._tidied(image, is_rigid=True, **switches)

    def _unstrained(self, image: np.ndarray) -> np.ndarray:
        back = strain.to_expected(self._problem)
        if np.abs(back).max() < STAGE_TOLERANCE:
            image = strain.strained(self._problem, image, back)
        return self._tidied(image)

    def _relocated(self, image: np.ndarray) -> np.ndarray:
        return self._tidied(misplaced.relocated(self._problem, image))

    def _tidied(self, image: np.ndarray, **switches: bool) -> np.ndarray:
        switches = {"tries_scale": False} | switches
        self._problem.values = {name: np.array(each) for name, each in switches.items()}
        return moves.tidied(self._problem, image, self._least_misfit)

    def _with_rim(self, image: np.ndarray, **switches: bool) -> np.ndarray:
        problem = self._problem
        if problem.optics.scan.transfer is None:
            photons = problem.optics.mean_frame / self._photon
            problem.values = {"rim": probes.rim_of(problem.probe, photons)}
        return self._tidied(image, **switches)

    def _realigned(self, image: np.ndarray) -> np.ndarray:
        problem = self._problem
        may_move = problem.may_fit("rotation") or problem.may_fit("scale")
        return self._tidied(moves.realigned(problem, image) if may_move else image)

    def _with_modes(self, count: int, image: np.ndarray) -> np.ndarray:
        self._problem.values = {"probe": probes.with_modes(self._problem.probe, count)}
        return self._tidied(image)
