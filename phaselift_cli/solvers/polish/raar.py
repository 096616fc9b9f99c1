"""Relaxed averaged alternating reflections (Luke), from a spectral start that assumes nothing.

RAAR leaves local minima that trap a descent, which matters for objects that are not smooth.
"""

import numpy as np

from phaselift_cli.core.native import aligned_array, aligned_zeros
from phaselift_cli.core.pointwise import inner
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.lifted.lifting import Lifting
from phaselift_cli.solvers.lifted.start import spectral_start
from phaselift_cli.solvers.steps import Method, Progress

BETA = 0.99


def with_spectral_image(problem: IntensityProblem, thorough: bool = True) -> Params:
    linear = problem.linear()
    space, data = linear.coverage_space(), aligned_array(linear.data.size, linear.model.real_type)
    linear.spectral_data(linear.frames.weights(True), out=data)
    unit, _ = spectral_start(Lifting(linear, [space]), data, problem.choices.seed, thorough)
    image = space.signal(unit.left[0]) * problem.covered * problem.total_light**0.5
    return problem.params | {IMAGE: image}


class Raar(Method):
    kept = ("image", "field")
    in_data_order = ("field",)

    def __init__(self, problem: IntensityProblem, *_: object, beta: float = BETA) -> None:
        self._problem, self.image, self._beta = problem, problem.image, beta
        self.field: np.ndarray | None = None

    def estimate(self) -> Params:
        return {IMAGE: self.image}

    def advance(self) -> Progress:
        """The residuals are those of the image from before the step."""
        problem, frames, fields = self._problem, self._problem.frames, self._problem.field_operator
        assert fields is not None
        if self.field is None:
            self.field = aligned_zeros(frames.size, problem.model.complex_type)
            fields.forward((1 - self._beta) * self.image, self.field)
        back, squares, amplitudes = fields.reflect(
            self.image, self.field, frames.data, frames.roles, self._beta
        )
        self.image = problem.least_squares(back.real if problem.is_real else back, self.image)
        size = np.array([inner(self.image, self.image)])
        return Progress(squares**0.5 / frames.norm, size, frames.amplitude_residual(amplitudes))
