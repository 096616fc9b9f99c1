"""Deautoconvolution: autoconvolutions[l] = (masks[l] · image) ∗ (masks[l] · image).

The data are linear in u uᵀ, not in u u*, so the problem is lifted as a bilinear one.
"""

from collections.abc import Sequence

import numpy as np

from phaselift_cli.core.arrays import Array
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Entry, Shapes
from phaselift_cli.instruments.bilinear.arrays import conjugate, fft2, ifft2, masked, unmasked
from phaselift_cli.instruments.bilinear.base import (
    Arrays,
    BilinearProblem,
    check_frames,
    common_shape,
    independent_values,
    working,
)
from phaselift_cli.problems.operators import BilinearOperator


class MaskedConvolution(BilinearOperator):
    """Gives the frames' unitary Fourier transforms."""

    def __init__(self, masks: np.ndarray, frame: tuple[int, ...]) -> None:
        self.masks, self.frame, self.shapes = masks, frame, (masks.shape[1:],) * 2
        # For one mask, A A* is diagonal: the autoconvolution of its squared modulus.
        self.norm_bound = float(np.sum(np.abs(masks).astype(float) ** 4)) ** 0.5

    def _spectra(self, image: Array, norm: str = "backward") -> Array:
        return fft2(masked(self.masks, image), self.frame, norm=norm)

    def forward(self, u: Array, v: Array) -> Array:
        return self._spectra(u, "ortho") * self._spectra(v)

    def adjoint_u(self, y: Array, v: Array) -> Array:
        return unmasked(self.masks, ifft2(y * conjugate(self._spectra(v)), norm="ortho"))

    def adjoint_v(self, y: Array, u: Array) -> Array:
        return self.adjoint_u(y, u)


class Deautoconvolution(BilinearProblem):
    name = "deautoconvolution"
    entries = {  # noqa: RUF012
        "autoconvolutions": Entry(3, required=True),
        "masks": Entry(3),
        "image_support": Entry(2),
    }
    advice = "Use coded masks or more of them, and record the whole autoconvolution."
    tied = True

    def __init__(self, arrays: Arrays, precision: str = "single") -> None:
        shape = self.image_shape({name: values.shape for name, values in arrays.items()})
        frames, self._support = arrays["autoconvolutions"], arrays.get("image_support", 1) != 0
        self._masks = arrays.get("masks", np.ones((1, *shape))) * self._support
        operator = MaskedConvolution(working(self._masks, precision), frames.shape[1:])
        operator.real = not any(map(np.iscomplexobj, arrays.values()))
        super().__init__(operator, fft2(frames, norm="ortho"), precision)
        lit = self._masks.any(axis=0)
        self.covered = lit | np.logical_not(self._support)
        self.measurements = independent_values(frames.shape, 2 * np.array(shape) - 1, arrays)
        self.freedom = int(lit.sum())

    @classmethod
    def image_shape(cls, shapes: Shapes) -> tuple[int, ...]:
        frame = shapes["autoconvolutions"][1:]
        shape = common_shape(shapes, "masks", "image_support")
        if shape is None and not (frame[0] % 2 and frame[1] % 2):
            raise InputError(
                f"a whole autoconvolution has 2N − 1 rows and columns, not {frame}; "
                "give the image's shape by an array image_support"
            )
        shape = shape or tuple((length + 1) // 2 for length in frame)
        check_frames(shapes, "autoconvolutions", shape)
        return shape

    def weights(self, weighted: bool) -> np.ndarray:
        """The data's modulus is the Fourier intensity, and is weighed as in phase retrieval."""
        if not weighted:
            return super().weights(weighted)
        return self.fourier_weights(np.abs(self.shaped(self.data)))

    def answer(self, signals: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The root of the two factors' product, with the sign that makes Re Σ |u| u positive."""
        image = self.factors_from(signals)[0] * self._support
        image = -image if np.vdot(np.abs(image), image).real < 0 else image
        return [image, image]

    @staticmethod
    def aligned(answer: Sequence[np.ndarray], other: Sequence[np.ndarray]) -> np.ndarray:
        return -answer[0] if np.vdot(answer[0], other[0]).real < 0 else answer[0]

    def predict(self, answer: Sequence[np.ndarray]) -> np.ndarray:
        return self.operator._lifted([answer[0], answer[0].conj()])
