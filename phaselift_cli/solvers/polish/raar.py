"""Relaxed averaged alternating reflections (Luke), from a spectral start that assumes nothing.

It leaves local minima that trap a descent, which matters for objects that are not smooth.
"""

import numpy as np

from phaselift_cli.core.native import aligned_zeros
from phaselift_cli.core.state import Stateful
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.lifted.lifting import Lifting
from phaselift_cli.solvers.lifted.start import spectral_start


def spectral_image(problem: IntensityProblem, seed: int, thorough: bool) -> np.ndarray:
    space = problem.coverage_space()
    data = aligned_zeros(problem.data.size, problem.data.dtype.type)
    problem.spectral_data(problem.data_weights(True), out=data)
    unit, _ = spectral_start(Lifting(problem, [space]), data, seed, thorough)
    return space.signal(unit.left[0]) * problem.covered * problem.total_light**0.5


class Raar(Stateful):
    kept = ("image", "field")
    in_data_order = ("field",)

    def __init__(self, problem: IntensityProblem, beta: float) -> None:
        self._problem, self._beta = problem, beta
        self.image: np.ndarray | None = None
        self.field: np.ndarray | None = None

    def begin(self, image: np.ndarray) -> None:
        transform = self._problem.field_optics
        assert transform is not None
        self.image, self.field = image, aligned_zeros(transform.size, transform.complex_type)
        transform.forward((1 - self._beta) * image, self.field)

    def step(self) -> tuple[float, float]:
        """Returns the two residuals of the image from before the step."""
        problem, transform = self._problem, self._problem.field_optics
        assert self.image is not None and self.field is not None and transform is not None
        back, misfit, amplitudes = transform.reflect(
            self.image, self.field, problem.data, problem.roles, self._beta
        )
        back = back if np.iscomplexobj(self.image) else back.real
        self.image = problem.least_squares(back, self.image)
        return misfit**0.5 / problem.data_norm, problem.amplitude_residual(amplitudes)
