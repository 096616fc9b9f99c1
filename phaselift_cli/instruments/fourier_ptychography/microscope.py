"""The grids of a microscope whose light tilts (Zheng, Horstmeyer and Yang, Nature Photonics 7,
739, 2013).

The scan's optics take a forward transform to the camera. So the spectrum that they scan is the
image's inverse transform, and in it windows and pupil are turned by half a turn.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.lengths import format_length
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.models.windows import SLACK
from phaselift_cli.models.zernike import coefficients, zernike

Shape = tuple[int, ...]

WIDER = 1.15  # how far the true aperture, and the true angles, may pass the stated ones
ALIKE = 0.7  # of the likeness of neighbouring lines
MARGIN = 2.5  # widths of the point spread function, by which light comes from beyond a frame


def is_periodic(frames: np.ndarray) -> bool:
    """Whether opposite edges change with the angle as alike as neighbouring lines do. So it is in
    frames that an FFT has made, and in none that are cut from a scene."""
    seam = beside = 0.0
    for lines in (frames.transpose(1, 0, 2), frames.transpose(2, 0, 1)):
        edges = np.sqrt(np.maximum(lines[np.array([1, 0, -1, -2]) % len(lines)], 0.0))
        for centred, normed in ((2, 2), (1, (1, 2))):
            edges -= edges.mean(axis=centred, keepdims=True)
            edges /= np.linalg.norm(edges, axis=normed, keepdims=True) + 1e-30
        first, across, last = np.sum(edges[1:] * edges[:-1], axis=(1, 2))
        seam, beside = seam + across, beside + (first + last) / 2
    return bool(seam > ALIKE * beside)


def about_middle(array: np.ndarray, shape: Shape) -> np.ndarray:
    """Cropped, or padded with zeros."""
    out = np.zeros(shape, array.dtype)
    common = np.minimum(shape, array.shape)

    def middle(lengths: Shape) -> tuple[slice, ...]:
        firsts = np.array(lengths) // 2 - common // 2
        return tuple(map(slice, firsts, firsts + common))

    out[middle(shape)] = array[middle(array.shape)]
    return out


@dataclass(frozen=True, eq=False)
class Microscope:
    setup: Setup
    frame_shape: Shape
    steepest: float  # of the direction sines
    is_padded: bool = True

    def __post_init__(self) -> None:
        if self.na > self.index:
            raise InputError(f"optics.na, {self.na:g}, needs an optics.index at least as large")
        if 2 * self.na > self.per_cycle:
            widest = format_length(self.setup["wavelength"] / (2 * self.na))
            raise InputError(
                f"the pixels are too coarse for the pupil: at NA {self.na:g} they must be under "
                f"{widest}; optics.pixel is the camera's pixel over the magnification"
            )
        if self.na / self.per_cycle * min(self.frame_shape) < 2:
            raise InputError(
                "the frames are smaller than a few spots of the lens; "
                "check optics.pixel, optics.wavelength and optics.na"
            )

    @property
    def na(self) -> float:
        return self.setup["na"]

    @property
    def index(self) -> float:
        return self.setup.index or 1.0

    @property
    def per_cycle(self) -> float:
        """The direction sine of a wave with one cycle in each pixel of a frame."""
        return self.setup["wavelength"] / self.setup["pixel"]

    @cached_property
    def window(self) -> Shape:
        if not self.is_padded:
            return self.frame_shape
        margin = math.ceil(MARGIN * self.per_cycle / self.na)
        padded = (-(-(n + 2 * min(margin, n // 2)) // 8) for n in self.frame_shape)
        return tuple(8 * scipy.fft.next_fast_len(n, real=True) for n in padded)

    @property
    def per_sine(self) -> np.ndarray:
        """Pixels of the spectrum."""
        return np.array(self.window) / self.per_cycle

    @property
    def factor(self) -> int:
        """The image's pixels along one of a frame's: enough for the synthetic aperture."""
        return max(math.ceil(2 * (self.steepest + self.na) / self.per_cycle), 2)

    @property
    def image_shape(self) -> Shape:
        return tuple(self.factor * length for length in self.frame_shape)

    @cached_property
    def spectrum_shape(self) -> Shape:
        reach = np.ceil((WIDER * self.steepest + self.na / 2) * self.per_sine).astype(int) + SLACK
        return tuple(map(scipy.fft.next_fast_len, (self.window + 2 * reach).tolist()))

    # Angles and windows

    @property
    def _central_corner(self) -> np.ndarray:
        return np.array(self.spectrum_shape) // 2 - np.array(self.window) // 2

    def positions(self, angles: np.ndarray) -> np.ndarray:
        return self._central_corner - angles * self.per_sine

    def angles(self, positions: np.ndarray) -> np.ndarray:
        return (self._central_corner - positions) / self.per_sine

    # The pupil

    @cached_property
    def directions(self) -> np.ndarray:
        """The sines (axis, row, column) of a window's pixels."""
        middle = np.array(self.window)[:, None, None] // 2
        return (middle - np.indices(self.window)) / self.per_sine[:, None, None]

    @cached_property
    def disc(self) -> np.ndarray:
        return np.hypot(*self.directions) <= self.na

    @cached_property
    def support(self) -> np.ndarray:
        """Where a fitted pupil may pass light."""
        return np.hypot(*self.directions) <= WIDER * self.na + 1 / self.per_sine.min()

    def phase_per_metre(self, sines: np.ndarray) -> np.ndarray:
        """Of defocus, less that along the axis."""
        axial = np.sqrt(np.maximum(self.index**2 - sines**2, 0))
        return 2 * np.pi / self.setup["wavelength"] * (axial - self.index)

    def ideal_pupil(self, defocus: float = 0.0) -> np.ndarray:
        """A pixel on the rim passes its share, unless the frames were computed on this grid."""
        sines = np.hypot(*self.directions)
        inside = (self.na - sines) * self.per_sine.mean()
        passed = np.clip(inside + 0.5, 0, 1) if self.is_padded else inside >= 0
        return (passed * np.exp(1j * defocus * self.phase_per_metre(sines)))[None]

    @cached_property
    def aberrations(self) -> np.ndarray:
        """Zernike's terms from defocus to the fourth order."""
        places = self.directions / self.na
        return np.array([zernike(index, *places) for index in range(4, 16)]) * self.support

    def defocus_of(self, pupil: np.ndarray) -> float:
        """In metres."""
        places, sines = self.directions / self.na, np.hypot(*self.directions)[self.disc]
        per_metre = np.polyfit(zernike(4, *places)[self.disc], self.phase_per_metre(sines), 1)[0]
        return float(coefficients(pupil, *places)[3] / per_metre)

    def upright(self, pupil: np.ndarray) -> np.ndarray:
        """With its frequencies rising, and zero in the middle."""
        return np.roll(pupil[..., ::-1, ::-1], 1 - np.array(self.window) % 2, (-2, -1))

    # The image

    @property
    def _margins(self) -> list[tuple[int, int]]:
        spare = np.subtract(self.window, self.frame_shape).tolist()
        return [(self.factor * (each // 2), self.factor * (each - each // 2)) for each in spare]

    def image_of(self, spectrum: np.ndarray) -> np.ndarray:
        fine = about_middle(spectrum, tuple(self.factor * n for n in self.window))
        (top, _), (left, _), (rows, columns) = *self._margins, self.image_shape
        return scipy.fft.fft2(scipy.fft.ifftshift(fine))[top:, left:][:rows, :columns]

    def spectrum_of(self, image: np.ndarray) -> np.ndarray:
        fine = scipy.fft.ifft2(np.pad(image, self._margins, "symmetric"))
        return about_middle(scipy.fft.fftshift(fine), self.spectrum_shape)
