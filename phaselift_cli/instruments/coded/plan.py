"""The order in which a coded bench's parameters are freed, and when each step is worth its time."""

from functools import partial

import numpy as np

from phaselift_cli.instruments.coded.bench.calibrating import CodedProblem
from phaselift_cli.instruments.coded.bench.search import CLEAR, find_geometry
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.models.bench.detail import begin_detail
from phaselift_cli.models.bench.model import FINE
from phaselift_cli.solvers.calibration import Calibration, promised_share
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.polish.choice import NOISE_MARGIN
from phaselift_cli.solvers.polish.raar import with_spectral_image
from phaselift_cli.solvers.steps import Record, Steps, Stop

CLOSE = 0.15  # a misfit that the right image reaches on the coarse grid
NEGLIGIBLE, MOST = 0.015, 0.22  # the misfits that are put down to detail
PLACE = ("scale", "rotation")
LIGHT = ("zero_order", "gains", "background")
SMEARING = ("background", "blur", "crosstalk", "zero_order")
PROMISE = 0.003  # the share of the loss that a first step must promise


def _is_above_noise(problem: CodedProblem) -> bool:
    return problem.noise_share * NOISE_MARGIN < 1


def _is_astray(problem: CodedProblem) -> bool:
    return problem.misfit > CLOSE and _is_above_noise(problem) and not problem.misplacement


def _may_have_detail(problem: CodedProblem) -> bool:
    """Only a small misfit on ample data may be put down to it, or it would hide faults."""
    if problem.cells < FINE or not problem.is_ample:
        return False
    return NEGLIGIBLE < problem.misfit < MOST and _is_above_noise(problem)


def _is_promising(problem: CodedProblem, free: tuple[str, ...], cells: int, searches: bool) -> bool:
    """The score test: whether the gradients promise more than noise would."""
    geometry = problem.bench.geometry
    # The memory estimate counts the bench's model only where the optics are stated.
    has_room = geometry.has_squares or geometry.working_bytes(cells) <= problem.choices.spare_bytes
    if not (has_room and _is_above_noise(problem)):
        return False
    if problem.misfit > CLOSE and (searches or problem.misplacement):
        return not problem.misplacement
    return promised_share(problem.at(_on_cells(problem, min(cells, 1))), free) > PROMISE


def _on_cells(problem: CodedProblem, least: int) -> Params:
    """On a grid that is at least so fine, with the same light."""
    if problem.cells >= least:
        return problem.params
    finer = problem.at(problem.bench.start | problem.params | {"cells": np.array(float(least))})
    used = problem.frames.roles != 0
    before, now = (float(each.predict().sum(where=used, dtype=float)) for each in (problem, finer))
    return finer.params | {IMAGE: problem.image * (before / now) ** 0.5}


def _searched(problem: CodedProblem) -> Params:
    problem = problem.at(_on_cells(problem, 1))
    if problem.misfit < CLOSE:
        return problem.params
    match = find_geometry(problem.bench, problem.params, *problem.camera_frames())
    if match.clarity < CLEAR:
        return problem.params
    found = {name: each for name, each in match.values.items() if problem.may_fit(name)}
    if not problem.bench.geometry.has_squares:  # the loader has looked for the beam
        found.pop("offset", None)
    return problem.params | found | {IMAGE: problem.first_image()}


def _with_detail(problem: CodedProblem) -> Params:
    weight = max(0.05 * problem.noise_share**2, 1e-3)
    return problem.params | begin_detail(problem.bench.holes.forward(problem.image), weight)


def _restarted(problem: CodedProblem) -> Params:
    """A wrong image has let these parameters smear the model, which would mislead the next."""
    start = {name: problem.bench.start[name] for name in filter(problem.may_fit, SMEARING)}
    return with_spectral_image(problem.at(problem.params | start))


class _CodedCalibration(Calibration[CodedProblem]):
    min_gain = 0.04  # less than this, a few more iterations would give as well
    ends_in_likelihood = False  # the regularisation that follows does

    @property
    def _stroke(self) -> tuple[str, ...]:
        return ("stroke",) * self.run.problem().has_phases

    def _trial(
        self, name: str, free: tuple[str, ...], cells: int = 0, searches: bool = False
    ) -> Steps[Record]:
        """`cells` is the coarsest grid on which its parameters act."""
        when = partial(_is_promising, free=free, cells=cells, searches=searches)
        prepare = _searched if searches else partial(_on_cells, least=cells)
        return self.trial(name, free, 120, when=when, prepare=prepare)

    def _refinements(self) -> Steps[None]:
        if self._stroke:
            yield from self._trial("curve", ("curve",))
        yield from self._trial("shape", ("aspect", "envelope"), cells=1)
        yield from self.outliers()
        yield from self.trial(
            "detail", ("detail",), 25, when=_may_have_detail, prepare=_with_detail
        )


class _PointsCalibration(_CodedCalibration):
    def steps(self) -> Steps[None]:
        """The padded FFT may be exact, so it is left one assumption at a time."""
        light = partial(self._trial, "light", (*self._stroke, *LIGHT))
        for _ in range(3):
            if not (yield from self.outliers()):
                break
            # Gross values have misled the first start too.
            yield from self.trial("new start", (), 60, when=_is_astray, prepare=with_spectral_image)
        yield from light()
        yield from self._trial("camera", (*PLACE, "blur"), cells=1, searches=True)
        yield from light()
        yield from self._trial("square pixels", ("crosstalk", "envelope", "smoothness"), cells=FINE)
        yield from light()
        yield from self._trial("camera", (*PLACE, "blur"), cells=1)
        yield from self.outliers()
        yield from self._refinements()


class _BenchCalibration(_CodedCalibration):
    def steps(self) -> Steps[None]:
        everything = (*PLACE, "offset", *self._stroke, "crosstalk", *LIGHT, "blur")
        refine = partial(self.fit, prepare=partial(_on_cells, least=FINE))
        yield from self.fit("as stated", stop=Stop(5, 0.1))
        yield from self.outliers()
        yield from refine("early fine grid", when=lambda p: p.cells < FINE and p.misfit < CLOSE / 2)
        yield from self._trial("bench", everything, searches=True)
        yield from self.outliers()
        yield from self.trial(
            "new start", (), 200, fixed=SMEARING, when=_is_astray, prepare=_restarted
        )
        yield from refine("fine grid", when=lambda problem: problem.cells < FINE)
        yield from self.outliers()
        yield from self._trial("specimen", ("smoothness",))
        yield from self._refinements()


class CodedPlan(IntensityPlan):
    """For frames that are a padded FFT."""

    calibration_class: type[Calibration] = _PointsCalibration
    checks_every_fit, needs_calibration = True, False


class BenchPlan(CodedPlan):
    """For a bench whose geometry is stated."""

    calibration_class = _BenchCalibration
    calibrates_first, close_enough = True, 0.06
