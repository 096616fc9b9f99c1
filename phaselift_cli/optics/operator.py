"""A user's linear map as optics."""

import math
from collections.abc import Callable

import numpy as np

from phaselift_cli.optics.transform import FieldOptics

Map = Callable[[np.ndarray], np.ndarray]


class OperatorOptics(FieldOptics):
    """T is `forward` over `unit`. The solver sees any unknown as one image, and any data as a
    stack of frames."""

    def __init__(
        self,
        forward: Map,
        adjoint: Map,
        shape: tuple[int, ...],
        data_shape: tuple[int, ...],
        real_type: type,
    ) -> None:
        stack = (1, 1, *data_shape)
        image_shape = (math.prod(shape[:-1]), shape[-1])
        super().__init__(image_shape, math.prod(stack[:-2]), stack[-2:], real_type)
        self._forward, self._adjoint = forward, adjoint
        self._shape, self._data_shape, self.unit = shape, data_shape, 1.0

    def _out(self, part: int, image: np.ndarray) -> np.ndarray:
        field = self._forward(image.astype(self.complex_type, copy=False).reshape(self._shape))
        return (np.ravel(field) / self.unit).astype(self.complex_type, copy=False)

    def _home(self, part: int, field: np.ndarray) -> np.ndarray:
        image = self._adjoint(field.astype(self.complex_type, copy=False).reshape(self._data_shape))
        return np.reshape(image, self.image_shape) / self.unit
