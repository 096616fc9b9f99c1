"""The rounds of a scan: a survey, epochs of small batches, then descents with ever more free."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.geometry import framed
from phaselift_cli.instruments.ptychography.patch import Patch
from phaselift_cli.instruments.ptychography.survey import Survey
from phaselift_cli.optics.detector import Fit, squared_modulus
from phaselift_cli.optics.scan import Steps
from phaselift_cli.problems.policy import Record, Round

if TYPE_CHECKING:
    from phaselift_cli.instruments.ptychography.problem import ScanProblem

NAMES = ("probe", "positions", "rotation", "scale", "gains", "background")
EPOCHS = 6
MOST_MODES = 6
PATIENCE = (4, 0.995)


class Rounds:
    def __init__(self, problem: "ScanProblem") -> None:
        self._problem, self._optics = problem, problem.optics

    def _allowed(self, *names: str) -> tuple[str, ...]:
        return tuple(filter(self._problem.may_fit, names))

    def after(self, history: Sequence[Record]) -> Round | None:
        done = {record.name for record in history}
        fixed = (each for each in self._fixed_rounds() if each.name not in done)
        return next(fixed, None) or self._mode_round(history)

    def _fixed_rounds(self) -> list[Round]:
        descent = partial(Round, patience=PATIENCE, prepare=self._tidied)
        free = self._allowed("probe", "rotation", "scale")
        return [
            Round("epochs", free, EPOCHS, prepare=self._surveyed, step=self._epoch),
            descent("image", steps=15),
            descent("positions", ("positions",), 40, on_trial=True),
            descent("gains", ("gains",), 8, on_trial=True),
            descent("background", ("background",), 8, on_trial=True),
        ]

    def _mode_round(self, history: Sequence[Record]) -> Round | None:
        """Modes are added while that helps. Then the weakest goes, if that does no harm."""
        problem, last = self._problem, history[-1]
        if problem.choices.modes != "auto" or not problem.may_fit("probe"):
            return None
        count = len(problem.probe)
        if last.name == "fewer modes" and not last.kept:
            return None
        if count < MOST_MODES and (
            (last.kept and last.name == "more modes") or "modes" not in last.name
        ):
            more = partial(self._with_modes, count + 1)
            return Round("more modes", (), 20, True, patience=PATIENCE, prepare=more)
        if count > 1 and probes.shares_of(problem.probe)[-1] < 0.02:
            fewer = partial(self._with_modes, count - 1)
            return Round("fewer modes", (), 12, True, patience=PATIENCE, prepare=fewer, gain=-0.005)
        return None

    def _survey(self, positions: np.ndarray) -> Survey:
        freedoms = map(self._problem.may_fit, ("probe", "rotation", "scale"))
        return Survey(self._optics, Patch(self._optics, positions, self._problem.read), *freedoms)

    def _surveyed(self, image: np.ndarray) -> np.ndarray:
        problem = self._problem
        probe, modes = problem.probe, problem.choices.modes
        if problem.start is None and (self._allowed("rotation", "scale") or not problem.has_guess):
            survey = self._survey(problem.given)
            found = survey.start(probe if problem.has_guess else None)
            image = self._restarted(found.geometry.applied(problem.given))
            probe = found.probe
        if not problem.may_fit("probe"):
            return self._balanced(image)
        problem.values = {
            "probe": probes.with_modes(probe, len(probe) if modes == "auto" else modes)
        }
        return self._balanced(image)

    def _restarted(self, positions: np.ndarray) -> np.ndarray:
        positions, shape = framed(positions, self._optics.window_shape)
        self._optics.place(positions, shape)
        return np.ones(shape, self._problem.unknowns[0].dtype)

    def _balanced(self, image: np.ndarray) -> np.ndarray:
        """A probe that is fitted gives a coverage of mean one. The image gives the data's light."""
        problem, optics = self._problem, self._optics
        if problem.may_fit("probe"):
            norm = problem.probe_norm(problem.probe, optics.frames, optics.image_shape)
            problem.values = {"probe": problem.probe / norm}
        problem.refresh()
        light = np.sum(problem.coverage * squared_modulus(image), dtype=np.float64)
        return image * float(problem.total_light / light) ** 0.5

    def _epoch(
        self, image: np.ndarray, roles: np.ndarray, free: tuple[str, ...], number: int
    ) -> tuple[np.ndarray, Fit]:
        problem, frames = self._problem, self._optics.frames
        order = np.random.default_rng([problem.choices.seed, number]).permutation(frames)
        batch = int(np.clip(frames // 128, 2, 32))
        steps = Steps(batch, 1.4 * 0.62**number, 0.5**number * ("probe" in free))
        moved, sums = self._optics.epoch(image, problem.data, roles, order, steps)
        return moved.real if problem.is_real else moved, Fit.of(moved[:0], sums, {})

    def _tidied(self, image: np.ndarray) -> np.ndarray:
        """Fits the image to the positions as they are now, and renews their whole corners."""
        problem, optics = self._problem, self._optics
        positions, shape = framed(before := problem.values["positions"], optics.window_shape)
        origin = np.rint(before[0] - positions[0]).astype(int)
        places = (
            np.clip(o + np.arange(n), 0, old - 1)
            for o, n, old in zip(origin, shape, image.shape, strict=True)
        )
        optics.place(positions, shape)
        image = image[np.ix_(*places)]
        if not problem.may_fit("probe"):
            return image
        norm = problem.probe_norm(problem.probe, optics.frames, shape)
        problem.values = {"probe": probes.orthogonal(problem.probe) / norm}
        return image * norm

    def _with_modes(self, count: int, image: np.ndarray) -> np.ndarray:
        self._problem.values = {"probe": probes.with_modes(self._problem.probe, count)}
        return self._tidied(image)
