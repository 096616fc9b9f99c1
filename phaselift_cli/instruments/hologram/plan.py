"""The plan of a hologram: autofocus, then fits whose priors are chosen anew from each other."""

from collections.abc import Callable, Sequence
from functools import partial

from phaselift_cli.instruments.hologram.problem import STRETCH, HologramProblem
from phaselift_cli.models.base import Params
from phaselift_cli.solvers.calibration import Calibration
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.steps import Steps, Stop

# The priors' weight, and how far they may favour one proportion of absorption and phase
FIRST, LATER = ((0.5, 1), (0.4, 1)), ((0.35, 3), (0.25, 10), (0.2, STRETCH))
WEAKER = (0.1, 0.04, 0.015)
UNEVEN, CLEARLY = 0.15, 0.93  # light that is worth a try, and the objective that it must reach
BLANK, BEST = "blank", "best guess"


def _priors(*choices: float) -> Callable[[HologramProblem], Params]:
    return lambda problem: problem.with_priors(*choices)


class HologramCalibration(Calibration[HologramProblem]):
    stop = Stop(6, 0.002)

    def _fits(self, stages: Sequence[tuple[float, float]]) -> Steps[float]:
        for stage in stages:
            yield from self.fit("field", iterations=20, prepare=_priors(*stage))
        return self.run.ask("objective", lambda problem: problem.objective)

    def _guess(
        self, name: str, move: Callable[[HologramProblem], Params | None], goal: float
    ) -> Steps[float]:
        """A fit bends to what it is given, so each guess gets its own from the blank field. It is
        kept if its objective gets below the goal."""
        run = self.run
        run.save(BEST)
        run.load(BLANK)
        if run.change(name, move):
            run.save(name)
            if (objective := (yield from self._fits(FIRST))) < goal:
                run.save(BLANK, name)
                run.drop(name, BEST)
                return objective
        run.load(BEST)
        run.drop(name, BEST)
        return goal

    def steps(self) -> Steps[None]:
        run = self.run
        run.save(BLANK)
        objective = yield from self._fits(FIRST)
        if self.allowed("defocus"):
            objective = yield from self._guess("autofocus", HologramProblem.focused, objective)
        if run.ask("unevenness", lambda problem: problem.unevenness) > UNEVEN:
            yield from self._guess("uneven light", HologramProblem.under_beam, CLEARLY * objective)
        run.drop(BLANK)
        self.fitted = [*self.allowed("defocus")]
        yield from self._fits(LATER)
        yield from self.outliers(refits=False)
        yield from self.trial(
            "one material",
            (),
            60,
            prepare=_priors(*LATER[-1], True),
            when=lambda problem: not problem.is_of_one_material,
            min_gain=0,
        )
        for weight in WEAKER:
            weaker = partial(self.trial, prepare=_priors(weight, STRETCH), min_gain=0.05)
            if not (yield from weaker("weaker priors", (), 25)).kept:
                break


class HologramPlan(IntensityPlan):
    calibration_class = HologramCalibration
    calibrates_first, regularises, has_field_modes = True, False, False
