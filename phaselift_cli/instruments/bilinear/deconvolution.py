"""Blind deconvolution: blurred[l] = kernel ∗ (masks[l] · image), circular unless it is cut."""

from collections.abc import Sequence

import numpy as np

from phaselift_cli.core.arrays import Array, namespace
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Entry, Shapes
from phaselift_cli.instruments.bilinear.arrays import conjugate, fft2, ifft2, masked, unmasked
from phaselift_cli.instruments.bilinear.base import (
    Arrays,
    BilinearProblem,
    Subspace,
    check_frames,
    common_shape,
    independent_values,
    working,
)
from phaselift_cli.instruments.bilinear.cut_frames import BEYOND, Cut, CutBlur
from phaselift_cli.problems.base import Mu
from phaselift_cli.problems.operator_problem import scaled_to
from phaselift_cli.problems.operators import BilinearOperator

IMAGE_ENTRIES = ("masks", "image_support", "image_basis")
KERNEL_ENTRIES = ("kernel_support", "kernel_basis")


class Blur(BilinearOperator):
    """Gives the frames' unitary Fourier transforms."""

    def __init__(
        self, masks: np.ndarray, image: Subspace, kernel: Subspace, frame: tuple[int, ...]
    ) -> None:
        self.masks, self.image, self.kernel, self.frame = masks, image, kernel, frame
        self.shapes = (masks.shape[1:], kernel.support.shape)
        # A value of a frame sums at most one entry of the tensor for each pixel of the kernel.
        coverage = float(np.max(np.sum(np.abs(masks) ** 2, axis=0)))
        self.norm_bound = (coverage * kernel.support.sum()) ** 0.5

    def _image_spectra(self, u: Array) -> Array:
        return fft2(masked(self.masks, self.image.project(u)), self.frame, norm="ortho")

    def forward(self, u: Array, v: Array) -> Array:
        return self._image_spectra(u) * fft2(self.kernel.project(v), self.frame)

    def adjoint_u(self, y: Array, v: Array) -> Array:
        frames = ifft2(y * conjugate(fft2(self.kernel.project(v), self.frame)), norm="ortho")
        return self.image.project(unmasked(self.masks, frames))

    def adjoint_v(self, y: Array, u: Array) -> Array:
        rows, columns = self.shapes[1]
        spectrum = namespace(y).sum(y * conjugate(self._image_spectra(u)), axis=0)
        return self.kernel.project(ifft2(spectrum, norm="forward")[:rows, :columns])


class Deconvolution(BilinearProblem):
    name = "deconvolution"
    entries = {  # noqa: RUF012
        "blurred": Entry(3, required=True),
        "masks": Entry(3),
        "image_support": Entry(2),
        "image_basis": Entry(3),
        "kernel_support": Entry(2),
        "kernel_basis": Entry(3),
    }
    advice = "Use more coded masks, or a tighter support or basis for the kernel or the image."

    def __init__(self, arrays: Arrays, precision: str = "single", cut: Cut | None = None) -> None:
        shapes = {name: values.shape for name, values in arrays.items()}
        shape, blurred = self.image_shape(shapes), arrays["blurred"]
        kernel_shape = common_shape(shapes, *KERNEL_ENTRIES) or ()
        self._masks = arrays.get("masks", np.ones((1, *shape)))
        self._image = Subspace(arrays, "image", shape, precision)
        self._kernel = Subspace(arrays, "kernel", kernel_shape, precision)
        parts = working(self._masks, precision), self._image, self._kernel, blurred.shape[1:]
        lit = self._masks.any(axis=0)
        self._rim = np.zeros(shape, bool)  # the frames hold too little of it
        blur: BilinearOperator
        if cut is None:
            blur = Blur(*parts)
        else:
            blur = cut_blur = CutBlur(*parts, cut)
            blurred = blurred[:, *cut.kept(blurred.shape[1:], shape, kernel_shape)]
            self._rim = ~cut_blur.seen
            origin = "a centred kernel, and " * any(cut.offset)
            self.notes = (f"the frames fit {origin}a scene that {BEYOND[cut.beyond]}",)
        blur.real = not any(map(np.iscomplexobj, arrays.values()))
        super().__init__(blur, fft2(blurred, norm="ortho"), precision)
        if self._image.basis is None:
            self.covered = (lit & ~self._rim) | ~self._image.support
        reach = [n + k - 1 for n, k in zip(shape, kernel_shape, strict=True)]
        self.measurements = independent_values(blurred.shape, reach, arrays)
        pixels = min(self._image.dimension, int(np.sum(lit & ~self._rim & self._image.support)))
        self.freedom = pixels + self._kernel.dimension - 1

    @classmethod
    def image_shape(cls, shapes: Shapes) -> tuple[int, ...]:
        image, kernel = common_shape(shapes, *IMAGE_ENTRIES), common_shape(shapes, *KERNEL_ENTRIES)
        for shape, names in ((image, IMAGE_ENTRIES), (kernel, KERNEL_ENTRIES)):
            if shape is None:
                raise InputError(f"deconvolution needs one of the arrays {', '.join(names)}")
        assert image and kernel
        check_frames(shapes, "blurred", kernel)
        return image

    def weights(self, weighted: bool) -> np.ndarray:
        """Coded frames have the kernel's spectrum on average, so these undo the blur."""
        if not weighted:
            return super().weights(weighted)
        power = np.mean(np.abs(self.shaped(self.data)) ** 2, axis=0)
        return self.fourier_weights(power)

    def filled(self, signals: list[np.ndarray], mu: Mu) -> list[np.ndarray]:
        """The rim is part of the fit, so only the answer has it filled."""
        image, kernel = super().filled(signals, mu)
        is_fitted = self._rim & self._masks.any(axis=0)
        return [np.where(is_fitted.reshape(image.shape), signals[0], image), kernel]

    def answer(self, signals: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The kernel sums to one. One that sums to almost nothing has norm one."""
        image, kernel = self._image.project(signals[0]), self._kernel.project(signals[1].conj())
        if self._rim.any():
            image = super().filled([image, kernel], (0, 1, 1))[0]
        total, norm = kernel.sum(), np.linalg.norm(kernel)
        scale = total if abs(total) > 0.1 * norm else norm or 1
        return [image * scale, kernel / scale]

    @staticmethod
    def aligned(answer: Sequence[np.ndarray], other: Sequence[np.ndarray]) -> np.ndarray:
        return scaled_to(answer[0], other[0])

    def predict(self, answer: Sequence[np.ndarray]) -> np.ndarray:
        return self.operator._lifted([answer[0], answer[1].conj()])
