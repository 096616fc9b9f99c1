"""The masked, zero-padded Fourier transform F, fused with pointwise work on the detector.

Detector arrays are flat, in an order that the transform chooses: its `layout` converts.
`PlainTransform` defines each operation; `TiledTransform` does the same in C.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.fft

from phaselift_cli.core.layout import Layout
from phaselift_cli.core.pointwise import Pointwise


class Role(IntEnum):
    """What a fit does with a detector pixel."""

    UNUSED = 0
    FITTED = 1
    HELD_OUT = 2


class LossKind(IntEnum):
    AMPLITUDE = 0  # (√p − √g)²
    GAUSSIAN = 1  # (p − g)² / 2
    POISSON = 2  # the Kullback-Leibler divergence of g + shift from p + shift


@dataclass(frozen=True)
class Loss:
    kind: LossKind = LossKind.AMPLITUDE
    shift: float = 0.0


class Fit(NamedTuple):
    gradient: np.ndarray  # of `loss`, with respect to the conjugate image
    loss: float
    held_out_loss: float
    squared_misfit: float  # Σ (p − g)² over all pixels in use


class Reflection(NamedTuple):
    image: np.ndarray
    squared_misfit: float


def squared_modulus(field: np.ndarray) -> np.ndarray:
    return field.real**2 + field.imag**2


def _modulus_ratio(measured: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(measured, 0) / (fitted + 1e-20))


def _loss_and_slope(loss: Loss, p: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if loss.kind == LossKind.AMPLITUDE:
        slope = 1 - _modulus_ratio(g, p)
        return (p + 1e-20) * slope**2, slope
    if loss.kind == LossKind.GAUSSIAN:
        return (p - g) ** 2 / 2, p - g
    excess, mean = np.maximum(g, -loss.shift).astype(np.float64) - p, p + loss.shift
    ratio = np.maximum(excess / mean, 1e-12 - 1)
    return (mean + excess) * np.log1p(ratio) - excess, (-ratio).astype(p.dtype)


def _total(values: np.ndarray, where: np.ndarray | bool = True) -> float:
    return float(np.sum(values * where, dtype=np.float64))


class PlainTransform:
    """SciPy's FFT, one mask at a time, skipping the columns that are zero or not wanted."""

    def __init__(self, masks: np.ndarray, frame_shape: tuple[int, int], threads: int = 1) -> None:
        self.masks = masks
        self.frames = len(masks)
        self.image_shape: tuple[int, int] = masks.shape[1:]
        self.frame_shape = frame_shape
        self.threads = threads
        self.real_type: type = masks.real.dtype.type
        self.complex_type: type = np.result_type(masks, np.complex64).type
        self.layout = Layout.row_major(frame_shape)
        self.size = self.frames * frame_shape[0] * frame_shape[1]
        self.pointwise = Pointwise()
        self.passes = 0

    def _parts(self) -> Iterator[tuple[np.ndarray, slice]]:
        length = self.size // self.frames
        for index, mask in enumerate(self.masks):
            yield mask, slice(index * length, (index + 1) * length)

    def _out(self, mask: np.ndarray, image: np.ndarray) -> np.ndarray:
        field = mask * image.astype(self.complex_type, copy=False)
        for axis, length in enumerate(self.frame_shape, -2):
            field = scipy.fft.fft(field, length, axis, overwrite_x=True, workers=self.threads)
        return field.ravel()

    def _home(self, mask: np.ndarray, field: np.ndarray) -> np.ndarray:
        rows, columns = self.image_shape
        options = {"norm": "forward", "overwrite_x": True, "workers": self.threads}
        field = field.reshape(*mask.shape[:-2], *self.frame_shape)
        half = scipy.fft.ifft(field, axis=-1, **options)[..., :columns]
        return mask.conj() * scipy.fft.ifft(half, axis=-2, **options)[..., :rows, :]

    def _blank(self) -> np.ndarray:
        return np.zeros(self.image_shape, self.complex_type)

    def forward(
        self, image: np.ndarray, field: np.ndarray | None, weights: np.ndarray | None = None
    ) -> float:
        """Stores F image in `field`, if given. Returns Σ weights |F image|², if given."""
        self.passes += 1
        energy = 0.0
        for mask, part in self._parts():
            values = self._out(mask, image)
            if field is not None:
                field[part] = values
            if weights is not None:
                energy += _total(weights[part] * squared_modulus(values))
        return energy

    def intensity(self, image: np.ndarray, weight: float, out: np.ndarray, add: bool) -> None:
        """Stores weight |F image|² in `out`, or adds it."""
        self.passes += 1
        for mask, part in self._parts():
            out[part] = weight * squared_modulus(self._out(mask, image)) + (out[part] if add else 0)

    def back(self, field: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """F* (weights field)."""
        self.passes += 1
        result = self._blank()
        for mask, part in self._parts():
            result += self._home(mask, weights[part] * field[part])
        return result

    def normal(self, image: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """F* (weights F image)."""
        self.passes += 2
        if self.size <= 2**14:  # a call for each mask would cost more than its transform
            return self._home(self.masks, weights * self._out(self.masks, image)).sum(axis=0)
        result = self._blank()
        for mask, part in self._parts():
            result += self._home(mask, weights[part] * self._out(mask, image))
        return result

    def fit(self, image: np.ndarray, data: np.ndarray, roles: np.ndarray, loss: Loss) -> Fit:
        """The loss of |F image|² against the data, and its gradient."""
        self.passes += 2
        gradient, sums = self._blank(), np.zeros(3)
        for mask, part in self._parts():
            field, role = self._out(mask, image), roles[part]
            fitted = squared_modulus(field)
            losses, slope = _loss_and_slope(loss, fitted, data[part])
            sums += (
                _total(losses, role == Role.FITTED),
                _total(losses, role == Role.HELD_OUT),
                _total((fitted - data[part]) ** 2, role != Role.UNUSED),
            )
            gradient += self._home(mask, slope * (role == Role.FITTED) * field)
        return Fit(gradient, *sums.tolist())

    def reflect(
        self, image: np.ndarray, kept: np.ndarray, data: np.ndarray, roles: np.ndarray, beta: float
    ) -> Reflection:
        """The detector's half of a RAAR step.

        With z = kept + β F image and P the projection on the measured moduli, this sets
        kept = β z + (1 − 2β) P z and returns F* (2 P z − z).
        """
        self.passes += 2
        result, misfit = self._blank(), 0.0
        for mask, part in self._parts():
            field, role = self._out(mask, image), roles[part]
            z = kept[part] + beta * field
            ratio = np.where(role == Role.FITTED, _modulus_ratio(data[part], squared_modulus(z)), 1)
            misfit += _total((squared_modulus(field) - data[part]) ** 2, role != Role.UNUSED)
            kept[part] = (beta + (1 - 2 * beta) * ratio) * z
            result += self._home(mask, (2 * ratio - 1) * z)
        return Reflection(result, misfit)
