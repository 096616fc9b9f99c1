"""The spectral start: the leading vectors of the adjoint applied to the weighted data."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.factors import Factors, combine, gram, orthonormal_rest, random_block
from phaselift_cli.errors import InputError
from phaselift_cli.solvers.lifted.lifting import Lifting

MAX_STEPS = 30
ACCURACY = 0.1  # a rougher start leaves errors in the dual variable that take long to fade
# On scarce data, a rough object's eigenvalue hardly stands out from the rest.
THOROUGH_ACCURACY, THOROUGH_RESTARTS = 0.003, 10


class Eigenpair(NamedTuple):
    value: float
    vector: np.ndarray  # a block of one
    residual: float


def leading_pair(
    apply: Callable[[np.ndarray], np.ndarray], guess: np.ndarray, accuracy: float, max_steps: int
) -> Eigenpair:
    """Lanczos steps on a Hermitian map, until the residual is `accuracy` times the value."""
    basis = orthonormal_rest(guess, guess[:0])
    if not len(basis):
        return Eigenpair(0.0, basis, 0.0)
    room = np.empty((max_steps, basis.shape[1]), basis.dtype)  # it takes memory only as it fills
    room[0], basis = basis[0], room[:1]
    projected = np.zeros((max_steps, max_steps), np.result_type(guess, np.float64))
    while True:
        count, product = len(basis), apply(basis[-1:])
        projected[:count, count - 1] = gram(basis, product)[:, 0]
        values, vectors = np.linalg.eigh(projected[:count, :count], UPLO="U")
        new = orthonormal_rest(product, basis)
        residual = float(np.abs(gram(new, product)).sum() * abs(vectors[-1, -1]))
        if count == max_steps or not len(new) or residual <= accuracy * values[-1]:
            return Eigenpair(float(values[-1]), combine(vectors.T[-1:], basis), residual)
        room[count], basis = new[0], room[: count + 1]


def _singular_start(
    lifting: Lifting, data: np.ndarray, guess: np.ndarray, accuracy: float
) -> tuple[Factors, float]:
    def squared(block: np.ndarray) -> np.ndarray:
        return lifting.adjoint(data, lifting.adjoint(data, block), 1)

    right = leading_pair(squared, guess, accuracy, MAX_STEPS).vector
    left = lifting.adjoint(data, right)
    if not (value := float(np.linalg.norm(left))):
        raise InputError("no values of the unknowns explain any part of the data")
    return Factors(np.ones(1), (left / value, right)), value


def spectral_start(
    lifting: Lifting, data: np.ndarray, seed: int, thorough: bool = False
) -> tuple[Factors, float]:
    """A unit tensor of rank one, and the value of A* data along it."""
    accuracy, restarts = (THOROUGH_ACCURACY, THOROUGH_RESTARTS) if thorough else (ACCURACY, 1)
    rng = np.random.default_rng(seed)
    guesses = []
    for space in lifting.spaces:
        # Most images have a mean. The random part finds those that have none.
        flat = space.backward(np.ones(space.shape, space.dtype))[None]
        noise = random_block(rng, 1, space.size, space.dtype)
        guesses.append(flat / np.linalg.norm(flat) + 0.3 * noise / np.linalg.norm(noise))
    if len(guesses) == 2:
        return _singular_start(lifting, data, guesses[1], accuracy)
    pair = Eigenpair(0.0, guesses[0], np.inf)
    for _ in range(restarts):  # restarts bound the memory that the basis takes
        pair = leading_pair(partial(lifting.adjoint, data), pair.vector, accuracy, MAX_STEPS)
        if pair.residual <= accuracy * abs(pair.value):
            break
    return Factors(np.ones(1), (pair.vector,)), pair.value
