"""The image and an instrument's free parameters as one point of a descent."""

from collections.abc import Mapping

import numpy as np

from phaselift_cli.core.spaces import Space
from phaselift_cli.optics.parameters import Chart, Values

IMAGE = "image"
FAINT = 0.01  # a mode with less than this share of the light takes no longer steps


class ModesChart(Chart):
    """The loss curves along a mode in proportion to that mode's share of the light."""

    def __init__(self, space: Space, anchor: np.ndarray) -> None:
        self._space = space
        light = np.array([np.linalg.norm(space.coordinates(mode)) ** 2 for mode in anchor])
        self._scales = ((light / light.sum() + FAINT) ** -0.5)[:, None]

    def coordinates(self, anchor: np.ndarray) -> np.ndarray:
        return np.ravel(np.stack([*map(self._space.coordinates, anchor)]) / self._scales)

    def value(self, coordinates: np.ndarray) -> np.ndarray:
        rows = coordinates.reshape(len(self._scales), -1) * self._scales
        return np.stack([*map(self._space.signal, rows)])

    def pull(self, gradient: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.ravel(np.stack([*map(self._space.pull, gradient)]) * self._scales)


class JointChart:
    """Real and complex blocks lie end to end as real numbers. The image alone stays as it is."""

    def __init__(self, charts: Mapping[str, Chart], real_type: type) -> None:
        self._charts, self._real = charts, np.dtype(real_type)
        self._blocks: dict[str, tuple[slice, np.dtype]] = {}

    def coordinates(self, anchors: Values) -> np.ndarray:
        """Also learns the blocks' sizes, which `values` needs if there are several."""
        parts = {name: chart.coordinates(anchors[name]) for name, chart in self._charts.items()}
        end = 0
        for name, part in parts.items():
            kind = (
                np.result_type(self._real, np.complex64) if part.dtype.kind == "c" else self._real
            )
            start, end = end, end + part.size * kind.itemsize // self._real.itemsize
            self._blocks[name] = slice(start, end), kind
        return self._joined(parts)

    def _joined(self, parts: Values) -> np.ndarray:
        if len(parts) == 1:
            return parts[IMAGE]
        typed = (np.ascontiguousarray(parts[n], kind) for n, (_, kind) in self._blocks.items())
        return np.concatenate([each.view(self._real) for each in typed])

    def value(self, name: str, point: np.ndarray) -> np.ndarray:
        if len(self._charts) > 1:
            where, kind = self._blocks[name]
            point = point[where].view(kind)
        return self._charts[name].value(point)

    def values(self, point: np.ndarray) -> dict[str, np.ndarray]:
        return {name: self.value(name, point) for name in self._charts}

    def pull(self, gradients: Values, values: Values) -> np.ndarray:
        pairs = self._charts.items()
        return self._joined({name: c.pull(gradients[name], values[name]) for name, c in pairs})
