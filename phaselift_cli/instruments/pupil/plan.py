"""The plan of a pupil: the field, then the bead's size and its bleaching."""

from functools import partial

import numpy as np

from phaselift_cli.instruments.pupil.problem import AXIAL_BLUR, PupilProblem
from phaselift_cli.models.detector import BACKGROUND, GAINS
from phaselift_cli.models.masks import BLUR
from phaselift_cli.solvers.calibration import Calibration, repeated
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.steps import Record, Steps, Stop


class PupilCalibration(Calibration[PupilProblem]):
    prior = 0.4
    stop = Stop(6, 0.001)  # a few hundred unknowns have little say in the noise of a whole stack

    def steps(self) -> Steps[None]:
        self.change("first background", (BACKGROUND,), PupilProblem.with_floor)
        yield from self.fit("pupil", iterations=40)
        yield from self.outliers(refits=False)
        self.use_likelihood()  # most pixels hold only read noise
        yield from self.fit("settled", iterations=40)  # for the trials to beat
        yield from self.trial("blur", (BLUR,), 40)  # a bead is no point
        if self.allowed(BLUR):  # a pupil shaped like a ring would stand in for its depth
            yield from repeated(3, self._axial_blur)
        yield from self.trial("gains", (GAINS,), 30)  # and it bleaches
        yield from self.outliers(refits=False)
        self.change("centre", ("centre",), PupilProblem.centred)

    def _axial_blur(self) -> Steps[Record]:
        search = partial(PupilProblem.wider_axial_blur, loss=self.loss, gain=self.min_gain / 2)
        if not (blur := self.run.ask("wider axial blur", search)):
            return Record()
        blurred = {AXIAL_BLUR: np.array(blur)}
        return (
            yield from self.trial("axial blur", (BLUR,), 40, prepare=lambda p: p.params | blurred)
        )


class PupilPlan(IntensityPlan):
    calibration_class = PupilCalibration
    calibrates_first, regularises, has_field_modes = True, False, False
