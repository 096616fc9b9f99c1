"""The plan of a hologram: autofocus, then fits whose priors are chosen anew from each other."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from phaselift_cli.instruments.hologram.problem import STRETCH, HologramProblem
from phaselift_cli.models.base import Params
from phaselift_cli.solvers.calibration import Calibration
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.steps import Steps, Stop

# The priors' weight, and how far they may favour one proportion of absorption and phase
FIRST, LATER = ((0.5, 1), (0.4, 1)), ((0.35, 3), (0.25, 10), (0.2, STRETCH))
MIXED = 2.0  # the stretch for several materials
WEAKER = (0.1, 0.04, 0.015)
UNEVEN, CLEARLY = 0.15, 0.93  # light that is worth a try, and the objective that it must reach
THICK, BETTER = (0.03,) * 4, 0.8  # the weights, and the held-out loss that they must reach
BLANK, BEST = "blank", "best guess"


def _priors(*choices: Any) -> Callable[[HologramProblem], Params]:
    return lambda problem: problem.with_priors(*choices)


class HologramCalibration(Calibration[HologramProblem]):
    stop = Stop(6, 0.002)

    def _fits(self, stages: Sequence[tuple[float, float]]) -> Steps[float]:
        for stage in stages:
            yield from self.fit("field", iterations=20, prepare=_priors(*stage))
        return self.run.ask("objective", lambda problem: problem.objective)

    def _guess(
        self,
        name: str,
        move: Callable[[HologramProblem], Params | None],
        before: float,
        share: float,
    ) -> Steps[float]:
        """A fit bends to what it is given, so each guess gets its own from the blank field. It is
        kept if its objective gets below this share of the one before."""
        run = self.run
        run.save(BEST)
        run.load(BLANK)
        if run.change(name, move):
            run.save(name)
            if (objective := (yield from self._fits(FIRST))) < share * before:
                run.save(BLANK, name)
                run.drop(name, BEST)
                return objective
        run.load(BEST)
        run.drop(name, BEST)
        return before

    def steps(self) -> Steps[None]:
        run = self.run
        run.save(BLANK)
        objective = yield from self._fits(FIRST)
        if self.allowed("defocus"):
            objective = yield from self._guess("autofocus", HologramProblem.focused, objective, 1)
        if run.ask("unevenness", lambda problem: problem.unevenness) > UNEVEN:
            yield from self._guess("uneven light", HologramProblem.under_beam, objective, CLEARLY)
        self.fitted = [*self.allowed("defocus")]
        yield from self._fits(LATER)
        yield from self.trial(
            "strong phase",
            (),
            40,
            when=lambda problem: problem.may_hide_phase,
            prepare=lambda problem: problem.through_zero().with_priors(*LATER[-1]),
            min_gain=0.05,
        )
        yield from self.outliers(refits=False)
        stretch = STRETCH
        if not run.ask("is of one material", lambda problem: problem.is_of_one_material):
            forced = _priors(*LATER[-1], True)
            record = yield from self.trial("one material", (), 60, prepare=forced, min_gain=0)
            stretch = STRETCH if record.kept else MIXED
        for weight in WEAKER:
            weaker = partial(self.trial, prepare=_priors(weight, stretch), min_gain=0.05)
            if not (yield from weaker("weaker priors", (), 25)).kept:
                break
        if run.ask("seems thick", lambda problem: problem.seems_thick):
            yield from self._thick()
        run.drop(BLANK)

    def _thick(self) -> Steps[None]:
        """Strong priors flatten a wide cell. If it absorbs nothing, weak ones are enough."""
        run, before = self.run, self.kept[-1]
        run.save(BEST)
        run.load(BLANK)
        run.change("thick", HologramProblem.as_thick)
        for weight in THICK:
            record = yield from self.fit(
                "thick", iterations=30, prepare=_priors(weight, STRETCH), fixed=("defocus",)
            )
        if record.held_out_loss > BETTER * before.held_out_loss:
            run.load(BEST)
            self.kept.append(before)
            self.misfit = before.misfit
        run.drop(BEST)


class HologramPlan(IntensityPlan):
    calibration_class = HologramCalibration
    calibrates_first, regularises, has_field_modes = True, False, False
