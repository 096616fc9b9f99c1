"""Raises a tensor's rank by a conditional-gradient step of the lifted problem.

Over all W ⪰ 0 a loss of A W is convex. Factors that a descent has fitted minimise it, unless
−A* of its derivative has a positive eigenvalue. That eigenvector is then the mode that they lack.
"""

from functools import partial

import numpy as np

from phaselift_cli.core.coherence import modes_of, tensor_of
from phaselift_cli.core.factors import random_block
from phaselift_cli.core.pointwise import chunks
from phaselift_cli.models.base import IMAGE
from phaselift_cli.models.detector import Loss, compare
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.lifted.lifting import Lifting
from phaselift_cli.solvers.lifted.start import leading_pair

LANCZOS_STEPS = 10
SHARES = (1e-8, 0.2)  # of the light, between which a new mode begins


def orthogonal(problem: IntensityProblem, modes: np.ndarray) -> np.ndarray:
    """The same light, as modes whose fields on the detector are orthogonal; strongest first."""
    lifting = Lifting(problem, [problem.coverage_space()])
    tensor = lifting.coordinates(tensor_of(modes))
    return lifting.images(modes_of(tensor.left, tensor.values))


def grown(problem: IntensityProblem, loss: Loss, curvature: float) -> np.ndarray:
    """With one mode more. `curvature` is that of the loss, in the amplitude loss's units."""
    modes, downhill, roles = problem.params[IMAGE], problem.predict(), problem.split.roles
    for part in chunks(downhill.size):
        downhill[part] = -compare(downhill[part], problem.data[part], roles[part], loss)[0]
    space = problem.coverage_space()
    lifting = Lifting(problem, [space])
    rng = np.random.default_rng([problem.choices.seed, len(modes)])
    guess = space.backward(
        space.signal(random_block(rng, 1, space.size, space.dtype)) * problem.covered
    )
    pair = leading_pair(partial(lifting.adjoint, downhill), guess[None], 0.0, LANCZOS_STEPS)
    light = float(np.clip(pair.value / curvature / 2, *SHARES)) * problem.total_light
    return np.concatenate([modes, lifting.images(pair.vector) * light**0.5])
