"""From the field behind the modulator to one frame, and back."""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.arrays import Array, beside, namespace, phasor, squared_modulus, total
from phaselift_cli.models.base import Params
from phaselift_cli.models.bench.geometry import Geometry
from phaselift_cli.models.bench.resampling import Resampler, pixel_kernel
from phaselift_cli.models.bench.zoom import Zoom, fast_length

OVERSAMPLING = 2.75  # of the intensity that is resampled; the kernel then errs by 0.3 %
NEAR_BAND = 0.75  # the highest frequency followed to a near camera, in cycles per cell
PLACEMENT = ("scale", "rotation", "aspect", "offset")


class Light(NamedTuple):
    spectrum: Array
    field: Array  # on the grid that the camera reads
    grid: Array  # its intensity


class Path:
    """To a lens's focal plane it is one transform. Across a gap it is the angular spectrum, cut
    off where light would miss the camera (Matsushima and Shimobaba, 2009)."""

    def __init__(self, geometry: Geometry, cells: int, values: Params) -> None:
        """`cells` is the field's samples across a mask pixel. With 0, the pixels of mask and
        camera are points, and the frames are exactly those of a padded FFT. With 1, a lens
        still sees the masks' pixels as points."""
        self._geometry, self._values = geometry, values
        samples = max(cells, 1)
        self._is_near = geometry.pitch is not None
        self.camera: Resampler | None = None
        if cells:
            grid = self._near_grid(NEAR_BAND * cells) if self._is_near else self._far_grid()
            periods, lengths, bands, self._density = grid
            width, blur = geometry.bin * geometry.has_squares, float(values["blur"])
            pairs = zip(bands, self._density, strict=True)
            kernels = [pixel_kernel(band, width * n, n, blur) for band, n in pairs]
            self.camera = Resampler(geometry.shape, self.mapping(values), kernels)
            self.window = self.camera.window
        else:
            periods = lengths = list(geometry.shape)
            self.window = [range(-(n // 2), n - n // 2) for n in periods]
        frequencies = self.window
        if self._is_near:
            frequencies = [
                range(-int(k * n), int(k * n) + 1) for k, n in zip(self._cut, periods, strict=True)
            ]
            self._gap = Zoom(lengths, self.window, frequencies)
        places = [range(n * samples) for n in geometry.mask_shape]
        self._lens = Zoom([n * samples for n in periods], places, frequencies)
        axes = [np.array(each) / n for each, n in zip(frequencies, periods, strict=True)]
        self._squares = np.add.outer(*(np.float32(k**2) for k in axes))
        down, across = (
            (np.sinc(k / cells) if cells > 1 or self._is_near else 1)
            * np.exp(-values["envelope"] * k**2 / 2)
            / samples
            for k in axes
        )
        self._transfer = np.outer(np.float32(down), np.float32(across))
        if self._is_near:
            middles = (np.array(geometry.mask_shape) - 1 / samples) / 2
            shifts = [
                (np.exp(2j * np.pi * k * x) / n).astype(np.complex64)
                for k, x, n in zip(axes, middles, periods, strict=True)
            ]
            cosines = np.sqrt(np.maximum(1 - geometry.sine**2 * self._squares, 0))
            self._delay = -2 * np.pi * geometry.fresnel_scale * self._squares / (1 + cosines)
            self._transfer = self._transfer * (cosines > 0) * np.outer(*shifts)
            self._transfer *= phasor(self._delay * float(values["scale"]))
        self._back = self._transfer.conj()

    def _far_grid(self) -> tuple[list[int], list[int], list[float], np.ndarray]:
        geometry = self._geometry
        # A pixel that is wider than a speckle must still fit under the kernel, so none is finer.
        periods = [fast_length(OVERSAMPLING * max(n, 2)) for n in geometry.mask_shape]
        bands = np.divide(geometry.mask_shape, periods).tolist()
        return periods, periods, bands, np.divide(periods, geometry.period)

    def _near_grid(self, band: float) -> tuple[list[int], list[int], list[float], np.ndarray]:
        """The repeats of the field lie so far apart that none lights the camera."""
        geometry = self._geometry
        assert geometry.pitch is not None
        ends = (
            np.add(geometry.corner, np.outer([0, geometry.bin], geometry.shape)) - geometry.centre
        )
        apart = 1.1 * (
            np.abs(ends).max(axis=0) / geometry.pitch + np.divide(geometry.mask_shape, 2)
        )
        band = min(band, 1.4 * geometry.pitch / geometry.bin)  # a bin must fit under the kernel
        self._cut = np.minimum(
            band, (apart + 3 * geometry.fresnel_scale**0.5) / geometry.fresnel_scale
        )
        periods = [fast_length(n) for n in apart + self._cut * geometry.fresnel_scale]
        finest = np.minimum(np.divide(geometry.mask_shape, geometry.fresnel_scale), self._cut)
        lengths = [fast_length(n) for n in 2.5 * finest * periods]
        bands = (finest * periods / lengths).tolist()
        return periods, lengths, bands, np.divide(lengths, periods) / geometry.pitch

    def mapping(self, values: Params) -> np.ndarray:
        pixels = self._geometry.mapping(
            float(values["rotation"]), float(values["aspect"]), values["offset"]
        )
        return pixels * self._density[:, None] / (1 if self._is_near else values["scale"])

    def forward(self, wave: Array) -> Light:
        spectrum = self._lens.forward(wave)
        spectrum *= beside(wave, self._transfer)
        field = self._gap.adjoint(spectrum) if self._is_near else spectrum
        return Light(spectrum, field, squared_modulus(field))

    def seen(self, light: Light) -> Array:
        return light.grid if self.camera is None else self.camera.forward(light.grid)

    def backward(self, light: Light, weights: Array, free: Collection[str]) -> tuple[Array, Params]:
        """The gradients of Σ weights · frame: by the wave, and by the parameters."""
        gradient = (weights if self.camera is None else self.camera.adjoint(weights)) * light.field
        if self._is_near:
            gradient = self._gap.forward(gradient)
        xp, found = namespace(weights), {}
        if self.camera and not {*PLACEMENT, "blur"}.isdisjoint(free):
            by_mapping, by_blur = self.camera.derivatives(light.grid, weights)
            found = {n: np.tensordot(each, by_mapping) / 2 for n, each in self._movements.items()}
            found["blur"] = np.array(by_blur / 2)
        if "envelope" in free or (self._is_near and "scale" in free):
            overlap = gradient * xp.conj(light.spectrum)
            found["envelope"] = -total(xp.real(overlap) * beside(weights, self._squares)) / 2
            if self._is_near:
                found["scale"] = total(xp.imag(overlap) * beside(weights, self._delay))
        gradient *= beside(weights, self._back)
        return self._lens.adjoint(gradient), found

    @cached_property
    def _movements(self) -> dict[str, np.ndarray]:
        """The derivatives of `mapping`, which is six smooth numbers: differences serve."""
        here, step, movements = self.mapping(self._values), 1e-7, {}
        for name in PLACEMENT:
            value = self._values[name]
            steps = step * np.eye(value.size).reshape(-1, *value.shape)
            moved = [self.mapping({**self._values, name: value + each}) for each in steps]
            movements[name] = ((moved - here) / step).reshape(*value.shape, *here.shape)
        return movements
