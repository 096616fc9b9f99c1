"""A user's linear map as a model."""

import math
from collections.abc import Callable

import numpy as np

from phaselift_cli.core.arrays import Array, Put, squared_modulus, to_host
from phaselift_cli.models.base import IMAGE, Backward, FieldModel, FramePass, Names, Params

Map = Callable[[np.ndarray], np.ndarray]


class OperatorModel(FieldModel):
    """T is `forward` over `unit`. The solver sees any unknown as one image, and any data as a
    stack of frames."""

    parts = 1

    def __init__(
        self,
        forward: Map,
        adjoint: Map,
        shape: tuple[int, ...],
        data_shape: tuple[int, ...],
        real_type: type,
        unit: float = 1.0,
    ) -> None:
        stack = (1, 1, *data_shape)
        self.count, self.frame_shape, self.blocks = math.prod(stack[:-2]), stack[-2:], {}
        self.image_shape, self.real_type = (math.prod(shape[:-1]), shape[-1]), real_type
        self._forward, self._adjoint = forward, adjoint
        self._shape, self._data_shape, self._unit = shape, data_shape, unit

    def field(self, part: int, image: np.ndarray) -> np.ndarray:
        field = self._forward(image.reshape(self._shape))
        return (np.ravel(field) / self._unit).astype(self.complex_type, copy=False)

    def field_adjoint(self, part: int, field: np.ndarray) -> np.ndarray:
        image = self._adjoint(field.astype(self.complex_type, copy=False).reshape(self._data_shape))
        return (np.reshape(image, self.image_shape) / self._unit).astype(self.complex_type)

    def at(self, p: Params, free: Names, put: Put) -> FramePass:
        return _Pass(self, p[IMAGE], put)


class _Pass(FramePass):
    """The user's map takes all frames at once, and runs on the host."""

    def __init__(self, model: OperatorModel, image: np.ndarray, put: Put) -> None:
        super().__init__(model, ())
        self._model, self._put = model, put
        self._field = model.field(0, image).reshape(model.count, *model.frame_shape)
        self._weights = np.zeros(self._field.shape, model.real_type)

    def forward(self, frames: slice) -> tuple[Array, Backward]:
        return self._put(squared_modulus(self._field[frames])), lambda weights: {IMAGE: weights}

    def add(self, frames: slice, found: dict[str, Array]) -> None:
        self._weights[frames] = to_host(found[IMAGE])

    def gradients(self) -> dict[str, Array]:
        return {IMAGE: self._model.field_adjoint(0, self._weights * self._field)}
