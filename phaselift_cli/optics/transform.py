"""Optics whose detector sees the field itself, and the masked, zero-padded Fourier transform.

`PlainTransform` defines each operation; `TiledTransform` does the same in C.
"""

from abc import abstractmethod
from collections.abc import Collection, Iterator
from functools import reduce

import numpy as np
import scipy.fft

from phaselift_cli.core.factors import gram
from phaselift_cli.optics.ascent import Ascent
from phaselift_cli.optics.base import Optics
from phaselift_cli.optics.detector import (
    Fit,
    Loss,
    Reflection,
    Role,
    Slopes,
    compare,
    misfits,
    modulus_ratio,
    squared_modulus,
)

MASKS = "masks"  # as a free parameter of a transform, it asks for each frame's mask gradient


class FieldOptics(Optics):
    """g = |T u|², worked through in parts of equal length. A subclass gives T on each part."""

    parts = 1

    @property
    def plain(self) -> "FieldOptics":
        return self

    @abstractmethod
    def _out(self, part: int, image: np.ndarray) -> np.ndarray:
        """The flat field."""

    @abstractmethod
    def _home(self, part: int, field: np.ndarray) -> np.ndarray:
        """The adjoint of `_out`. It may overwrite the field."""

    def _slices(self) -> Iterator[tuple[int, slice]]:
        length = self.size // self.parts
        return ((part, slice(part * length, (part + 1) * length)) for part in range(self.parts))

    def _blank(self, *modes: int) -> np.ndarray:
        return np.zeros((*modes, *self.image_shape), self.complex_type)

    def _fields(self, part: int, modes: np.ndarray) -> np.ndarray:
        return np.stack([self._out(part, mode) for mode in modes])

    def forward(self, image: np.ndarray, field: np.ndarray) -> None:
        """Stores T image in `field`."""
        self.passes += 1
        for part, at in self._slices():
            field[at] = self._out(part, image)

    def intensity(self, image: np.ndarray, weight: float, out: np.ndarray, add: bool) -> None:
        self.passes += 1
        for part, at in self._slices():
            out[at] = weight * squared_modulus(self._out(part, image)) + (out[at] if add else 0)

    def energies(self, modes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        self.passes += len(modes)
        result = np.zeros((len(modes),) * 2, complex)
        for part, at in self._slices():
            fields = self._fields(part, modes)
            result += gram(fields, weights[at] * fields)
        return result

    def ascend(
        self, modes: np.ndarray, values: np.ndarray, step: Ascent
    ) -> tuple[np.ndarray, np.ndarray]:
        """Takes the step to Σ values |T modes|². Gives `normal` of each mode under the new dual
        variable, and the step's sums."""
        self.passes += 2 * len(modes)
        products, sums = self._blank(len(modes)), np.zeros(4)
        for part, at in self._slices():
            fields = self._fields(part, modes)
            sums += step.take(values.astype(self.real_type) @ squared_modulus(fields), at.start)
            for product, field in zip(products, fields, strict=True):
                product += self._home(part, step.dual[at] * field)
        return products, sums

    def normal(self, image: np.ndarray, weights: np.ndarray) -> np.ndarray:
        self.passes += 2
        result = self._blank()
        for part, at in self._slices():
            result += self._home(part, weights[at] * self._out(part, image))
        return result

    def fit(
        self,
        image: np.ndarray,
        data: np.ndarray,
        roles: np.ndarray,
        loss: Loss,
        free: Collection[str] = (),
    ) -> Fit:
        if free:
            return super().fit(image, data, roles, loss, free)
        modes = image.reshape(-1, *self.image_shape)
        self.passes += 2 * len(modes)
        gradients, sums = self._blank(len(modes)), np.zeros(4)
        for part, at in self._slices():
            fields = [self._out(part, mode) for mode in modes]
            fitted = reduce(np.add, map(squared_modulus, fields))
            slope, more = compare(fitted, data[at], roles[at], loss)
            sums += more
            for gradient, field in zip(gradients, fields, strict=True):
                gradient += self._home(part, slope * field)
        return Fit.of(gradients.reshape(image.shape), sums, {})

    def reflect(
        self, image: np.ndarray, kept: np.ndarray, data: np.ndarray, roles: np.ndarray, beta: float
    ) -> Reflection:
        """The detector's half of a RAAR step.

        With z = kept + β T image and P the projection on the measured moduli, this sets
        kept = β z + (1 − 2β) P z and returns T* (2 P z − z).
        """
        self.passes += 2
        result, sums = self._blank(), np.zeros(2)
        for part, at in self._slices():
            field, role = self._out(part, image), roles[at]
            z = kept[at] + beta * field
            ratio = np.where(role == Role.FITTED, modulus_ratio(data[at], squared_modulus(z)), 1)
            sums += misfits(squared_modulus(field), data[at], role != Role.UNUSED)
            kept[at] = (beta + (1 - 2 * beta) * ratio) * z
            result += self._home(part, (2 * ratio - 1) * z)
        return Reflection(result, *sums.tolist())


class PlainTransform(FieldOptics):
    """SciPy's FFT, one mask at a time, skipping the columns that are zero or not wanted."""

    def __init__(self, masks: np.ndarray, frame_shape: tuple[int, ...], threads: int = 1) -> None:
        super().__init__(masks.shape[1:], len(masks), frame_shape, masks.real.dtype.type, threads)
        self._masks, self.parts = masks, len(masks)

    @property
    def masks(self) -> np.ndarray:
        return self._masks

    def use_masks(self, masks: np.ndarray) -> None:
        """Others of the same shape and precision."""
        self._masks = masks

    def _spread(self, waves: np.ndarray) -> np.ndarray:
        for axis, length in enumerate(self.frame_shape, -2):
            waves = scipy.fft.fft(waves, length, axis, overwrite_x=True, workers=self.threads)
        return waves.ravel()

    def _gathered(self, field: np.ndarray) -> np.ndarray:
        rows, columns = self.image_shape
        options = {"norm": "forward", "overwrite_x": True, "workers": self.threads}
        half = scipy.fft.ifft(field.reshape(-1, *self.frame_shape), axis=-1, **options)
        return scipy.fft.ifft(half[..., :columns], axis=-2, **options)[:, :rows]

    def _out(self, part: int, image: np.ndarray) -> np.ndarray:
        return self._spread(self.masks[part] * image.astype(self.complex_type, copy=False))

    def _home(self, part: int, field: np.ndarray) -> np.ndarray:
        return self.masks[part].conj() * self._gathered(field)[0]

    def _all_waves(self, image: np.ndarray, weights: np.ndarray) -> np.ndarray:
        self.passes += 2
        field = self._spread(self.masks * image.astype(self.complex_type, copy=False))
        return self._gathered(weights * field)

    def normal(self, image: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self.size > 2**14:  # below, a call for each mask would cost more than its transform
            return super().normal(image, weights)
        return (self.masks.conj() * self._all_waves(image, weights)).sum(axis=0)

    def pull(
        self, image: np.ndarray, weights: np.ndarray, free: Collection[str]
    ) -> tuple[np.ndarray, Slopes]:
        if not free:
            return self.normal(image, weights), {}
        waves = self._all_waves(image, weights)
        return (self.masks.conj() * waves).sum(axis=0), {MASKS: image.conj() * waves}
