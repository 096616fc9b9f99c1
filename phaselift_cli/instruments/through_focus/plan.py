"""The plan of a stack: the field, the faults of camera and stage, and then the slow phase."""

from functools import partial

import numpy as np

from phaselift_cli.instruments.through_focus.problem import PHASE_WEIGHT, ThroughFocusProblem
from phaselift_cli.models.detector import BACKGROUND, GAINS
from phaselift_cli.models.masks import BLUR
from phaselift_cli.solvers.calibration import Calibration, repeated
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.steps import Steps, Stop

PHASE_PRIOR = 1.0  # its weight over the squared misfit


class FocusCalibration(Calibration[ThroughFocusProblem]):
    prior = 20.0
    rests_at_last = ("shifts",)  # or the prior on the slopes would tilt the image again

    def _weigh_slopes(self) -> None:
        self.run.change(
            "slope prior", partial(ThroughFocusProblem.with_slope_prior, misfit=self.misfit)
        )

    def steps(self) -> Steps[None]:
        slow = Stop(8, 0.003)  # the slow phase adds little to the loss
        yield from self.fit("field", iterations=15)  # for the trials to beat
        yield from self.trial(GAINS, (GAINS,), 15, prepare=ThroughFocusProblem.with_first_gains)
        yield from self.outliers(refits=False)
        self._weigh_slopes()
        yield from self.fit("settled", iterations=40, stop=slow)  # or any trial would gain
        for name in (BLUR, "shifts", "defocus"):  # of the camera, and of the stage
            yield from self.trial(name, (name,), 25)
        yield from self.outliers(refits=False)
        self._weigh_slopes()
        yield from self.fit("slow phase", iterations=80, stop=slow)
        # Before that, a false offset would be kept for what its descent gains anyway.
        offset = partial(ThroughFocusProblem.with_offset, more=0.1)
        yield from repeated(
            6, partial(self.trial, "offset", (BACKGROUND,), 25, prepare=offset, min_gain=0.05)
        )
        self.change("drift", ("shifts",), ThroughFocusProblem.without_drift)
        self.change("curvature", ("magnification",), ThroughFocusProblem.without_curvature)
        if self.settings.prior.phase:
            weight = {PHASE_WEIGHT: np.array(PHASE_PRIOR * self.misfit**2)}
            self.run.change("weight", lambda problem: problem.params | weight)
            yield from self.fit("one-sided phase", iterations=80, stop=slow)


class FocusPlan(IntensityPlan):
    calibration_class = FocusCalibration
    calibrates_first, regularises = True, False
