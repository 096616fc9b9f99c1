"""The plan of Fourier ptychography: the image, then more and more of the microscope."""

from functools import partial

import numpy as np

from phaselift_cli.instruments.fourier_ptychography.problem import SpectrumProblem
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.models.detector import AMPLITUDES, BACKGROUND, GAINS, Loss
from phaselift_cli.solvers.calibration import Calibration, repeated
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.noise import noise_evidence
from phaselift_cli.solvers.polish.descent import curvature_of
from phaselift_cli.solvers.steps import Steps, Stop

OUTLYING = 5  # times the typical correction: a dark frame has then been fitted to its noise


def _searched(problem: SpectrumProblem) -> Params:
    """The angles and the defocus that the bright frames show. What a result has brought stays."""
    may_move = problem.may_fit("angles") and problem.is_as_stated("positions")
    angles, defocus = problem.bright_field.search(problem.angles, may_move)
    p = problem.placed(problem.microscope.positions(angles))
    if problem.may_fit("pupil") and problem.is_as_stated("probe"):
        p["probe"] = problem.ideal_pupil(defocus)
    return p


def _prepared(problem: SpectrumProblem) -> Params:
    """Brings back outlying LEDs, measures the noise, and gives bright frames a mean gain of 1."""
    corrections, frames = problem.corrections * problem.microscope.per_sine, problem.frames
    sizes, levels = np.hypot(*corrections.T), problem.bright_field.levels
    corrections[(levels >= levels.mean()) | (sizes <= max(OUTLYING * np.median(sizes), 1))] = 0
    p = problem.placed(problem.params["positions"] + corrections)
    missed = problem.engine.evaluate(p).amplitude_misfits / np.maximum(frames.used_by_frame, 1)
    # The model's faults show in the bright frames, and are no reason to doubt the others.
    p |= {
        "misfit": np.array(missed.mean() ** 0.5),
        "noise": np.array(np.quantile(missed[frames.used_by_frame > 0], 0.25)),
    }
    gain = float(p[GAINS][problem.bright_field.frames].mean())
    return p | {GAINS: p[GAINS] / gain, IMAGE: p[IMAGE] * gain**0.5}


def _with_counting_noise(problem: SpectrumProblem, loss: Loss) -> Params:
    """The amplitudes of a frame that is nearly empty scatter less than its likelihood does."""
    counting = noise_evidence(problem).count_size / 2 / curvature_of(problem.frames, loss)
    return problem.params | {"noise": np.maximum(problem.params["noise"], counting)}


class MicroscopeCalibration(Calibration[SpectrumProblem]):
    def use_likelihood(self) -> None:
        super().use_likelihood()
        if self.loss != AMPLITUDES:
            self.run.change("counting noise", partial(_with_counting_noise, loss=self.loss))

    def steps(self) -> Steps[None]:
        stop = Stop(5, 0.01)
        trial = partial(self.trial, stop=stop, prepare=_prepared)
        self.run.change("coarse search", _searched)  # no descent finds a turn, or a large defocus
        self.change("vignetting", ("outliers",), SpectrumProblem.without_half_lit)
        yield from self.fit("image", iterations=10, stop=stop)  # or gains would take its spectrum
        # The usual faults of a microscope, the gravest first.
        yield from trial("gains", (GAINS,), 12)
        yield from trial("aberrations", ("probe",), 25)
        yield from self.outliers()
        yield from trial("background", (BACKGROUND,), 15)
        # A step moves an LED by a few pixels at most.
        yield from repeated(4, partial(trial, "angles", ("positions",), 30, stop=Stop(8, 0.01)))
        if self.run.ask("has left out frames", lambda problem: bool(problem.left_out.frames.size)):
            yield from self.outliers()  # a sound one at the rim is explained only by true angles
        # Dust and a soft rim are no Zernike terms.
        yield from trial("pupil", ("probe", "pupil"), 60)
        yield from self.outliers(refits=False)


class MicroscopePlan(IntensityPlan):
    calibration_class = MicroscopeCalibration
    calibrates_first, regularises, has_field_modes = True, False, False
