"""The driver: it turns the loop, counts, stops, stores and restores it, and has it judged."""

import math
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from phaselift_cli.core.coherence import coherence_curve, coherence_figures, modes_of
from phaselift_cli.core.factors import Factors
from phaselift_cli.core.layout import Layout
from phaselift_cli.core.state import OtherVersion, State, reordered
from phaselift_cli.engines.device import device_for
from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.models.base import Params
from phaselift_cli.problems.base import Choices, Place, Problem
from phaselift_cli.problems.intensity import UNKNOWN
from phaselift_cli.solvers.lifted.algorithms import check_combination
from phaselift_cli.solvers.lifted.convex import LIFTED
from phaselift_cli.solvers.lifted.lifting import leading_signals
from phaselift_cli.solvers.loop import Loop
from phaselift_cli.solvers.migration import SCHEMA, counters, lifted_state, signals_of
from phaselift_cli.solvers.plan import Plan, Summary
from phaselift_cli.solvers.run_state import RunState
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.trust.assessment import Evidence
from phaselift_cli.trust.review import review

TREND_ROWS = 10


@dataclass(frozen=True, eq=False)
class Solution:
    image: np.ndarray
    partner: np.ndarray | None  # the second unknown of a bilinear problem
    factors: dict[str, np.ndarray]
    iterations: int
    passes: int
    seconds: float
    residual: float  # of `modes`
    rank: int
    stop_reason: str
    verdict: str
    reasons: list[str]
    details: dict[str, Any]
    amplitude_residual: float | None = None  # of intensities, for the whole fitted model
    pixel_size: float | None = None  # in metres
    pixel_aspect: float = 1.0  # height over width
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # such as the probe
    fitted: dict[str, np.ndarray] = field(default_factory=dict)  # the instrument's parameters

    @property
    def modes(self) -> np.ndarray:
        """Orthogonal fields whose intensities add, strongest first. Coherent light has `image`."""
        if "modes" not in self.details:
            return self.image[None]
        return _as_complex(modes_of(self.factors["vectors"], self.factors["values"]))


def _with_fixed_phase(factors: Factors) -> Factors:
    """Turns each vector so that Σ |u| u is real and positive."""
    totals = np.array([np.vdot(np.abs(vector), vector) for vector in factors.left])
    turns = np.where(totals == 0, 1, np.sign(totals)).conj()[:, None]
    return Factors(factors.values, tuple((s * turns).astype(s.dtype) for s in factors.sides))


