"""The driver: it runs a course, counts, stops, stores and restores it, and has it judged."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from phaselift_cli.core.coherence import coherence_curve, coherence_figures, modes_of
from phaselift_cli.core.factors import Factors
from phaselift_cli.core.layout import Layout
from phaselift_cli.core.state import State, Stateful, reordered
from phaselift_cli.errors import TfprError
from phaselift_cli.problems.base import Problem
from phaselift_cli.problems.intensity import UNKNOWN
from phaselift_cli.solvers.lifted.lifting import leading_signals
from phaselift_cli.solvers.plan import course_for
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.trust.assessment import Evidence
from phaselift_cli.solvers.trust.review import review

TREND_ROWS = 10


@dataclass(frozen=True)
class Outcome:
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


class Reconstruction(Stateful):
    kept = ("problem", "course", "iteration", "earlier_passes", "seconds", "residuals")
    optional = ("problem",)

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        *,
        spare_bytes: float = math.inf,
        state: State | None = None,
    ) -> None:
        """`spare_bytes` is the memory beyond the estimate, which further modes may take."""
        began = time.perf_counter()
        self.problem, self.settings = problem, settings
        self._counted = problem.passes
        self.course = course_for(problem, settings, spare_bytes)
        self.iteration = self.earlier_passes = 0
        self.residuals: list[float] = []
        self.seconds = time.perf_counter() - began
        if state is not None:
            self.restore(state)

    def state(self) -> State:
        layout = self.problem.layout
        return super().state() | ({"layout": dict(vars(layout.whole))} if layout else {})

    def restore(self, state: State) -> None:
        """Another processor, or an install without the C kernels, orders the data otherwise."""
        if self.problem.layout:
            stored, layout = Layout(**state["layout"]), self.problem.layout.whole
            state = {name: value for name, value in state.items() if name != "layout"}
            if not stored.matches(layout):
                state = reordered(state, lambda array: layout.pack(stored.unpack(array)))
        super().restore(state)

    def _count_passes(self) -> int:
        self.earlier_passes += self.problem.passes - self._counted
        self._counted = self.problem.passes
        return self.earlier_passes

    def stop_reason(self) -> str | None:
        solver = self.settings.solver
        reason = self.course.stop_reason(solver.tolerance) if solver.tolerance else None
        return reason or ("iteration limit" if self.iteration >= solver.iterations else None)

    def steps(self) -> Iterator[dict[str, Any]]:
        """Iterates to the end, yielding a row of the log each time."""
        while not self.stop_reason():
            began = time.perf_counter()
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    progress = self.course.advance()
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
                "phase": progress.phase,
                "residual": progress.residual,
                "rank": len(progress.values),
                "values": progress.values * self.problem.tensor_scale,
                "passes": self._count_passes(),
                "seconds": self.seconds,
                "restarts": progress.restarts,
            } | ({} if amplitudes is None else {"amplitude_residual": amplitudes})

    def complete(self) -> Outcome:
        """Iterates to the end unwatched, and judges the answer."""
        for _ in self.steps():
            pass
        return self.finish()

    def expected_iterations(self) -> int:
        """In all, if the residual keeps falling at its present rate."""
        solver, recent = self.settings.solver, self.residuals
        if not (recent and recent[0] > recent[-1] > 0 and solver.tolerance):
            return solver.iterations
        rate = np.log(recent[0] / recent[-1]) / (len(recent) - 1)
        to_come = max(1.0, np.log(recent[-1] / solver.tolerance) / rate)
        return int(min(self.iteration + to_come, solver.iterations))

    def _tensor(self) -> Factors:
        return _with_fixed_phase(self.course.tensor().diagonalised())

    def _stored(self, tensor: Factors) -> dict[str, np.ndarray]:
        problem, values = self.problem, tensor.values * self.problem.tensor_scale
        named = zip(("vectors", "right_vectors"), tensor.sides, problem.unknowns, strict=False)
        stored = {name: side.reshape(-1, *unknown.shape) for name, side, unknown in named}
        vectors = list(stored["vectors"])
        if vectors and (framed := [*map(problem.framed, vectors)])[0] is not vectors[0]:
            flat = np.reshape(framed, (len(framed), -1))
            shown = _with_fixed_phase(Factors(values, (flat,)).diagonalised())
            return {"vectors": shown.left.reshape(-1, *framed[0].shape), "values": shown.values}
        return stored | {"values": values}

    def _signals(self, tensor: Factors) -> list[np.ndarray]:
        """In the user's scale, and with the phase that `_stored` gives the framed image."""
        signals = leading_signals(self.problem, tensor, self.problem.tensor_scale)
        if (framed := self.problem.framed(signals[0])) is not signals[0]:
            turn = np.sign(np.vdot(np.abs(framed), framed) or 1).conj()
            signals[0] = (signals[0] * turn).astype(signals[0].dtype)
        return signals

    def factors(self) -> dict[str, np.ndarray]:
        """The iterate in the data's scale, with vectors that are orthonormal in L2."""
        return self._stored(self._tensor())

    def image(self) -> np.ndarray:
        return _as_complex(self.problem.answer(self._signals(self._tensor()))[0])

    def fitted(self) -> dict[str, np.ndarray]:
        return self.problem.fitted_values(self._signals(self._tensor())[0])

    def finish(self) -> Outcome:
        """Judges the present answer. The run can go on afterwards as if this had not happened."""
        began, tensor = time.perf_counter(), self._tensor()
        stop_reason, course = self.stop_reason() or "interrupted", self.course
        signals = self._signals(tensor)
        image, *partner = map(_as_complex, self.problem.answer(signals))
        figures = tensor.rank, course.objective(), course.details()
        evidence = Evidence(self.settings, self.iteration, stop_reason, *figures)
        judgement, has_modes, details, bars = review(
            self.problem, tensor, image, evidence, course.claim(), self.residuals
        )
        arrays, more = self.problem.results(signals[0])
        factors, fitted = self._stored(tensor), self.problem.fitted_values(signals[0])
        if has_modes:
            curve = coherence_curve(modes_of(factors["vectors"], factors["values"]))
            arrays = arrays | {"coherence": curve}
            if UNKNOWN in fitted:
                whole = modes_of(tensor.left, tensor.values * self.problem.tensor_scale)
                fitted[UNKNOWN] = whole.reshape(-1, *signals[0].shape)
            more = more | {"modes": coherence_figures(factors["values"], curve)}
        passes = self.earlier_passes + self.problem.passes - self._counted
        self._counted = self.problem.passes
        return Outcome(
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
            pixel_size=self.problem.pixel_size,
            arrays=arrays | bars,
            fitted=fitted,
        )


def _as_complex(signal: np.ndarray) -> np.ndarray:
    return signal.astype(np.result_type(signal, np.complex64), copy=False)
