"""The map T of a model whose frames are just |T u|², for the solvers that hold its fields.

`PlainFields` defines each operation; `TiledTransform` does the same in C.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.arrays import Put, squared_modulus, to_host
from phaselift_cli.core.factors import gram
from phaselift_cli.core.layout import Layout
from phaselift_cli.engines.ascent import Ascent
from phaselift_cli.models.base import FieldModel
from phaselift_cli.models.detector import Role, misfits, modulus_ratio


@dataclass
class Passes:
    """Forward and adjoint transforms of one image so far, by an engine and all derived from it."""

    count: int = 0


class Reflection(NamedTuple):
    image: np.ndarray
    squared_misfit: float
    amplitude_misfit: float


class FieldOperator(ABC):
    """Fields are flat, in the order of the engine's frames."""

    @abstractmethod
    def forward(self, image: np.ndarray, field: np.ndarray) -> None:
        """Stores T image in `field`."""

    @abstractmethod
    def energies(self, modes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The matrix of ⟨T one mode, weights · T another⟩."""

    @abstractmethod
    def ascend(
        self, modes: np.ndarray, values: np.ndarray, step: Ascent
    ) -> tuple[np.ndarray, np.ndarray]:
        """Takes the step to Σ values |T modes|². Gives T* (y · T mode) for each mode under the new
        dual variable y, and the step's sums."""

    @abstractmethod
    def reflect(
        self, image: np.ndarray, kept: np.ndarray, data: np.ndarray, roles: np.ndarray, beta: float
    ) -> Reflection:
        """The detector's half of a RAAR step.

        With z = kept + β T image and P the projection on the measured moduli, this sets
        kept = β z + (1 − 2β) P z and returns T* (2 P z − z).
        """


class PlainFields(FieldOperator):
    def __init__(self, model: FieldModel, passes: Passes) -> None:
        self._model, self._passes = model, passes

    def _field(self, part: int, image: np.ndarray) -> np.ndarray:
        return self._model.field(part, image)

    def _adjoint(self, part: int, field: np.ndarray) -> np.ndarray:
        return self._model.field_adjoint(part, field)

    def _parts(self, modes: np.ndarray, passes: int) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Each part's number, its place, and the modes' fields there."""
        model = self._model
        self._passes.count += passes * len(modes)
        modes = modes.astype(model.complex_type, copy=False)
        for part in range(model.parts):
            fields = np.stack([self._field(part, mode) for mode in modes])
            yield part, slice(part * fields.shape[1], (part + 1) * fields.shape[1]), fields

    def forward(self, image: np.ndarray, field: np.ndarray) -> None:
        for _, at, fields in self._parts(image[None], 1):
            field[at] = fields[0]

    def energies(self, modes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.sum([gram(each, weights[at] * each) for _, at, each in self._parts(modes, 1)], 0)

    def ascend(
        self, modes: np.ndarray, values: np.ndarray, step: Ascent
    ) -> tuple[np.ndarray, np.ndarray]:
        model = self._model
        products, sums = np.zeros(modes.shape, model.complex_type), np.zeros(4)
        for part, at, fields in self._parts(modes, 2):
            sums += step.take(values.astype(model.real_type) @ squared_modulus(fields), at.start)
            for product, field in zip(products, fields, strict=True):
                product += self._adjoint(part, step.dual[at] * field)
        return products, sums

    def reflect(
        self, image: np.ndarray, kept: np.ndarray, data: np.ndarray, roles: np.ndarray, beta: float
    ) -> Reflection:
        result, sums = np.zeros(image.shape, self._model.complex_type), np.zeros(2)
        for part, at, (field,) in self._parts(image[None], 2):
            z, role = kept[at] + beta * field, roles[at]
            ratio = np.where(role == Role.FITTED, modulus_ratio(data[at], squared_modulus(z)), 1)
            sums += misfits(squared_modulus(field), data[at], role != Role.UNUSED)
            kept[at] = (beta + (1 - 2 * beta) * ratio) * z
            result += self._adjoint(part, (2 * ratio - 1) * z)
        return Reflection(result, *sums.tolist())


class DeviceFields(PlainFields):
    """The transforms run on a device. The solver holds the fields on the host, in `layout`."""

    def __init__(self, model: FieldModel, passes: Passes, put: Put, layout: Layout) -> None:
        super().__init__(model, passes)
        self._put, self._layout = put, layout

    def _field(self, part: int, image: np.ndarray) -> np.ndarray:
        field = to_host(super()._field(part, self._put(image)))
        return self._layout.pack_frame(field.reshape(self._model.frame_shape))

    def _adjoint(self, part: int, field: np.ndarray) -> np.ndarray:
        field = self._layout.unpack_frame(field.astype(self._model.complex_type, copy=False))
        return to_host(super()._adjoint(part, self._put(field)))
