"""Stages that several instruments share."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import scipy.fft

from phaselift_cli.optics.detector import total
from phaselift_cli.optics.parameters import Parameter, Values, without_mean
from phaselift_cli.optics.staged import Stage


def phasor(phase: np.ndarray) -> np.ndarray:
    """exp(i phase), in the phase's precision. NumPy vectorises this form, and not its exp."""
    result = np.empty(phase.shape, np.result_type(phase, np.complex64))
    result.real, result.imag = np.cos(phase), np.sin(phase)
    return result


class Spectrum(Stage):
    """The unitary inverse FFT. Before the transform, it makes a mask a transfer function, taken
    at the negated frequencies."""

    def forward(self, given: np.ndarray, values: Values) -> np.ndarray:
        return scipy.fft.ifft2(given, norm="ortho")

    def adjoint(self, gradient: np.ndarray, values: Values) -> np.ndarray:
        return scipy.fft.fft2(gradient, norm="ortho")


class Gains(Stage):
    """On the masks: each frame's brightness, with a mean of one."""

    def __init__(self, frames: int) -> None:
        gains = Parameter(np.ones(frames), 0.01, (0.02, 50), by_frame=True, gauge=without_mean)
        self.parameters = {"gains": gains}

    def forward(self, given: np.ndarray, values: Values) -> np.ndarray:
        return given * np.sqrt(values["gains"]).astype(given.real.dtype)[:, None, None]

    def adjoint(self, gradient: np.ndarray, values: Values) -> np.ndarray:
        return self.forward(gradient, values)

    def slope(
        self, name: str, gradient: np.ndarray, given: np.ndarray, made: np.ndarray, values: Values
    ) -> np.ndarray:
        products = [np.vdot(*pair).real for pair in zip(gradient, made, strict=True)]
        return np.array(products) / (2 * values[name])


class Phases(Stage):
    """On the masks: exp(i Σ coefficient · shape), for each frame.

    A term is a parameter of shape (frames, count), which starts at zero, and its `count` shapes.
    One that all frames share has the shape (1, count).
    """

    def __init__(self, terms: Mapping[str, tuple[Parameter, np.ndarray]]) -> None:
        self.parameters = {name: parameter for name, (parameter, _) in terms.items()}
        self._shapes = {name: each.reshape(len(each), -1) for name, (_, each) in terms.items()}

    def _factors(self, like: np.ndarray, values: Values) -> np.ndarray:
        parts = (values[name].astype(each.dtype) @ each for name, each in self._shapes.items())
        return phasor(reduce(np.add, parts)).reshape(-1, *like.shape[1:])

    def forward(self, given: np.ndarray, values: Values) -> np.ndarray:
        return given * self._factors(given, values)

    def adjoint(self, gradient: np.ndarray, values: Values) -> np.ndarray:
        return gradient * self._factors(gradient, values).conj()

    def slope(
        self, name: str, gradient: np.ndarray, given: np.ndarray, made: np.ndarray, values: Values
    ) -> np.ndarray:
        by_phase = gradient.imag * made.real - gradient.real * made.imag
        by_frame = by_phase.reshape(len(made), -1) @ self._shapes[name].T
        return by_frame if self.parameters[name].by_frame else by_frame.sum(axis=0, keepdims=True)


class Blur(Stage):
    """On the detector: a periodic Gaussian blur. Its parameter is the variance in camera pixels²,
    which unlike the width has a slope at zero. The pattern may be `finer` than the camera."""

    def __init__(self, shape: tuple[int, ...], finer: int = 1) -> None:
        self.parameters = {"blur": Parameter(np.zeros(()), 0.02, (0, 4.0**2))}
        squares = np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2
        self._exponent = -2 * (np.pi * finer) ** 2 * squares

    def _filtered(self, frames: np.ndarray, transfer: np.ndarray) -> np.ndarray:
        spectra = scipy.fft.rfft2(frames)
        spectra *= transfer.astype(frames.dtype)
        return scipy.fft.irfft2(spectra, frames.shape[1:], overwrite_x=True)

    def forward(self, given: np.ndarray, values: Values) -> np.ndarray:
        return self._filtered(given, np.exp(values["blur"] * self._exponent))

    def adjoint(self, gradient: np.ndarray, values: Values) -> np.ndarray:
        return self.forward(gradient, values)

    def slope(
        self, name: str, gradient: np.ndarray, given: np.ndarray, made: np.ndarray, values: Values
    ) -> np.ndarray:
        return np.array(total(gradient * self._filtered(made, self._exponent)))


class Sampling(Stage):
    """On the detector: every so many pixels of a finer pattern."""

    def __init__(self, every: int) -> None:
        self._every = every

    def forward(self, given: np.ndarray, values: Values) -> np.ndarray:
        return given[:, :: self._every, :: self._every]

    def adjoint(self, gradient: np.ndarray, values: Values) -> np.ndarray:
        frames, rows, columns = gradient.shape
        fine = np.zeros((frames, rows * self._every, columns * self._every), gradient.dtype)
        self.forward(fine, values)[:] = gradient
        return fine

    def is_neutral(self, values: Values) -> bool:
        return self._every == 1


class Background(Stage):
    """On the detector: stray light that is the same in all frames, as a sum of given shapes."""

    is_offset = True

    def __init__(self, shapes: np.ndarray, step: float = 1e-3) -> None:
        self._shapes = shapes
        self.parameters = {"background": Parameter(np.zeros(len(shapes)), step, in_counts=True)}

    def forward(self, given: np.ndarray, values: Values) -> np.ndarray:
        return given + np.tensordot(values["background"], self._shapes, 1).astype(given.dtype)

    def adjoint(self, gradient: np.ndarray, values: Values) -> np.ndarray:
        return gradient

    def slope(
        self, name: str, gradient: np.ndarray, given: np.ndarray, made: np.ndarray, values: Values
    ) -> np.ndarray:
        return np.tensordot(self._shapes, gradient.sum(axis=0, dtype=np.float64), 2)
