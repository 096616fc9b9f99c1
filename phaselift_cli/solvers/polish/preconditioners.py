"""The image and an instrument's free parameters as one point of a descent."""

from collections.abc import Callable, Mapping

import numpy as np

from phaselift_cli.core.spaces import Space
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.models.preconditioners import Mapped, Preconditioner

FAINT = 0.01  # a mode with less than this share of the light takes no longer steps


class ModesPreconditioner(Preconditioner):
    """The loss curves along a mode in proportion to that mode's share of the light."""

    def __init__(self, space: Space, anchor: np.ndarray) -> None:
        self._space, rows = space, np.stack([*map(space.coordinates, anchor)])
        light = np.linalg.norm(rows, axis=1) ** 2
        self._scales = ((light / light.sum() + FAINT) ** -0.5)[:, None]
        self.origin = np.ravel(rows / self._scales)

    def forward(self, coordinates: np.ndarray) -> Mapped:
        def backward(gradient: np.ndarray) -> np.ndarray:
            return np.ravel(np.stack([*map(self._space.backward, gradient)]) * self._scales)

        rows = coordinates.reshape(len(self._scales), -1) * self._scales
        return np.stack([*map(self._space.signal, rows)]), backward


class JointPreconditioner:
    """Real and complex blocks lie end to end as real numbers. The image alone stays as it is."""

    def __init__(self, parts: Mapping[str, Preconditioner], real_type: type) -> None:
        self._parts, self._real = parts, np.dtype(real_type)
        self._places: dict[str, tuple[slice, np.dtype]] = {}
        end = 0
        for name, part in parts.items():
            is_complex = np.iscomplexobj(part.origin)
            start, end = end, end + part.origin.size * (1 + is_complex)
            kind = np.result_type(real_type, np.complex64) if is_complex else self._real
            self._places[name] = slice(start, end), kind

    def take_origin(self) -> np.ndarray:
        """The parts give theirs up, which spares an image's memory."""
        return self._joined({name: vars(part).pop("origin") for name, part in self._parts.items()})

    def _joined(self, parts: Params) -> np.ndarray:
        if len(parts) == 1:
            return parts[IMAGE]
        typed = (np.ascontiguousarray(parts[n], kind) for n, (_, kind) in self._places.items())
        return np.concatenate([each.view(self._real) for each in typed])

    def forward(self, point: np.ndarray) -> tuple[Params, Callable[[Params], np.ndarray]]:
        mapped = {
            name: self._parts[name].forward(
                point if len(self._parts) == 1 else point[at].view(kind)
            )
            for name, (at, kind) in self._places.items()
        }

        def backward(gradients: Params) -> np.ndarray:
            return self._joined({name: back(gradients[name]) for name, (_, back) in mapped.items()})

        return {name: value for name, (value, _) in mapped.items()}, backward
