"""Blurred frames that are smaller than the whole convolution, and what lies beyond their edges."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from phaselift_cli.core.arrays import Array, namespace, padded
from phaselift_cli.instruments.bilinear.arrays import (
    Selection,
    conjugate,
    fft2,
    ifft2,
    masked,
    unmasked,
)
from phaselift_cli.instruments.bilinear.base import Subspace
from phaselift_cli.problems.operators import BilinearOperator

Beyond = Literal["wrap", "constant", "symmetric", "reflect", "edge", "unknown"]  # as in numpy.pad
BEYOND: dict[Beyond, str] = {
    "wrap": "wraps around",
    "constant": "is dark beyond its edges",
    "symmetric": "is mirrored at its edges",
    "reflect": "is mirrored about its outer pixels",
    "edge": "repeats its outer pixels",
    "unknown": "goes on beyond them; the image's rim is filled in from its neighbours",
}


class Cut(NamedTuple):
    """frame[i] = Σ kernel[j] · scene[i + offset − j], along each axis."""

    offset: tuple[int, ...]
    beyond: Beyond

    def kept(
        self, frame: tuple[int, ...], image: tuple[int, ...], kernel: tuple[int, ...]
    ) -> tuple[slice, ...]:
        """The part of a frame that the model predicts."""
        if self.beyond != "unknown":
            return tuple(slice(0, length) for length in frame)
        sides = zip(frame, image, kernel, self.offset, strict=True)
        return tuple(slice(max(0, k - 1 - at), min(m, n - at)) for m, n, k, at in sides)


class CutBlur(BilinearOperator):
    """Gives the unitary Fourier transforms of the kept part of the frames."""

    def __init__(
        self, masks: np.ndarray, image: Subspace, kernel: Subspace, frame: tuple[int, ...], cut: Cut
    ) -> None:
        self.masks, self.image, self.kernel = masks, image, kernel
        self.shapes = shape, reach = masks.shape[1:], kernel.support.shape
        self._window, self.seen = [], np.zeros(shape, bool)
        sources, middles = [], []
        for n, k, at, part in zip(
            shape, reach, cut.offset, cut.kept(frame, shape, reach), strict=True
        ):
            first, last = part.start + at - (k - 1), part.stop + at
            margin = max(0, -first, last - n)
            mode = "constant" if cut.beyond == "unknown" else cut.beyond
            # Each place's pixel of the image, from 1; 0 is dark.
            sources.append(
                np.pad(np.arange(1, n + 1), margin, mode)[first + margin : last + margin]
            )
            self._window.append(slice(k - 1, last - first))
            middles.append(slice(max(0, first + (k - 1) // 2), last - k // 2))
        is_whole = cut.beyond != "unknown" and np.greater_equal(frame, shape).all()
        self.seen[() if is_whole else tuple(middles)] = True
        self._grid = tuple(next_fast_len(len(each)) for each in sources)
        self._scene = down, across = [*map(Selection, sources, shape, (1, 2))]
        repeats = down.repeats * across.repeats
        coverage = float(np.max(np.sum(np.abs(masks) ** 2, axis=0)))
        self.norm_bound = float(coverage * kernel.support.sum() * repeats) ** 0.5

    def _scene_spectra(self, u: Array) -> Array:
        down, across = self._scene
        scenes = across.forward(down.forward(masked(self.masks, self.image.project(u))))
        return fft2(scenes, self._grid)

    def _frame_spectra(self, y: Array) -> Array:
        sides = zip(self._window, self._grid, strict=True)
        return fft2(padded(ifft2(y, norm="ortho"), [(at.start, n - at.stop) for at, n in sides]))

    def forward(self, u: Array, v: Array) -> Array:
        frames = ifft2(self._scene_spectra(u) * fft2(self.kernel.project(v), self._grid))
        return fft2(frames[:, *self._window], norm="ortho")

    def adjoint_u(self, y: Array, v: Array) -> Array:
        down, across = self._scene
        scenes = ifft2(self._frame_spectra(y) * conjugate(fft2(self.kernel.project(v), self._grid)))
        return self.image.project(unmasked(self.masks, across.adjoint(down.adjoint(scenes))))

    def adjoint_v(self, y: Array, u: Array) -> Array:
        rows, columns = self.shapes[1]
        products = self._frame_spectra(y) * conjugate(self._scene_spectra(u))
        return self.kernel.project(ifft2(namespace(y).sum(products, axis=0))[:rows, :columns])
