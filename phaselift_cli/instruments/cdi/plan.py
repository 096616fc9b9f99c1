"""The plan of one pattern: rounds of starts until the best agree, and a fit of their mean."""

from functools import partial

from phaselift_cli.instruments.cdi.problem import CdiProblem
from phaselift_cli.instruments.cdi.starts import ITERATIONS, Starts
from phaselift_cli.models.detector import BACKGROUND
from phaselift_cli.models.masks import BLUR
from phaselift_cli.problems.corrections import without_offset
from phaselift_cli.solvers.calibration import Calibration
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.steps import Step, Steps, Stop

ROUNDS = 4
AGREED = 0.08  # a spread that more starts would hardly lower
OPEN = (0.11, 0.35)  # spreads at which as many rounds again may still settle the verdict


class CdiCalibration(Calibration[CdiProblem]):
    prior = 30.0
    stop = Stop(6, 0.002)

    def screen(self) -> None:
        """The pattern's bad pixels are left out before it is binned."""
        if self.allowed(BACKGROUND):
            self.run.change("dark level", without_offset)

    def steps(self) -> Steps[None]:
        for number in range(2 * ROUNDS):
            method = partial(Starts, round_=number)
            yield Step("starts", method, "search", holds_out=True, iterations=ITERATIONS)
            spread = self.run.ask("spread", lambda p: p.agreement and p.agreement.spread)
            if spread < AGREED or (number >= ROUNDS - 1 and not OPEN[0] < spread < OPEN[1]):
                break
            if number == 0:  # a blur that is not undone hides which start is better
                yield from self.fit("first mean", iterations=10)
                yield from self.trial(BLUR, (BLUR,), 15)
        if not self.run.problem().is_real:
            self.change("tilt", ("centre",), CdiProblem.untilted)
            self.fitted = []  # the image would follow the centre
        yield from self.fit("mean", iterations=15)
        yield from self.trial(BLUR, (BLUR,), 25)
        yield from self.trial(BACKGROUND, (BACKGROUND,), 20)
        if self.run.problem().is_real:
            yield from self.trial("centre", ("centre",), 20)


class CdiPlan(IntensityPlan):
    calibration_class = CdiCalibration
    calibrates_first, regularises, has_field_modes = True, False, False
