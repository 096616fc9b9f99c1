"""The order in which a bench's parameters are freed, and when each round is worth its time."""

import weakref
from functools import partial

import numpy as np

from phaselift_cli.instruments.coded.bench.calibrating import CodedProblem
from phaselift_cli.instruments.coded.bench.detail import begin_detail
from phaselift_cli.instruments.coded.bench.parameters import FINE
from phaselift_cli.instruments.coded.bench.search import CLEAR, find_geometry
from phaselift_cli.optics.detector import Loss
from phaselift_cli.problems.policy import Round, once_for_each_image
from phaselift_cli.solvers.polish.course import NOISE_MARGIN
from phaselift_cli.solvers.polish.raar import spectral_image
from phaselift_cli.solvers.polish.strays import stray_round

CLOSE = 0.15  # a misfit that the right image reaches on the coarse grid
NEGLIGIBLE, MOST = 0.015, 0.22  # the misfits that are put down to detail
PLACE = ("scale", "rotation")
LIGHT = ("zero_order", "gains", "background")
SMEARING = ("background", "blur", "crosstalk", "zero_order")
PROMISE = 0.003  # the share of the loss that a first step must promise


class Rounds:
    """Each test and each preparation takes the image so far."""

    def __init__(self, problem: CodedProblem, has_phases: bool) -> None:
        self._problem: CodedProblem = weakref.proxy(problem)  # a cycle would hold on to the data
        self._is_above_noise = once_for_each_image(self._exceeds_noise)
        self._strays = stray_round(self._problem)
        self._stroke: tuple[str, ...] = ("stroke",) * has_phases

    def of_stated_bench(self) -> list[Round]:
        everything = (*PLACE, "offset", *self._stroke, "crosstalk", *LIGHT, "blur")
        strays, refine = self._strays, partial(self._on_cells, FINE)
        return [
            Round("as stated", patience=(5, 0.9)),
            strays,
            Round("fine grid", prepare=refine, applies=self._is_close_on_coarse_grid),
            self._trial("bench", everything, searches=True),
            strays,
            Round(
                "new start",
                steps=200,
                on_trial=True,
                fixed=SMEARING,
                prepare=self._restarted,
                applies=self._is_astray,
            ),
            Round("fine grid", prepare=refine, applies=self._is_coarse),
            strays,
            self._trial("specimen", ("smoothness",)),
            *self._refinements(),
        ]

    def of_points(self) -> list[Round]:
        """The released model is exact, so it is left one assumption at a time."""
        light = self._trial("light", (*self._stroke, *LIGHT))
        return [
            *[self._strays] * 3,
            light,
            self._trial("camera", (*PLACE, "blur"), cells=1, searches=True),
            light,
            self._trial("square pixels", ("crosstalk", "envelope", "smoothness"), cells=FINE),
            light,
            self._trial("camera", (*PLACE, "blur"), cells=1),
            self._strays,
            *self._refinements(),
        ]

    def _refinements(self) -> list[Round]:
        curve = self._trial("curve", ("curve",))
        shape = self._trial("shape", ("aspect", "envelope"), cells=1)
        detail = Round(
            "detail",
            ("detail",),
            25,
            on_trial=True,
            prepare=self._detailed,
            applies=self._may_have_detail,
        )
        return [*[curve] * len(self._stroke), shape, self._strays, detail]

    def _trial(
        self, name: str, free: tuple[str, ...], cells: int = 0, searches: bool = False
    ) -> Round:
        """`cells` is the coarsest grid on which its parameters act."""
        prepare = self._placed if searches else partial(self._on_cells, cells)
        applies = partial(self._is_promising, free, cells, searches)
        return Round(name, free, 120, on_trial=True, prepare=prepare, applies=applies)

    # Whether a round applies

    def _is_coarse(self, image: np.ndarray) -> bool:
        return self._problem.bench.cells < FINE

    def _is_close_on_coarse_grid(self, image: np.ndarray) -> bool:
        return self._is_coarse(image) and self._problem.misfit(image) < CLOSE / 2

    def _is_astray(self, image: np.ndarray) -> bool:
        problem = self._problem
        is_far = problem.misfit(image) > CLOSE and self._is_above_noise(image)
        return is_far and not problem.is_misplaced()

    def _may_have_detail(self, image: np.ndarray) -> bool:
        """Only a small misfit on ample data may be put down to it, or it would hide faults."""
        problem = self._problem
        if problem.values["cells"] < FINE or not problem.is_ample:
            return False
        return NEGLIGIBLE < problem.misfit(image) < MOST and self._is_above_noise(image)

    def _exceeds_noise(self, image: np.ndarray) -> bool:
        return self._problem.noise_share(image) * NOISE_MARGIN < 1

    def _has_room(self, cells: int) -> bool:
        """The memory estimate counts the bench's model only where the optics are stated."""
        geometry = self._problem.bench.geometry
        spare = self._problem.choices.spare_bytes
        return geometry.has_squares or geometry.working_bytes(cells) <= spare

    def _is_promising(
        self, free: tuple[str, ...], cells: int, searches: bool, image: np.ndarray
    ) -> bool:
        """The score test: whether the slopes promise more than noise would."""
        problem = self._problem
        if not (self._is_above_noise(image) and self._has_room(cells)):
            return False
        if problem.misfit(image) > CLOSE and (searches or problem.is_misplaced()):
            return not problem.is_misplaced()
        before, image = problem.values, self._on_cells(min(cells, 1), image)
        optics, roles = problem.optics, problem.roles
        fit = optics.fit(image, problem.data, roles, Loss(), free)
        steps = np.concatenate(
            [optics.chart(n, image, roles).pull(fit.slopes[n], optics.values[n]) for n in free]
        )
        problem.values = before
        return bool(steps @ steps > fit.loss * (PROMISE + 4 * len(steps) / problem.used_count))

    # What comes before a round

    def _on_cells(self, least: int, image: np.ndarray) -> np.ndarray:
        """Moves to a grid that is at least so fine, and keeps the image's light."""
        problem = self._problem
        if problem.values["cells"] >= least:
            return image
        light = float(problem.optics.predicted(image).sum(where=problem.roles != 0, dtype=float))
        problem.values = {"cells": np.array(float(least))}
        now = float(problem.optics.predicted(image).sum(where=problem.roles != 0, dtype=float))
        return image * (light / now) ** 0.5

    def _placed(self, image: np.ndarray) -> np.ndarray:
        problem, bench = self._problem, self._problem.bench
        image = self._on_cells(1, image)
        if problem.misfit(image) < CLOSE:
            return image
        match = find_geometry(bench, *problem.frames())
        if match.clarity < CLEAR:
            return image
        found = {name: each for name, each in match.values.items() if problem.may_fit(name)}
        if not bench.geometry.has_squares:  # the beam was looked for when the frames were read
            found.pop("offset", None)
        problem.values = found
        return problem.first_image()

    def _detailed(self, image: np.ndarray) -> np.ndarray:
        weight = max(0.05 * self._problem.noise_share(image) ** 2, 1e-3)
        self._problem.values = begin_detail(self._problem.bench.filled(image), weight)
        return image

    def _restarted(self, image: np.ndarray) -> np.ndarray:
        """A wrong image has let these parameters smear the model, which would mislead the next."""
        problem = self._problem
        problem.values = {
            name: problem.bench.parameters[name].start for name in SMEARING if problem.may_fit(name)
        }
        return spectral_image(problem.linear(), problem.choices.seed, thorough=True)
