"""Blurred frames that are smaller than the whole convolution, and what lies beyond their edges."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.fft import fft2, ifft2, next_fast_len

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
        self._sources, self._window, self.seen = [], [], np.zeros(shape, bool)
        middles = []
        for n, k, at, part in zip(
            shape, reach, cut.offset, cut.kept(frame, shape, reach), strict=True
        ):
            first, last = part.start + at - (k - 1), part.stop + at
            margin = max(0, -first, last - n)
            mode = "constant" if cut.beyond == "unknown" else cut.beyond
            # Each place's pixel of the image, from 1; 0 is dark.
            self._sources.append(
                np.pad(np.arange(1, n + 1), margin, mode)[first + margin : last + margin]
            )
            self._window.append(slice(k - 1, last - first))
            middles.append(slice(max(0, first + (k - 1) // 2), last - k // 2))
        is_whole = cut.beyond != "unknown" and np.greater_equal(frame, shape).all()
        self.seen[() if is_whole else tuple(middles)] = True
        self._grid = tuple(next_fast_len(len(each)) for each in self._sources)
        repeats = np.prod([np.bincount(each)[1:].max() for each in self._sources])
        coverage = float(np.max(np.sum(np.abs(masks) ** 2, axis=0)))
        self.norm_bound = float(coverage * kernel.support.sum() * repeats) ** 0.5

    def _scene_spectra(self, u: np.ndarray) -> np.ndarray:
        scenes = np.pad(self.masks * self.image.project(u), [(0, 0), (1, 0), (1, 0)])
        return fft2(scenes[:, self._sources[0][:, None], self._sources[1]], self._grid)

    def _frame_spectra(self, y: np.ndarray) -> np.ndarray:
        frames = np.zeros((len(y), *self._grid), y.dtype)
        frames[:, *self._window] = ifft2(y, norm="ortho")
        return fft2(frames, overwrite_x=True)

    def forward(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        frames = ifft2(self._scene_spectra(u) * fft2(self.kernel.project(v), self._grid))
        return fft2(frames[:, *self._window], norm="ortho")

    def adjoint_u(self, y: np.ndarray, v: np.ndarray) -> np.ndarray:
        scenes = ifft2(self._frame_spectra(y) * fft2(self.kernel.project(v), self._grid).conj())
        for axis, sources in enumerate(self._sources, start=1):
            lines = np.moveaxis(scenes, axis, 0)
            folded = np.zeros((self.masks.shape[axis] + 1, *lines.shape[1:]), lines.dtype)
            for line, source in zip(lines, sources, strict=False):
                folded[source] += line
            scenes = np.moveaxis(folded[1:], 0, axis)
        return self.image.project(np.sum(self.masks.conj() * scenes, axis=0))

    def adjoint_v(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        rows, columns = self.shapes[1]
        spectrum = np.sum(self._frame_spectra(y) * self._scene_spectra(u).conj(), axis=0)
        return self.kernel.project(ifft2(spectrum)[:rows, :columns])
