"""The plan of a hologram: autofocus, then fits whose priors are chosen anew from each other."""

from collections.abc import Sequence
from functools import partial

from phaselift_cli.instruments.hologram.problem import HologramProblem
from phaselift_cli.solvers.calibration import Calibration
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.steps import Steps, Stop

# The priors' weight, and how far they may favour one proportion of absorption and phase
FIRST, STRONG = ((0.5, 1), (0.4, 1)), ((0.35, 3), (0.25, 10), (0.2, 20))
WEAKER = (0.1, 0.04, 0.015)
UNEVEN, CLEARLY = 0.15, 0.93  # light that is worth a trial, and the objective that it must reach
BLANK, EVEN = "blank", "even light"


class HologramCalibration(Calibration[HologramProblem]):
    stop = Stop(6, 0.002)

    def _fits(self, stages: Sequence[tuple[float, float]]) -> Steps[float]:
        for weight, stretch in stages:
            chosen = partial(HologramProblem.with_priors, weight=weight, stretch=stretch)
            yield from self.fit("field", iterations=20, prepare=chosen)
        return self.run.ask("objective", lambda problem: problem.objective)

    def _light(self) -> Steps[None]:
        """A fit bends to the background that it is given, so even and uneven light get one each."""
        run = self.run
        run.save(BLANK)
        objective = yield from self._fits(FIRST)
        if run.ask("unevenness", lambda problem: problem.unevenness) > UNEVEN:
            run.save(EVEN)
            run.load(BLANK)
            run.change("uneven light", HologramProblem.under_beam)
            if (yield from self._fits(FIRST)) > CLEARLY * objective:
                run.load(EVEN)
        run.drop(BLANK, EVEN)

    def steps(self) -> Steps[None]:
        self.change("autofocus", ("defocus",), HologramProblem.focused)
        yield from self._light()
        yield from self._fits(STRONG)
        yield from self.outliers(refits=False)
        for weight in WEAKER:
            chosen = partial(HologramProblem.with_priors, weight=weight, stretch=STRONG[-1][1])
            if not (
                yield from self.trial("weaker priors", (), 25, prepare=chosen, min_gain=0.05)
            ).kept:
                break


class HologramPlan(IntensityPlan):
    calibration_class = HologramCalibration
    calibrates_first, regularises, has_field_modes = True, False, False
