"""Relaxed averaged alternating reflections (Luke), from a spectral start that assumes nothing.

It leaves local minima that trap a descent, which matters for objects that are not smooth.
"""

import numpy as np

from phaselift_cli.core.native import aligned_zeros
from phaselift_cli.core.state import Stateful
from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.solvers.lifted.convex import coverage_space
from phaselift_cli.solvers.lifted.lifting import Lifting
from phaselift_cli.solvers.lifted.start import spectral_start


def spectral_image(problem: MaskedFourier, seed: int, thorough: bool) -> np.ndarray:
    space = coverage_space(problem)
    data = aligned_zeros(problem.data.size, problem.data.dtype.type)
    problem.spectral_data(problem.data_weights(True), out=data)
    unit, _ = spectral_start(Lifting(problem, [space]), data, seed, thorough)
    return space.signal(unit.left[0]) * problem.covered * problem.total_light**0.5


class Raar(Stateful):
    kept = ("image", "field")
    in_data_order = ("field",)

    def __init__(self, problem: MaskedFourier, beta: float) -> None:
        self._problem, self._beta = problem, beta
        self.image: np.ndarray | None = None
        self.field: np.ndarray | None = None

    def begin(self, image: np.ndarray) -> None:
        transform = self._problem.transform
        self.image, self.field = image, aligned_zeros(transform.size, transform.complex_type)
        transform.forward((1 - self._beta) * image, self.field)

    def step(self) -> float:
        """Returns the residual of the image from before the step."""
        problem = self._problem
        assert self.image is not None and self.field is not None
        back, misfit, _ = problem.transform.reflect(
            self.image, self.field, problem.data, problem.roles, self._beta
        )
        self.image = (back if np.iscomplexobj(self.image) else back.real) * problem.inverse_coverage
        return misfit**0.5 / problem.data_norm
