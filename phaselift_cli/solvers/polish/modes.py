"""Finds the modes of partially coherent light, and how many of them are real.

The lifted problem gives one mode after another, and a descent refines them together. Held-out
pixels end the growth, and then take away what is not needed. What remains must beat one image,
calibrated or seen through any detector response.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.models.detector import AMPLITUDES, Loss, LossKind
from phaselift_cli.models.masks import BLUR
from phaselift_cli.problems.intensity import LEFT_OUT, OUTLIERS, IntensityProblem, misfit_of
from phaselift_cli.solvers.calibration import EXACT_FIT, without_outliers
from phaselift_cli.solvers.lifted.growth import grown, orthogonal
from phaselift_cli.solvers.plan import Claim
from phaselift_cli.solvers.polish.descent import Descent, curvature_of
from phaselift_cli.solvers.polish.incoherence import (
    DECISIVE,
    GAP,
    faintest_share,
    has_floor,
    is_beam,
    is_decisive,
    mode_limits,
    response_loss,
)
from phaselift_cli.solvers.run_state import ANSWER, RunState
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.steps import Record, Step, Steps, Stop

CHANCE = 20  # over the number of held-out pixels: a gain that luck seldom gives
DULL = 0.6  # of one image's loss: what a response leaves of it where patterns have lost contrast
FIRST_MODES = 5  # by then real modes have drawn level with one image under any response
MODEL_ERROR = 0.1  # a misfit that the calibrated model of a real instrument may leave
BLURRED = 0.05  # of the loss
MOST_AGAINST_BLUR = 8
CLOSE = 0.005  # a residual that is not worth another search
ORIGIN, EARLIER, MODES, FOUND = "before modes", "answer before modes", "modes", "found modes"

Move = Callable[[IntensityProblem], Params]


def _orthogonal(problem: IntensityProblem, count: int | None = None) -> Params:
    modes = problem.params[IMAGE].reshape(-1, *problem.image_shape)[:count]
    return problem.params | {IMAGE: orthogonal(problem, modes)}


def _likelihood(problem: IntensityProblem) -> Loss:
    """The amplitude loss is biased by noise, and another mode would make up for that."""
    lowest, level = float(problem.frames.sample().min()), problem.frames.typical_level
    return Loss(LossKind.POISSON, min(max(0.1 * level, -2 * lowest), 30 * level))


def _is_exact(loss: float) -> bool:
    return misfit_of(loss) <= 10 * EXACT_FIT


class ModeSearch:
    """A calibration may have taken the modes for a fault. If it leaves more than noise, a search on
    the uncalibrated instrument comes before the one that moves its parameters too. So it does for
    a blurred beam: a beam is measured to learn its coherence, and gets the benefit of the doubt.
    """

    def __init__(
        self,
        run: RunState[IntensityProblem],
        settings: Settings,
        min_gain: float,
        calibrates_first: bool,
    ) -> None:
        self._run, self._settings, self._calibrates_first = run, settings, calibrates_first
        self._asked, self._gain = 0 if settings.modes == "auto" else settings.modes, min_gain
        self._stated = {name: each for name, each in run.problem().params.items() if name != IMAGE}
        self._has_run, self._objective, self._noise = False, AMPLITUDES, 0.0
        self._limits: dict[str, float] = {}
        self._free: tuple[str, ...] = ()
        self._is_blurred = False  # whether a calibrated blur has explained nearly all
        # Of the best stack of a search: its modes, its mean held-out loss, that of its strongest
        # mode under any response, its residual, and the light's share in its faintest mode.
        self._count, self._loss, self._single, self._residual = 1, math.inf, math.inf, math.inf
        self._faintest, self._hidden = 1.0, 0.0  # the latter, in the last mode that was refused
        self.claim, self.is_uncalibrated = Claim(), False

    def is_promising(self, problem: IntensityProblem, misfit: float, fitted: list[str]) -> bool:
        if self._has_run or min(mode_limits(problem).values()) < 2:
            return False
        if self._asked:
            return True
        if not problem.is_ample or (self._calibrates_first and misfit < MODEL_ERROR):
            return False
        return BLUR in fitted or has_floor(problem)  # a blur fills the dark places too

    def steps(self, noise: float, fitted: list[str]) -> Steps[int]:
        """`noise` is the residual up to which a fit is explained. Gives the count of the modes
        that are then the current estimate, or 0 if nothing beats the image that it began from."""
        run, self._has_run, self._noise = self._run, True, noise
        blocks, self._limits, self._redundancy, held_out, beam = run.ask(
            "room for modes",
            lambda p: (
                [*p.model.blocks],
                mode_limits(p),
                p.redundancy,
                p.split.held_out_count,
                is_beam(p.image),
            ),
        )
        self._gain = max(self._gain, CHANCE / max(held_out, 1))
        self._objective = Loss(*run.ask("likelihood", _likelihood))
        names = tuple(name for name in fitted if name in blocks)
        is_blurred_beam = BLUR in names and beam
        run.save(ORIGIN)
        run.save(EARLIER, ANSWER)
        yield from self._baseline(False)
        first = bar = self._loss
        may_uncalibrate = self._settings.calibrate == "auto" and not self._calibrates_first
        is_doubted = bool(names) and may_uncalibrate and (is_blurred_beam or not self._is_explained)
        count, found_free = 0, names
        for is_uncalibrated in (True, False)[not is_doubted :]:
            if is_doubted:
                yield from self._baseline(is_uncalibrated)
            self._free = () if is_uncalibrated else names
            blames_blur = BLUR in names and not (self._asked or is_blurred_beam)
            self._is_blurred = blames_blur and is_uncalibrated and first < BLURRED * self._loss
            if not (blames_blur and not is_uncalibrated and self._is_explained):
                yield from self._grow_and_prune()
            self._note_limit(first)
            is_close = self._is_explained or self._residual <= CLOSE
            if self._count == 1:  # the detour through a higher rank can leave a local minimum
                is_better = self._loss < DECISIVE * bar
            else:
                is_due = not count and (self._asked or (is_close and is_blurred_beam))
                is_better = self._is_real and bool(is_due or self._beats(self._loss, bar))
            if is_better:
                run.save(FOUND, MODES)
                count, bar, found_free = self._count, self._loss, self._free
                self.claim = self.claim._replace(hidden=self._hidden)
            if self._is_blurred or (is_better and is_close and (self._has_end or is_blurred_beam)):
                break
        self.is_uncalibrated = found_free != names
        if count:
            yield from self._finish(count, found_free)
        if count < 2:
            run.save(ANSWER, EARLIER)
        run.drop(ORIGIN, EARLIER, MODES, FOUND)
        return count

    def _finish(self, count: int, free: tuple[str, ...]) -> Steps[None]:
        run, goal = self._run, self._settings.solver.tolerance
        run.load(FOUND)
        # One image may have taken other modes for outliers.
        run.change(
            "outliers", lambda p: without_outliers(p) if len(p.params.get(OUTLIERS, ())) else None
        )
        yield Step(
            "last modes",
            Descent,
            "modes",
            _orthogonal,
            free,
            self._objective,
            stop=Stop(8, 0.03),
            until=lambda progress, _: progress.misfit <= goal,
        )
        run.change(
            "orthogonal", _orthogonal if count > 1 else lambda p: p.params | {IMAGE: p.image}
        )
        run.save(ANSWER)

    def _refined(
        self, name: str, count: int, prepare: Move, free: tuple[str, ...]
    ) -> Steps[Record]:
        # Many modes converge slowly, and the next step goes on where this one ends.
        record = yield Step(
            name,
            Descent,
            "modes",
            prepare,
            free,
            self._objective,
            holds_out=True,
            iterations=150,
            stop=Stop(8, 0.14 if count > FIRST_MODES else 0.03),
            until=lambda progress, _: progress.misfit <= EXACT_FIT,
            shown_below=0,
        )
        self._run.change("orthogonal", _orthogonal)
        return record

    def _baseline(self, is_uncalibrated: bool) -> Steps[None]:
        def start(problem: IntensityProblem) -> Params:
            own = {
                name: problem.params[name] for name in problem.params.keys() & {IMAGE, *LEFT_OUT}
            }
            return _orthogonal(problem.at(self._stated | own) if is_uncalibrated else problem)

        self._run.load(ORIGIN)
        self._hidden = 0.0
        self._keep(1, (yield from self._refined("one mode", 1, start, ())))

    def _grown(self, problem: IntensityProblem) -> Params:
        modes = grown(problem, self._objective, curvature_of(problem.frames, self._objective))
        return _orthogonal(problem.with_image(modes))

    def _grow_and_prune(self) -> Steps[None]:
        run = self._run
        while self._needs_more:
            record = yield from self._refined(
                "more modes", self._count + 1, self._grown, self._free
            )
            if not (self._asked or self._beats(record.held_out_loss, self._loss)):
                self._hidden = run.ask("faintest", lambda p: faintest_share(p.params[IMAGE]))
                break
            self._keep(self._count + 1, record)
        while self._count > 1 and not self._asked:
            run.load(MODES)
            fewer = partial(_orthogonal, count=self._count - 1)
            record = yield from self._refined("fewer modes", self._count - 1, fewer, self._free)
            if self._beats(self._loss, record.held_out_loss):
                break
            self._hidden = self._faintest
            self._keep(self._count - 1, record)

    def _keep(self, count: int, record: Record) -> None:
        def figures(problem: IntensityProblem) -> tuple[float, float, float]:
            single = response_loss(problem.with_image(problem.image), self._objective)
            share = problem.real_unknowns / problem.frames.used_count
            return (
                single / curvature_of(problem.frames, self._objective),
                faintest_share(problem.params[IMAGE]),
                share,
            )

        run = self._run
        self._count, self._loss = count, record.held_out_loss
        self._single, self._faintest, share = run.ask("one image", figures)
        # A fit follows some of the noise, and more modes follow more.
        self._residual = record.residual / max(1 - (count - 1) * share, 0.05) ** 0.5
        run.save(MODES)
        if not self._is_real:
            run.change("strongest mode", lambda p: p.params | {IMAGE: p.image})
        run.save(ANSWER)
        run.load(MODES)

    def _note_limit(self, first: float) -> None:
        is_cut_short = not (self._is_explained or self._has_room or self._is_blurred)
        if is_cut_short and self._single < DULL * first:
            limit = min(self._limits, key=self._limits.__getitem__)
            self.claim = self.claim._replace(limit=limit, tried=self._count)

    def _beats(self, loss: float, other: float) -> bool:
        return loss < (1 - self._gain) * other and not _is_exact(other)

    @property
    def _has_room(self) -> bool:
        return bool(self._count + 1 <= np.min([*self._limits.values()]))

    @property
    def _needs_more(self) -> bool:
        is_futile = self._count >= FIRST_MODES and self._loss > self._single and not self._asked
        is_futile = is_futile or (self._is_blurred and self._count >= MOST_AGAINST_BLUR)
        return self._has_room and not (is_futile or _is_exact(self._loss))

    @property
    def _is_explained(self) -> bool:
        return self._residual <= self._noise or _is_exact(self._loss)

    @property
    def _has_end(self) -> bool:
        """A fault's modes fade one after another."""
        return self._hidden < GAP**2 * self._faintest

    @property
    def _is_real(self) -> bool:
        followed = self._count / self._redundancy
        is_clear = self._is_explained or is_decisive(self._loss, self._single, followed)
        if self._is_blurred:
            is_clear = self._is_explained and self._has_end
        return bool(self._asked) or (is_clear and self._beats(self._loss, self._single))
