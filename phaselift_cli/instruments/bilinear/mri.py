"""Parallel MRI: kspace[c] = sampling · FFT(sensitivities[c] · image), both factors unknown.

The sensitivities are smooth: polynomials of a low degree along each axis.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.fft import fftfreq, ifftshift

from phaselift_cli.core.arrays import Array, namespace
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Entry, Shapes
from phaselift_cli.instruments.bilinear.arrays import Selection, conjugate, constant, fft2, ifft2
from phaselift_cli.instruments.bilinear.base import (
    Arrays,
    BilinearProblem,
    common_shape,
    working,
)
from phaselift_cli.problems.base import Unknown
from phaselift_cli.problems.operators import BilinearOperator

CLEAR = 0.7  # of the likeness across the image's edge to that across its middle
DEGREE = 6
DECAY = 0.6  # a polynomial of degree d counts as this to the power d: rough ones cost more


def to_corner(kspace: np.ndarray, sampling: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Scanners put zero frequency in the middle, and count places from the image's middle."""
    power = np.sum(np.abs(kspace * sampling) ** 2, axis=0)
    axes = [axis for axis in (-2, -1) if _is_central(power.sum(axis=-3 - axis))]
    kspace, sampling = ifftshift(kspace, axes), ifftshift(sampling, axes)
    edge, middle = _likeness_across(kspace * sampling)
    if not axes:
        doubt = (
            "the object seems to lie across the image's edges; if kspace came from a scanner, "
            "store it as the scanner did, with zero frequency in the middle"
        )
        return kspace, sampling, [doubt] * (middle < 0.3 * CLEAR * edge)
    note = "took the middle of kspace for zero frequency"
    if edge < CLEAR * middle:
        return kspace, sampling, [f"{note}, and the image's corner for its origin"]
    for axis in axes:
        length = kspace.shape[axis]
        turns = np.exp(-2j * np.pi * fftfreq(length) * (length // 2))
        kspace = kspace * (turns if axis == -1 else turns[:, None])
    return kspace, sampling, [f"{note}, and the image's middle for its origin, as scanners do"]


def _is_central(profile: np.ndarray) -> bool:
    wave = np.cos(2 * np.pi * np.arange(len(profile)) / len(profile))
    return len(profile) >= 8 and profile @ wave < -0.3 * profile.sum()


def _likeness_across(kspace: np.ndarray) -> tuple[float, float]:
    """Of the coarse coil images on two sides of the edges, and on two sides of the middle.

    At the true edge there is air, or the coils that see one side do not see the other.
    """
    rows, columns = (np.exp(-((fftfreq(n) * n / 5) ** 2)) for n in kspace.shape[1:])
    images, likeness = ifft2(kspace * rows[:, None] * columns), np.zeros(2)
    for axis in (1, 2):
        step = kspace.shape[axis] // 10
        for at, place in enumerate((0, kspace.shape[axis] // 2)):
            before, after = (images.take(place + side, axis) for side in (-1 - step, step))
            likeness[at] += np.abs(np.sum(before.conj() * after, axis=0)).sum()
    return float(likeness[0]), float(likeness[1])


def _polynomials(length: int, precision: str) -> np.ndarray:
    """In columns, orthogonal on the grid."""
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), min(DEGREE, length - 1))
    orthonormal = np.linalg.qr(powers)[0]
    return working(orthonormal * DECAY ** np.arange(orthonormal.shape[1]), precision)


class Coils(BilinearOperator):
    """The second unknown holds each coil's coefficients. Gives the sampled values alone."""

    def __init__(self, count: int, sampling: np.ndarray, precision: str) -> None:
        self.sampling = sampling
        self._samples = Selection(1 + np.flatnonzero(sampling), sampling.size, 1)
        self._down, self._across = (_polynomials(length, precision) for length in sampling.shape)
        self.shapes = (sampling.shape, (count, self._down.shape[1], self._across.shape[1]))
        # With every sample, A A* is diagonal: the basis's squared norm at each pixel.
        peaks = [np.linalg.norm(each, axis=1).max() for each in (self._down, self._across)]
        self.norm_bound = float(np.prod(peaks)) * sampling.size**0.5

    def sensitivities(self, v: Array) -> Array:
        return constant(self._down, v) @ v @ constant(self._across, v).T

    def _coil_images(self, y: Array) -> Array:
        spectra = namespace(y).reshape(self._samples.adjoint(y), (-1, *self.sampling.shape))
        return ifft2(spectra, norm="forward")

    def forward(self, u: Array, v: Array) -> Array:
        spectra = fft2(self.sensitivities(v) * u)
        return self._samples.forward(namespace(u).reshape(spectra, (spectra.shape[0], -1)))

    def adjoint_u(self, y: Array, v: Array) -> Array:
        return namespace(y).sum(self.sensitivities(conjugate(v)) * self._coil_images(y), axis=0)

    def adjoint_v(self, y: Array, u: Array) -> Array:
        products = self._coil_images(y) * conjugate(u)
        return constant(self._down, y).T @ products @ constant(self._across, y)


class ParallelMri(BilinearProblem):
    name = "mri"
    entries = {"kspace": Entry(3, True, True), "sampling": Entry(2)}  # noqa: RUF012
    advice = "Sample more of k-space, above all its middle, or use more coils."

    def __init__(self, arrays: Arrays, precision: str = "single") -> None:
        self.image_shape({name: values.shape for name, values in arrays.items()})
        kspace = arrays["kspace"]
        sampling = np.asarray(arrays.get("sampling", kspace.any(axis=0)), bool)
        if not kspace[:, sampling].any():
            raise InputError("kspace is zero wherever it is sampled")
        kspace, sampling, notes = to_corner(kspace, sampling)
        self.notes = tuple(notes)
        self._coils = Coils(len(kspace), sampling, precision)
        super().__init__(self._coils, kspace[:, sampling], precision)
        image, coefficients = self.unknowns
        self.unknowns = (image, Unknown(coefficients.shape, coefficients.dtype, smooth=False))
        self.covered = np.ones(sampling.shape, bool)
        self.measurements = self.data.size
        self.freedom = sampling.size + int(np.prod(coefficients.shape)) - 1

    @classmethod
    def image_shape(cls, shapes: Shapes) -> tuple[int, ...]:
        return common_shape(shapes, "kspace", "sampling") or ()

    def as_real(self) -> Self:
        raise InputError("prior.real has no meaning for MRI: the coils share the image's phase")

    def answer(self, signals: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The image is the coil images' root sum of squares, with the phase of the first factor."""
        maps = self._coils.sensitivities(signals[1].conj())
        strength = np.linalg.norm(maps, axis=0)
        return [signals[0] * strength, maps / np.where(strength > 0, strength, 1)]

    @staticmethod
    def aligned(answer: Sequence[np.ndarray], other: Sequence[np.ndarray]) -> np.ndarray:
        """Image and coils can trade a smooth factor. The two sets of coils tell which.

        Without both, only the root sums of squares can be compared.
        """
        if len(answer) < 2 or len(other) < 2:
            return np.abs(answer[0]) * np.exp(1j * np.angle(other[0]))
        overlap = np.sum(other[1].conj() * answer[1], axis=0)
        squares = np.sum(np.abs(other[1]) ** 2, axis=0)
        return answer[0] * overlap / np.where(squares > 0, squares, 1)

    def predict(self, answer: Sequence[np.ndarray]) -> np.ndarray:
        return fft2(answer[0] * answer[1])[:, self._coils.sampling]
