"""The plan of a bilinear or a user's problem: lifted iterations, then least squares at rank one.

If the polish comes to rest on a residual that is not noise, the lifted iteration goes on for
twice as long again and hands over. The best fit so far is the answer.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.core.fill import undarkened
from phaselift_cli.errors import InputError
from phaselift_cli.problems.operator_problem import OperatorProblem
from phaselift_cli.solvers.bilinear.rank_one import (
    NOISE_LIKE,
    Polish,
    completed,
    residual_structure,
)
from phaselift_cli.solvers.lifted.convex import EXACT, LIFTED, lifted
from phaselift_cli.solvers.plan import Plan, Summary
from phaselift_cli.solvers.run_state import ANSWER, RunState
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.steps import Progress, Record, Step, Steps, Stop

FIRST_HANDOVER = 30  # iterations


class BilinearPlan(Plan[OperatorProblem]):
    def __init__(self, run: RunState[OperatorProblem], settings: Settings) -> None:
        super().__init__(run, settings)
        for is_set, key in (
            (settings.fidelity.kind == "poisson", "fidelity.kind poisson"),
            (settings.prior.tv, "prior.tv"),
        ):
            if is_set:
                raise InputError(
                    f"{key} belongs to masked Fourier intensities, not to this problem"
                )
        self._fidelity = EXACT if settings.fidelity.kind == "auto" else settings.fidelity
        self._best = math.inf  # the misfit of the saved answer

    def steps(self) -> Steps[str]:
        run, settings = self.run, self.settings
        has_start = run.ask("has a start", lambda problem: problem.has_start)
        if not settings.polish:
            if has_start:
                raise InputError("start: this problem takes one only with polish: true")
            yield lifted(settings, self._fidelity, may_converge=True)
        rounding, done = 100 * np.finfo(run.problem().data.dtype).eps, 0
        if has_start:
            run.change("partner", completed)
        while True:
            if not has_start:
                done += (yield self._lifted(2 * done or FIRST_HANDOVER)).iterations
            record = Record()
            # The weights speed it up, but would amplify noise.
            if settings.fidelity.weights and self._fidelity.kind == "exact" and not has_start:
                record = yield self._polish(weighted=True)
            if not record.residual < rounding:
                record = yield self._polish(weighted=False)
            is_again, has_start = abs(record.misfit / self._best - 1) < 0.01, False
            if record.misfit < self._best:
                self._best = record.misfit
                run.save(ANSWER)
            if (
                record.residual < rounding
                or is_again
                or run.ask("structure", residual_structure) < NOISE_LIKE
            ):
                run.load(ANSWER)
                run.drop(LIFTED)
                return "stalled"

    def _lifted(self, iterations: int) -> Step:
        def is_done(progress: Progress, count: int) -> bool:
            return count >= iterations and len(progress.values) > 0

        shown_below = 0 if self._best < math.inf else math.inf
        more: dict[str, Any] = {
            "until": is_done,
            "may_converge": True,
            "resumes": True,
            "shown_below": shown_below,
        }
        return lifted(self.settings, self._fidelity, **more)

    def _polish(self, weighted: bool) -> Step:
        method = partial(Polish, fidelity=self._fidelity, weighted=weighted)
        name = "weighted polish" if weighted else "polish"
        return Step(name, method, stop=Stop(30, 0.02), may_converge=True, shown_below=self._best)

    def tensor(self, answer: OperatorProblem, step: Step | None) -> Factors:
        signals, space = answer.signals, self.settings.space
        if space.kind == "sobolev":
            signals = answer.filled(signals, undarkened(space.mu))
        return Factors(np.ones(1), tuple(signal.reshape(1, -1) for signal in signals))

    def summary(self, answer: OperatorProblem, step: Step | None) -> Summary:
        chosen = self._fidelity.model_dump(include={"alpha", "noise"}, exclude_none=True)
        return Summary({"problem": answer.name, "fidelity": self._fidelity.kind, **chosen})
