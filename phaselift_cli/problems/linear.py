"""The intensities |T u|² of a user's linear operator."""

import numpy as np
import scipy.sparse.linalg

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.engines.array import Engine
from phaselift_cli.errors import InputError
from phaselift_cli.models.operator import OperatorModel
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.problems.operators import LinearOperator, gaussian

PROBES = 32
PROJECTION_STEPS = 6


class LinearProblem(IntensityProblem):
    cure = "more measurements"
    suspects = "that the operator models the data"

    def __init__(
        self,
        operator: LinearOperator,
        intensities: np.ndarray,
        valid: np.ndarray | None = None,
        *,
        support: np.ndarray | None = None,
        precision: str = "single",
    ) -> None:
        self._shape = shape = tuple(operator.shape)
        if (made := np.shape(operator.forward(np.ones(shape, complex)))) != intensities.shape:
            raise InputError(f"the data have shape {intensities.shape}, but the model {made}")
        if support is not None and support.shape != shape:
            raise InputError(f"the support is {support.shape}, but the unknown {shape}")
        inside = np.ones(shape, bool) if support is None else support != 0
        coverage, self._is_diagonal = _coverage(operator, intensities.shape)
        if not (coverage := coverage * inside).any():
            raise InputError("the operator lets no pixel of the unknown through")
        mean = float(coverage[coverage > 0].mean())
        model = OperatorModel(
            lambda u: operator.forward(u * inside),
            lambda y: operator.adjoint(y) * inside,
            shape,
            intensities.shape,
            np.float32 if precision == "single" else np.float64,
            mean**0.5,
        )
        stack = (model.count, *model.frame_shape)
        if valid is not None:
            valid = np.broadcast_to(valid, intensities.shape).reshape(stack)
        super().__init__(
            Engine(model).holding(intensities.reshape(stack), valid),
            coverage=(coverage / mean).astype(model.real_type).reshape(model.image_shape),
            unit=mean**0.5,
            support=None if support is None else inside.reshape(model.image_shape),
        )

    def least_squares(self, back: np.ndarray, near: np.ndarray) -> np.ndarray:
        if self._is_diagonal:
            return super().least_squares(back, near)
        ones, divide = np.ones_like(self.data), super().least_squares

        def normal(flat: np.ndarray) -> np.ndarray:
            image = self.adjoint(ones, flat.reshape(back.shape))
            return image if np.iscomplexobj(back) else image.real

        matrix, inverse = (
            scipy.sparse.linalg.LinearOperator((back.size,) * 2, each, dtype=back.dtype)
            for each in (normal, lambda flat: divide(flat.reshape(back.shape), near))
        )
        found, _ = scipy.sparse.linalg.cg(
            matrix, back.ravel(), near.ravel(), rtol=1e-4, maxiter=PROJECTION_STEPS, M=inverse
        )
        return np.reshape(found, back.shape)

    def framed(self, signal: np.ndarray) -> np.ndarray:
        return signal.reshape(self._shape)

    @property
    def lit(self) -> np.ndarray:
        return self.framed(self.covered)

    def unframed(self, image: np.ndarray) -> np.ndarray:
        if image.shape != self._shape:
            raise InputError(f"the start is {image.shape}, but the unknown {self._shape}")
        return image.reshape(self.image_shape)


def _coverage(operator: LinearOperator, data_shape: tuple[int, ...]) -> tuple[np.ndarray, bool]:
    """The diagonal of T* T, and whether that is all of it."""
    rng, shape = np.random.default_rng(0), tuple(operator.shape)
    signs = (np.exp(2j * np.pi * rng.random(shape)) for _ in range(2))
    first, second = (z.conj() * operator.adjoint(operator.forward(z)) for z in signs)
    if np.linalg.norm(first - second) <= 1e-4 * np.linalg.norm(first):
        return np.where(first.real > 1e-6 * first.real.max(), first.real, 0), True
    probes = (operator.adjoint(gaussian(rng, data_shape, False)) for _ in range(PROBES))
    squares = np.asarray(sum(squared_modulus(np.asarray(each)) / PROBES for each in probes))
    if squares.var() < 1.5 / PROBES * squares.mean() ** 2:  # no more than the probes' own scatter
        squares[:] = squares.mean()
    return np.where(squares > 1e-12 * squares.max(), squares, 0), False
