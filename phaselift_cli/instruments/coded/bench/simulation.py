"""What a camera on a faulty bench would see.

This shares no numerics with the solver's model: the grid is finer, the transforms are sums
written out as matrices, and splines place the camera's pixels.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from phaselift_cli.models.bench.geometry import Geometry
from phaselift_cli.models.bench.modulator import Commands

CELLS = 7  # across a mask pixel; the solver has 4 at most
SAMPLES = 6  # across a speckle
MARGIN = 12  # samples around the camera, for the filters' ends


@dataclass(frozen=True)
class Faults:
    """How the bench departs from what its owner states. `setup.FAULTS` explains each."""

    scale: float = 1.0
    rotation: float = 0.0
    offset: float = 0.0
    defocus: float = 0.0
    stroke: float = 1.0
    curve: float = 0.0
    crosstalk: float = 0.0
    zero_order: float = 0.0
    gains: float = 0.0
    background: float = 0.0
    blur: float = 0.0


def pixel_means(field: np.ndarray) -> np.ndarray:
    return field.reshape(len(field) // CELLS, CELLS, -1, CELLS).mean(axis=(1, 3))


def bench_frames(
    field: np.ndarray,
    commands: Commands,
    geometry: Geometry,
    faults: Faults,
    rng: np.random.Generator,
) -> np.ndarray:
    """Frames without noise, of a `field` with CELLS samples across each mask pixel."""
    places = [(np.arange(n * CELLS) + 0.5) / CELLS - n / 2 for n in geometry.mask_shape]
    radii = np.add.outer(*(x**2 for x in places)) / (max(geometry.mask_shape) / 2) ** 2
    field = field * np.exp(1j * faults.defocus * radii).astype(np.complex64)
    camera = _Camera(geometry, faults, rng)
    propagate = _Lens if geometry.pitch is None else _Gap
    path = propagate(geometry, faults.scale, places, camera.axes)
    frames = np.empty((len(commands.strengths), *geometry.shape))
    for index, strength in enumerate(commands.strengths):
        light = path.forward(field * _mask(commands, index, faults))
        frames[index] = strength**2 * camera.collect(light.real**2 + light.imag**2)
    drift = rng.standard_normal(len(frames))
    frames *= np.exp(faults.gains * (drift - drift.mean()))[:, None, None]
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in geometry.shape), indexing="ij")
    halo = np.exp(-((y - 0.2) ** 2 + (x + 0.3) ** 2) / 4)
    return frames + faults.background * frames.mean() / halo.mean() * halo


def with_hot_pixels(frames: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """The same pixels in each frame read 3 to 50 times the mean too much."""
    is_hot = rng.random(frames.shape[1:]) < share
    excess = is_hot * rng.uniform(3, 50, is_hot.shape) * frames.mean()
    return frames + excess.astype(frames.dtype)


def _mask(commands: Commands, index: int, faults: Faults) -> np.ndarray:
    def blurred(pixels: np.ndarray) -> np.ndarray:
        cells = pixels.astype(np.float32).repeat(CELLS, 0).repeat(CELLS, 1)
        return scipy.ndimage.gaussian_filter(cells, faults.crosstalk * CELLS)

    mask = 1 if commands.amplitudes is None else blurred(commands.amplitudes[index])
    if commands.phases is not None:
        share = commands.phases[index] / (2 * np.pi)
        phases = faults.stroke * commands.phases[index] + 4 * faults.curve * share * (1 - share)
        mask = mask * np.exp(1j * blurred(phases))
    return np.asarray(mask + faults.zero_order**0.5)


def _waves(frequencies: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(frequencies, places)).astype(np.complex64)


def _spectrum_of_cells(frequencies: np.ndarray, places: np.ndarray) -> np.ndarray:
    envelope = np.sinc(frequencies / CELLS) / CELLS
    return _waves(frequencies, places) * envelope[:, None].astype(np.float32)


class _Lens:
    def __init__(
        self, geometry: Geometry, scale: float, places: list[np.ndarray], axes: list[np.ndarray]
    ) -> None:
        self._down, self._across = (
            _spectrum_of_cells(axis / (period * scale), x)
            for axis, period, x in zip(axes, geometry.period, places, strict=True)
        )

    def forward(self, wave: np.ndarray) -> np.ndarray:
        return self._down @ wave @ self._across.T


class _Gap:
    """The angular spectrum, up to half as far again as the steepest ray to the camera."""

    def __init__(
        self, geometry: Geometry, scale: float, places: list[np.ndarray], axes: list[np.ndarray]
    ) -> None:
        assert geometry.pitch is not None
        distance, ends = geometry.fresnel_scale * scale, [axis / geometry.pitch for axis in axes]
        apart = max(np.abs(each).max() for each in ends) + max(geometry.mask_shape) / 2
        top = min(1.5 * (apart + 3 * distance**0.5) / distance, CELLS / 2)
        period = 1.2 * (apart + top * distance)
        frequencies = np.arange(-int(top * period), int(top * period) + 1) / period
        self._in = [_spectrum_of_cells(frequencies, x) for x in places]
        self._out = [_waves(-x, frequencies) / np.float32(period) for x in ends]
        squares = np.add.outer(frequencies**2, frequencies**2)
        cosines = np.sqrt(1 - geometry.sine**2 * squares + 0j)
        self._transfer = np.exp(-2j * np.pi * distance * squares / (1 + cosines)).astype(
            np.complex64
        )

    def forward(self, wave: np.ndarray) -> np.ndarray:
        spectrum = self._in[0] @ wave @ self._in[1].T * self._transfer
        return self._out[0] @ spectrum @ self._out[1].T


class _Camera:
    """`axes` are where it needs the intensity, in its pixels from the optical axis."""

    def __init__(self, geometry: Geometry, faults: Faults, rng: np.random.Generator) -> None:
        heading, turn = rng.uniform(0, 2 * np.pi), np.radians(faults.rotation)
        centre = geometry.centre + faults.offset * np.array([np.cos(heading), np.sin(heading)])
        y, x = np.indices(geometry.shape) - centre[:, None, None]
        pixels = [np.cos(turn) * y + np.sin(turn) * x, np.cos(turn) * x - np.sin(turn) * y]
        step = geometry.finest_fringe / SAMPLES
        self._width, self._blur = 1 / step, faults.blur / step
        margin = (MARGIN + self._width + 4 * self._blur) * step
        self.axes = [np.arange(each.min() - margin, each.max() + margin, step) for each in pixels]
        self._at = [(each - axis[0]) / step for each, axis in zip(pixels, self.axes, strict=True)]

    def collect(self, intensity: np.ndarray) -> np.ndarray:
        shape = [scipy.fft.next_fast_len(n, real=True) for n in intensity.shape]
        down, across = (
            np.float32(np.sinc(k * self._width) * np.exp(-2 * (np.pi * k * self._blur) ** 2))
            for k in (scipy.fft.fftfreq(shape[0]), scipy.fft.rfftfreq(shape[1]))
        )
        averaged = scipy.fft.irfft2(
            scipy.fft.rfft2(intensity, shape) * np.outer(down, across), shape
        )
        return np.maximum(scipy.ndimage.map_coordinates(averaged, self._at), 0)
