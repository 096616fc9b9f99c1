"""The coordinates in which a descent moves the spectrum, the pupil and the angles."""

import numpy as np
import scipy.fft
import scipy.ndimage

from phaselift_cli.core.arrays import phasor, squared_modulus
from phaselift_cli.models.coverage import gathered
from phaselift_cli.models.preconditioners import Mapped, Preconditioner
from phaselift_cli.models.windows import SLACK

DIRECT_PIXELS = 10  # of the spectrum, which hold the light that is not scattered


def _whitened(terms: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Flat sums of the terms that are orthonormal under these weights."""
    flat = terms.reshape(len(terms), -1)
    sizes, vectors = np.linalg.eigh((flat * curvature.ravel()) @ flat.T)
    kept = sizes > 1e-9 * sizes[-1]
    return (vectors[:, kept] / np.sqrt(sizes[kept])).T @ flat


def light_on_pupil(power: np.ndarray, corners: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
    """The sum of the spectrum's power over all windows."""
    total = np.zeros(window)
    for row, column in corners.astype(int):
        total += power[row:, column:][: window[0], : window[1]]
    return total


class SpectrumPreconditioner(Preconditioner):
    """anchor + scale · pixels, with its image times exp(i slow phase).

    A slow phase only deflects light within the pupil, and shows as far as some crosses the rim.
    It would be the last thing to converge if it had no coordinates of its own.
    """

    def __init__(
        self,
        anchor: np.ndarray,
        curvature: np.ndarray,
        disc: np.ndarray,
        corners: np.ndarray,
        slowest: float,
    ) -> None:
        """A phase whose curvature is less than `slowest` of a pixel's is not hurried further."""
        real_type, power = anchor.real.dtype, squared_modulus(anchor)
        self._anchor, self._scale = anchor, (curvature**-0.5).astype(real_type)
        light = light_on_pupil(power, corners, disc.shape)
        # The light in the pupil after a deflection: of what was in it before, and of all.
        *sources, pupil = (scipy.fft.rfft2(a, anchor.shape) for a in (light * disc, light, disc))
        inside, entering = (scipy.fft.irfft2(s.conj() * pupil, anchor.shape) for s in sources)
        crossing = (inside[0, 0] + entering - 2 * inside) / inside[0, 0]
        crossing = (crossing + np.roll(crossing[::-1, ::-1], 1, (0, 1))) / 2
        waves = np.hypot(*np.meshgrid(*map(scipy.fft.fftfreq, anchor.shape), indexing="ij"))
        is_slow = waves * min(anchor.shape) < 0.25 * (disc.sum() / np.pi) ** 0.5
        level = np.sum(curvature * power) / anchor.size
        gains = np.sqrt(np.maximum(1 / (np.abs(crossing) + slowest) - 1, 0) / level) * is_slow
        gains[0, 0] = 0
        self._slow = np.nonzero(gains)
        self._gains = gains[self._slow].astype(real_type)
        self.origin = np.zeros(anchor.size + len(self._gains), anchor.dtype)

    def forward(self, coordinates: np.ndarray) -> Mapped:
        pixels, slow = np.split(coordinates, [self._anchor.size])
        waves = np.zeros_like(self._anchor)
        waves[self._slow] = self._gains * slow
        turn = phasor(_forward(waves).real)
        field = turn * _forward(self._anchor + self._scale * pixels.reshape(waves.shape))

        def backward(gradient: np.ndarray) -> np.ndarray:
            by_field = _forward(gradient)
            by_waves = _back((by_field * field.conj()).imag)[self._slow]
            by_pixels = _back(by_field * turn.conj())
            return np.concatenate([self._scale * by_pixels, self._gains * by_waves], axis=None)

        return _back(field), backward


def _forward(array: np.ndarray) -> np.ndarray:
    return scipy.fft.fft2(array, norm="ortho")


def _back(array: np.ndarray) -> np.ndarray:
    return scipy.fft.ifft2(array, norm="ortho")


class PupilPreconditioner(Preconditioner):
    """(anchor + scale · pixels) · exp(i smooth phase). Pixel by pixel, an aberration of a few
    radians would take hundreds of steps."""

    def __init__(
        self,
        anchor: np.ndarray,
        power: np.ndarray,
        corners: np.ndarray,
        terms: np.ndarray,
        is_free: np.ndarray,
    ) -> None:
        """`power` is the light that a frame gets from each pixel of the spectrum."""
        real_type, window = anchor.real.dtype, anchor.shape[1:]
        # The phase of the LED's own light shows only against the light that is scattered.
        ceiling = np.partition(power, -DIRECT_PIXELS, axis=None)[-DIRECT_PIXELS]
        scattered = light_on_pupil(np.minimum(power, ceiling), corners, window)
        self._phases = _whitened(terms, 0.5 * scattered * squared_modulus(anchor[0])).astype(
            real_type
        )
        light = scipy.ndimage.maximum_filter(light_on_pupil(power, corners, window), 3)
        self._scale = (is_free * (light + np.median(light[terms[0] != 0])) ** -0.5).astype(
            real_type
        )
        self._anchor, self.origin = anchor, np.zeros(anchor.size + len(self._phases), anchor.dtype)

    def forward(self, coordinates: np.ndarray) -> Mapped:
        pixels, smooth = np.split(coordinates, [self._anchor.size])
        turn = phasor(smooth.real @ self._phases).reshape(self._anchor.shape)
        pupil = (self._anchor + self._scale * pixels.reshape(self._anchor.shape)) * turn

        def backward(gradient: np.ndarray) -> np.ndarray:
            by_phase = self._phases @ (gradient * pupil.conj()).imag.ravel()
            return np.concatenate([self._scale * gradient * turn.conj(), by_phase], axis=None)

        return pupil, backward


class AnglesPreconditioner(Preconditioner):
    """anchor + a motion of the whole array of LEDs + scale · each LED's own."""

    def __init__(
        self, anchor: np.ndarray, power: np.ndarray, corners: np.ndarray, pupil: np.ndarray
    ) -> None:
        edges = map(squared_modulus, np.gradient(pupil[0]))
        curvature = np.abs(np.transpose([gathered(power, each, corners) for each in edges])) * 0.5
        places = [*(anchor - anchor.mean(axis=0)).T, np.ones(len(anchor))]
        motions = np.array([np.outer(each, axis) for each in places for axis in np.eye(2)])
        self._anchor, self._corners = anchor, corners
        self._motions = _whitened(motions, curvature)
        # An LED in the pupil's middle can move without a trace, and must not leap.
        light = gathered(power, squared_modulus(pupil[0]), corners)[:, None]
        self._scale = (curvature + np.median(curvature) + 0.01 * np.abs(light)) ** -0.5
        self.origin = np.zeros(anchor.size + len(self._motions))

    def forward(self, coordinates: np.ndarray) -> Mapped:
        own, common = np.split(coordinates, [self._anchor.size])
        change = (self._scale.ravel() * own + common @ self._motions).reshape(-1, 2)
        value = np.clip(self._anchor + change, self._corners - SLACK, self._corners + SLACK)

        def backward(gradient: np.ndarray) -> np.ndarray:
            gradient = np.where(np.abs(value - self._corners) < SLACK, gradient, 0)
            return np.concatenate(
                [self._scale * gradient, self._motions @ gradient.ravel()], axis=None
            )

        return value, backward
