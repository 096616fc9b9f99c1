"""What is unknown about an instrument, and the coordinates in which a descent moves it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from phaselift_cli.core.spaces import Space

Values = Mapping[str, np.ndarray]
Gauge = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Parameter:
    start: np.ndarray  # real or complex, of any shape
    step: float  # a change that the data just notice; it measures the curvature
    bounds: tuple[float | np.ndarray, float | np.ndarray] | None = None  # of a real value
    by_frame: bool = False  # the first axis counts the frames, and an entry acts on its own alone
    gauge: Gauge | None = None  # an orthogonal projection that removes what the image can mimic
    in_counts: bool = False  # it scales as the data do


def without(*directions: np.ndarray) -> Gauge:
    """The gauge that removes these directions along the first axis."""
    matrix = np.array(directions, float).T
    projection = np.eye(len(matrix)) - matrix @ np.linalg.pinv(matrix)
    return lambda change: np.tensordot(projection, change, 1)


def without_mean(change: np.ndarray) -> np.ndarray:
    return change - change.mean(axis=0)


class Chart(ABC):
    """Flat coordinates for one block of unknowns, in which the loss has a curvature near one."""

    @abstractmethod
    def coordinates(self, anchor: np.ndarray) -> np.ndarray:
        """Those of the value that the chart was made for."""

    @abstractmethod
    def value(self, coordinates: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def pull(self, gradient: np.ndarray, value: np.ndarray) -> np.ndarray:
        """The gradient by the coordinates, from that by the value."""


class SpaceChart(Chart):
    def __init__(self, space: Space) -> None:
        self._space = space

    def coordinates(self, anchor: np.ndarray) -> np.ndarray:
        return self._space.coordinates(anchor)

    def value(self, coordinates: np.ndarray) -> np.ndarray:
        return self._space.signal(coordinates)

    def pull(self, gradient: np.ndarray, value: np.ndarray) -> np.ndarray:
        return self._space.pull(gradient)


class ScaledChart(Chart):
    """anchor + scale · coordinates, within the parameter's gauge and bounds."""

    def __init__(self, parameter: Parameter, anchor: np.ndarray, scale: np.ndarray | float) -> None:
        self._anchor, self._scale, self._bounds = anchor, scale, parameter.bounds
        self._gauge: Gauge = parameter.gauge or (lambda change: change)

    def coordinates(self, anchor: np.ndarray) -> np.ndarray:
        return np.zeros(anchor.size, anchor.dtype)

    def value(self, coordinates: np.ndarray) -> np.ndarray:
        value = self._anchor + self._gauge(self._scale * coordinates.reshape(self._anchor.shape))
        bounded = value if self._bounds is None else np.clip(value, *self._bounds)
        return np.asarray(bounded, self._anchor.dtype)

    def pull(self, gradient: np.ndarray, value: np.ndarray) -> np.ndarray:
        if self._bounds is not None:
            low, high = self._bounds
            is_held = ((value <= low) & (gradient > 0)) | ((value >= high) & (gradient < 0))
            gradient = np.where(is_held, 0, gradient)
        return np.ravel(self._scale * self._gauge(gradient))
