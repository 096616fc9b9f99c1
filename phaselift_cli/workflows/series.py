"""A time series: each item starts from the last sound one, and shares its calibration."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.io.store.results import Header, Result, read_result
from phaselift_cli.problems.base import RANKING, WarmStart
from phaselift_cli.reconstruction import Solution
from phaselift_cli.report.phase import steady_turn
from phaselift_cli.report.scores import Place
from phaselift_cli.workflows.reconstruct import reconstruct
from phaselift_cli.workflows.running.batch import Item
from phaselift_cli.workflows.running.interrupts import Interrupted
from phaselift_cli.workflows.running.job import Job, Observer
from phaselift_cli.workflows.running.run import Record, Run

# An item whose misfit leaves this range of the usual one is also solved on its own. A lower
# misfit means better data, which deserve a better calibration.
USUAL = (0.7, 1.15)
CLEARLY_BETTER = 0.93  # a calibration of its own always fits an item a little closer
ROUNDING = 1e-4  # misfits below this count as equal


class Tie(NamedTuple):
    """How a result hangs on those before it. With its `Place`, it is the record's `series`."""

    start: str | None  # the input whose result it began from
    calibration: str  # the input that the calibration was fitted on
    usual_misfit: float = 0.0


class Series:
    """All that it knows comes from the results on disk, so a resumed series goes on alike."""

    def __init__(self, job: Job, observer: Observer) -> None:
        self._job, self._observer = job, observer
        self._place: Place | None = None
        self._last: Result | None = None  # of those that are not poor
        self._anchor: np.ndarray | None = None  # the image that sets the global phase
        self._name = ""  # of the present input

    def reconstruct(self, item: Item) -> Record:
        self._name = str(item.input)
        place = self._place = self._place or Place(str(item.input.absolute()), 0)
        self._place = place._replace(time=place.time + 1, missed=place.missed + 1)
        record = reconstruct(
            self._job, item, self._observer, lambda *given: self._solve(place, *given)
        )
        self._place = self._place._replace(missed=0)
        if record["verdict"] != "poor":
            self._last = read_result(item.output)
            if self._anchor is None or self._anchor.shape != self._last.image.shape:
                self._anchor = self._last.image
        return record

    def _solve(self, place: Place, new_run: Callable[[], Run], earlier: Header | None) -> Record:
        last, run = self._last, new_run()
        was_alone = earlier is not None and not earlier.summary.get("series", {}).get("start")
        if last is None or was_alone or not _is_alike(last, run):
            return self._save(*self._alone(run, place, earlier is not None))
        summary, before = last.summary, last.summary["series"]
        tie = Tie(summary["input"], before["calibration"], before["usual_misfit"])
        _labelled(run, place, tie)
        try:
            run.problem = run.problem.follow(
                WarmStart(last.image, last.fitted, summary["rank"], tie.usual_misfit)
            )
            solution = run.solve(earlier is not None)
        except Interrupted:
            raise
        except TfprError:  # another shape or instrument, say; alone, a real fault shows again
            return self._save(*self._alone(new_run(), place))
        if _is_usual(solution, last.summary["verdict"], tie.usual_misfit):
            return self._save(run, solution, tie.usual_misfit)
        with suppress(InputError):
            other, own = self._alone(new_run(), place)
            if _is_better(own, solution):
                if own.verdict != "poor":
                    other.warn(f"the result of {tie.start} did not serve, so it was solved anew")
                return self._save(other, own)
        return self._save(run, solution)

    def _alone(self, run: Run, place: Place, resumes: bool = False) -> tuple[Run, Solution]:
        return run, _labelled(run, place, Tie(None, self._name)).solve(resumes)

    def _save(self, run: Run, solution: Solution, usual_misfit: float | None = None) -> Record:
        run.labels["series"]["usual_misfit"] = usual_misfit or _misfit(solution)
        return run.save(self._steadied(solution))

    def _steadied(self, solution: Solution) -> Solution:
        last, anchor = self._last, self._anchor
        if last is None or anchor is None or last.image.shape != solution.image.shape:
            return solution
        if "right_vectors" in solution.factors:  # a bilinear model fixes what it can itself
            return solution
        turn = steady_turn(solution.image, last.image, anchor)
        vectors = solution.factors["vectors"]
        turned = vectors * (turn if np.iscomplexobj(vectors) else float(np.sign(turn.real)))
        factors = solution.factors | {"vectors": turned}
        return replace(solution, image=solution.image * turn, factors=factors)


def _labelled(run: Run, place: Place, tie: Tie) -> Run:
    run.labels["series"] = place._asdict() | tie._asdict() | {"data_size": run.problem.data.size}
    return run


def _is_alike(last: Result, run: Run) -> bool:
    """Under --resume, a result that was made outside a series may stand in one."""
    then = last.summary.get("problem"), last.summary.get("series", {}).get("data_size")
    return then == (run.labels["problem"], run.problem.data.size)


def _misfit(solution: Solution) -> float:
    return max(solution.amplitude_residual or solution.residual, ROUNDING)


def _is_usual(solution: Solution, verdict: str, misfit: float) -> bool:
    is_no_worse = RANKING.index(solution.verdict) <= RANKING.index(verdict)
    return is_no_worse and USUAL[0] <= _misfit(solution) / misfit <= USUAL[1]


def _is_better(own: Solution, following: Solution) -> bool:
    if own.verdict != following.verdict:
        return RANKING.index(own.verdict) < RANKING.index(following.verdict)
    return _misfit(own) < CLEARLY_BETTER * _misfit(following)