class Reconstruction:
    def __init__(
        self,
        problem: Problem,
        plan: type[Plan],
        settings: Settings,
        *,
        state: State | None = None,
        spare_bytes: float = math.inf,
        without: Collection[str] = (),
        place: Place | None = None,
    ) -> None:
        """It goes on from a `state`. `spare_bytes` is the memory beyond the estimate, which
        further modes may take. Steps whose name is in `without` are skipped. `place` moves the
        engine, where the settings' device does not."""
        began, self._counted = time.perf_counter(), problem.passes
        check_combination(settings)
        self.settings, self._plan, self._without = settings, plan, without
        sign = {"positive": 1, "negative": -1, None: 0}[settings.prior.phase]
        if sign and (settings.prior.real or not (problem.takes_phase_sign and settings.polish)):
            raise InputError("prior.phase needs a complex through-focus problem, and polish: true")
        seed = settings.solver.seed
        self._choices = Choices(settings.calibrate, settings.modes, seed, spare_bytes, sign)
        self._problem = problem.as_real() if settings.prior.real else problem
        if not place:
            device = device_for(settings.engine, settings.device, problem.threads)
            self._problem, place = self._problem.on_device(device, settings.engine)
        if place:
            self._choices = self._choices._replace(place=place)
        self._loop = self._new_loop(self._problem)
        self.iteration = self.passes = 0
        self.residuals: list[float] = []
        self.seconds = time.perf_counter() - began
        if state:
            self.restore(state)

    def _new_loop(
        self, problem: Problem, state: State | None = None, lifted: State | None = None
    ) -> Loop:
        run = RunState(problem.choose(self._choices), self._without)
        run.paused = {LIFTED: lifted} if lifted else {}
        return Loop(self._plan(run, self.settings), state)

    @property
    def history(self) -> list[tuple[str, Any]]:
        """What the plan has asked, changed and run so far."""
        return self._loop.run.history

    @property
    def params(self) -> Params:
        """The iterate, in the solver's units."""
        return self._loop.params()

    @property
    def taken(self) -> list[str]:
        """The names of the steps that have run, and of the changes that had an effect."""
        return self._loop.run.taken

    def state(self) -> State:
        """Shares its arrays with the run: store it before the next iteration."""
        figures = {"iteration": self.iteration, "passes": self.passes, "seconds": self.seconds}
        state = self._loop.state() | figures | {"schema": SCHEMA, "residuals": self.residuals}
        layout = self._problem.layout
        return state | ({"layout": dict(vars(layout.whole))} if layout else {})

    def _in_own_order(self, state: State) -> State:
        """Another processor, or an install without the C kernels, orders the data otherwise."""
        if not self._problem.layout:
            return state
        stored, layout = Layout(**state["layout"]), self._problem.layout.whole
        if stored.matches(layout):
            return state
        return reordered(state, lambda array: layout.pack(stored.unpack(array)))

    def restore(self, state: State) -> None:
        """Goes on bit for bit. Raises OtherVersion for a state that this version did not write."""
        if state.get("schema") != SCHEMA:
            raise OtherVersion("it has another schema")
        self._loop = self._new_loop(self._problem, self._in_own_order(state))
        self.iteration, self.passes, self.seconds = counters(state)
        self.residuals, self._counted = list(state["residuals"]), self._problem.passes

    def migrate(self, state: State, image: np.ndarray, factors: Params, fitted: Params) -> None:
        """Goes on from a stored estimate. Of the state, only a convex run needs more than that."""
        lifted = None if self.settings.polish else lifted_state(self._in_own_order(state))
        problem = self._problem
        if image.any() and (self.settings.polish or fitted):
            problem = problem.take_up(image, fitted)
            if "right_vectors" in factors:
                problem = problem.at(signals_of(problem, factors))
        self._loop = self._new_loop(problem, lifted=lifted)
        self._loop.reopen()
        self.iteration, self.passes, self.seconds = counters(state)
        self.residuals = list(state["residuals"])

    def _count_passes(self) -> int:
        self.passes += self._problem.passes - self._counted
        self._counted = self._problem.passes
        return self.passes

    def stop_reason(self) -> str | None:
        is_at_limit = self.iteration >= self.settings.solver.iterations
        return self._loop.stop_reason() or ("iteration limit" if is_at_limit else None)

    def steps(self) -> Iterator[dict[str, Any]]:
        """Iterates to the end, yielding a row of the log each time."""
        while not self.stop_reason():
            began = time.perf_counter()
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    phase, progress, problem = self._loop.advance()
                diverged = not np.isfinite(progress.residual)
            except np.linalg.LinAlgError:
                diverged = True
            if diverged:
                raise TfprError(
                    f"the iteration diverged in step {self.iteration + 1}; "
                    "lower solver.tau or solver.sigma, or set solver.steps to safe"
                )
            self.iteration += 1
            self.residuals = [*self.residuals[-TREND_ROWS:], progress.residual]
            self.seconds += time.perf_counter() - began
            amplitudes = progress.amplitude_residual
            yield {
                "iteration": self.iteration,
                "phase": phase,
                "residual": progress.residual,
                "rank": len(progress.values),
                "values": progress.values * problem.tensor_scale,
                "passes": self._count_passes(),
                "seconds": self.seconds,
                "restarts": progress.restarts,
            } | ({} if amplitudes is None else {"amplitude_residual": amplitudes})

    def complete(self) -> Solution:
        """Iterates to the end unwatched, and judges the answer."""
        for _ in self.steps():
            pass
        return self.finish()

    def _answer(self) -> tuple[Problem, Factors, Summary]:
        problem, tensor, summary = self._loop.answer()
        return problem, _with_fixed_phase(tensor.diagonalised()), summary

    def factors(self) -> dict[str, np.ndarray]:
        """The iterate in the data's scale, with vectors that are orthonormal in L2."""
        return _stored(*self._answer()[:2])

    def image(self) -> np.ndarray:
        problem, tensor, _ = self._answer()
        return _as_complex(problem.answer(_signals(problem, tensor))[0])

    def arrays(self) -> dict[str, Any]:
        """What a checkpoint shows of the answer so far."""
        problem, tensor, _ = self._answer()
        signals = _signals(problem, tensor)
        image, fitted = _as_complex(problem.answer(signals)[0]), problem.fitted_values(signals[0])
        return {"image": image, "factors": _stored(problem, tensor), "fitted": fitted}

    def finish(self) -> Solution:
        """Judges the present answer. The run can go on afterwards as if this had not happened."""
        began, (problem, tensor, summary) = time.perf_counter(), self._answer()
        stop_reason, signals = self.stop_reason() or "interrupted", _signals(problem, tensor)
        image, *partner = map(_as_complex, problem.answer(signals))
        evidence = Evidence(self.settings, self.iteration, stop_reason, tensor.rank, summary)
        judgement, has_modes, details, bars = review(
            problem, tensor, image, evidence, self.residuals
        )
        arrays, more = problem.results(signals[0])
        factors, fitted = _stored(problem, tensor), problem.fitted_values(signals[0])
        if has_modes:
            curve = coherence_curve(modes_of(factors["vectors"], factors["values"]))
            arrays = arrays | {"coherence": curve}
            if UNKNOWN in fitted:
                whole = modes_of(tensor.left, tensor.values * problem.tensor_scale)
                fitted[UNKNOWN] = whole.reshape(-1, *signals[0].shape)
            more = more | {"modes": coherence_figures(factors["values"], curve)}
        passes, self._counted = self.passes + problem.passes - self._counted, problem.passes
        return Solution(
            image=image,
            partner=partner[0] if partner else None,
            factors=factors,
            iterations=self.iteration,
            passes=passes,
            seconds=self.seconds + time.perf_counter() - began,
            residual=judgement.residual,
            rank=tensor.rank,
            stop_reason=stop_reason,
            verdict=judgement.verdict,
            reasons=judgement.reasons,
            details=details | more,
            amplitude_residual=judgement.amplitude_residual,
            pixel_size=problem.pixel_size,
            pixel_aspect=problem.pixel_aspect,
            arrays=arrays | bars,
            fitted=fitted,
        )


