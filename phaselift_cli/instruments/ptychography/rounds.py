"""The rounds of a scan: a survey, epochs of small batches, then descents with ever more free."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.geometry import Geometry, framed
from phaselift_cli.instruments.ptychography.patch import Patch, Trial
from phaselift_cli.instruments.ptychography.survey import Survey
from phaselift_cli.optics.detector import Fit, Loss, squared_modulus
from phaselift_cli.optics.scan import Steps
from phaselift_cli.problems.policy import Record, Round

if TYPE_CHECKING:
    from phaselift_cli.instruments.ptychography.problem import ScanProblem

NAMES = ("probe", "positions", "rotation", "scale", "gains", "background")
EPOCHS = 6
MOST_MODES = 6
STAGE_TOLERANCE = 0.01
LEAST_DOUBT, FIRST_DOUBT = 0.2, 1.5  # pixels
BRISK, PATIENT = (4, 0.995), (5, 0.998)
MORE, FEWER = "more modes", "fewer modes"
SLIGHT = 0.002  # of the held-out loss
FAINT = 0.03  # of the light


class Rounds:
    def __init__(self, problem: "ScanProblem") -> None:
        self._problem, self._optics = problem, problem.optics

    def _allowed(self, *names: str) -> tuple[str, ...]:
        return tuple(filter(self._problem.may_fit, names))

    def after(self, history: Sequence[Record]) -> Round | None:
        done = {record.name for record in history}
        fixed = (each for each in self._fixed_rounds(history) if each.name not in done)
        return next(fixed, None) or self._mode_round(history)

    def _fixed_rounds(self, history: Sequence[Record]) -> list[Round]:
        tidied = partial(self._tidied, history)
        trial = partial(Round, on_trial=True, patience=BRISK, prepare=tidied)
        free = self._allowed("probe", "rotation", "scale")
        rounds = [
            Round("epochs", free, EPOCHS, prepare=self._surveyed, step=self._epoch),
            Round("image", (), 10, patience=BRISK, prepare=tidied),
            trial("plain gains", ("gains",), 8, applies=self._has_plain_gains),
            trial("positions", ("positions",), 30, gain=SLIGHT),
            Round("aligned", (), 150, patience=PATIENT, prepare=partial(self._aligned, history)),
        ]
        if any(record.kept and record.name == "positions" for record in history):
            switch = partial(trial, steps=60, patience=PATIENT, gain=SLIGHT)
            # The truer way if the probe reaches its window's edge, but not for the finest detail.
            if self._optics.scan.shifts_probe:
                rounds += [switch("shifted image", prepare=partial(tidied, shifts_probe=False))]
            # Until all else is right, a wrong probe would pull the scan's scale astray.
            rounds += [
                switch(
                    "stretch",
                    prepare=partial(tidied, is_rigid=False),
                    patience=(8, 0.999),
                    gain=SLIGHT / 2,
                )
            ]
        return [*rounds, trial("gains", ("gains",), 10), trial("background", ("background",), 15)]

    def _mode_round(self, history: Sequence[Record]) -> Round | None:
        """Modes are added while that helps. Then the weakest goes, if that does no harm."""
        problem, last = self._problem, history[-1]
        if problem.choices.modes != "auto" or not problem.may_fit("probe"):
            return None
        count, trial = len(problem.probe), partial(Round, on_trial=True, patience=BRISK)
        is_growing = last.kept if last.name == MORE else last.name != FEWER
        if is_growing and count < MOST_MODES:
            return trial(MORE, steps=25, prepare=partial(self._with_modes, history, count + 1))
        is_shrinking = last.kept or last.name != FEWER
        if is_shrinking and count > 1 and probes.shares_of(problem.probe)[-1] < FAINT:
            fewer = partial(self._with_modes, history, count - 1)
            return trial(FEWER, steps=15, prepare=fewer, gain=-problem.policy.trial_gain)
        return None

    def _has_plain_gains(self, image: np.ndarray) -> bool:
        """Whether they would remove a fifth of the loss, which no other fault would let them."""
        problem, optics = self._problem, self._optics
        fit = optics.fit(image, problem.data, problem.roles, Loss(), ("gains",))
        return bool(np.sum(fit.slopes["gains"] ** 2) / (optics.mean_frame.sum() / 4) > fit.loss / 5)

    def _aligned(self, history: Sequence[Record], image: np.ndarray) -> np.ndarray:
        """Rotation and scale show more sharply now that probe and positions are near."""
        problem = self._problem
        survey = self._survey(positions := problem.values["positions"])
        found = survey.aligned(Trial(Geometry(), problem.probe), (0.03, 0.02, 0.02), 0.98)
        if found.geometry != Geometry():
            problem.values = {"probe": found.probe}
            image = self._balanced(self._restarted(found.geometry.applied(positions)))
            for number in range(EPOCHS):
                image, _ = self._epoch(image, problem.split.roles, self._allowed("probe"), number)
        return self._tidied(history, image)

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

    def _tidied(self, history: Sequence[Record], image: np.ndarray, **switches: bool) -> np.ndarray:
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
        problem.values = {name: np.array(each) for name, each in switches.items()}
        self._tether(min(record.misfit for record in history))
        if not problem.may_fit("probe"):
            return image
        norm = problem.probe_norm(problem.probe, optics.frames, shape)
        problem.values = {"probe": probes.orthogonal(problem.probe) / norm}
        return image * norm

    def _tether(self, misfit: float) -> None:
        """The prior of the positions: errors that are independent, and as large as the
        corrections so far. A scan whose geometry is plainly another is held to that."""
        problem, geometry = self._problem, self._problem.geometry
        is_stated = geometry.is_near(Geometry(), STAGE_TOLERANCE)
        expected = problem.given if is_stated else geometry.applied(problem.given)
        variance = np.var(problem.values["positions"] - expected, axis=0).mean()
        tether = (misfit / 2) ** 2 / (
            variance + LEAST_DOUBT**2 if variance > 1e-9 else FIRST_DOUBT**2
        )
        problem.values = {"expected": expected, "tether": np.array(tether)}

    def _with_modes(self, history: Sequence[Record], count: int, image: np.ndarray) -> np.ndarray:
        self._problem.values = {"probe": probes.with_modes(self._problem.probe, count)}
        return self._tidied(history, image)
