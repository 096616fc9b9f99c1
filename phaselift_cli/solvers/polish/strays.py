"""The round of a calibration that leaves out stray values."""

import numpy as np

from phaselift_cli.optics.strays import stray_values
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.problems.policy import Round, once_for_each_image
from phaselift_cli.solvers.noise import noise_evidence


def stray_round(problem: IntensityProblem) -> Round:
    """An instrument lists it more than once: gross values hide lesser ones, and a better model
    takes honest ones back."""

    @once_for_each_image
    def found(image: np.ndarray) -> np.ndarray:
        count, layout = noise_evidence(problem).count_size, problem.optics.layout
        marks = stray_values(problem.optics.predicted(image), *problem.with_strays(), layout, count)
        return np.flatnonzero(layout.unpack(marks)) if marks.any() else problem.strays[:0]

    def leave_out(image: np.ndarray) -> np.ndarray:
        unit, problem.strays = problem.data_scale, found(image)
        return image * (unit / problem.data_scale) ** 0.5

    def applies(image: np.ndarray) -> bool:
        return not np.array_equal(found(image), problem.strays)

    return Round("strays", ("outliers",), patience=(4, 0.93), prepare=leave_out, applies=applies)