def _stored(problem: Problem, tensor: Factors) -> dict[str, np.ndarray]:
    values = tensor.values * problem.tensor_scale
    named = zip(("vectors", "right_vectors"), tensor.sides, problem.unknowns, strict=False)
    stored = {name: side.reshape(-1, *unknown.shape) for name, side, unknown in named}
    vectors = list(stored["vectors"])
    if vectors and (framed := [*map(problem.framed, vectors)])[0] is not vectors[0]:
        flat = np.reshape(framed, (len(framed), -1))
        shown = _with_fixed_phase(Factors(values, (flat,)).diagonalised())
        return {"vectors": shown.left.reshape(-1, *framed[0].shape), "values": shown.values}
    return stored | {"values": values}


def _signals(problem: Problem, tensor: Factors) -> list[np.ndarray]:
    """In the user's scale, and with the phase that `_stored` gives the framed image."""
    signals = leading_signals(problem, tensor, problem.tensor_scale)
    if (framed := problem.framed(signals[0])) is not signals[0]:
        turn = np.sign(np.vdot(np.abs(framed), framed) or 1).conj()
        signals[0] = (signals[0] * turn).astype(signals[0].dtype)
    return signals


def _as_complex(signal: np.ndarray) -> np.ndarray:
    return signal.astype(np.result_type(signal, np.complex64), copy=False)
