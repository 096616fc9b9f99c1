"""A model gives the light of each frame, Σ_modes D |T image|² with T and D linear.

It knows no data and holds no estimate. Gains and background are the detector's.
A gradient c is such that a change d adds 2 Re⟨c, d⟩, for real values too.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from phaselift_cli.core.arrays import Array, Put, to_host

IMAGE = "image"
Params = dict[str, np.ndarray]  # a value: neither the dict nor an array is changed in place
Names = Collection[str]
Gauge = Callable[[np.ndarray], np.ndarray]
Gradients = dict[str, Array]
Backward = Callable[[Array], Gradients]


@dataclass(frozen=True, eq=False)
class Block:
    """Something that may be unknown about an instrument."""

    start: np.ndarray  # real or complex, of any shape
    step: float  # a change that the data just notice; it measures the curvature
    bounds: tuple[float | np.ndarray, float | np.ndarray] | None = None  # of a real value
    by_frame: bool = False  # the first axis counts the frames, and an entry acts on its own alone
    gauge: Gauge | None = None  # an orthogonal projection that removes what the image can mimic
    in_counts: bool = False  # it scales as the data do
    flawless: float | None = None  # the value of an ideal instrument, if it is not `start`


def without(*directions: np.ndarray) -> Gauge:
    """The gauge that removes these directions along the first axis."""
    matrix = np.array(directions, float).T
    inverse = np.linalg.pinv(matrix)
    return lambda change: change - matrix @ (inverse @ change)


def without_mean(change: np.ndarray) -> np.ndarray:
    return change - change.mean(axis=0)


class Model(ABC):
    blocks: Mapping[str, Block]  # the parameters besides the image
    count: int  # of the frames
    frame_shape: tuple[int, ...]
    image_shape: tuple[int, ...]
    real_type: Any
    background_shapes: np.ndarray | None = None  # that it is a sum of; else each pixel is free

    @property
    def complex_type(self) -> Any:
        return np.result_type(self.real_type, np.complex64).type

    @property
    def start(self) -> Params:
        return {name: block.start for name, block in self.blocks.items()}

    def floor(self, p: Params) -> float:
        """The least intensity, where interpolation or a fitted offset could go below zero."""
        return 0.0

    @abstractmethod
    def at(self, p: Params, free: Names, put: Put) -> "FramePass":
        """For an image of one mode."""


class FramePass(ABC):
    """One pass over the frames. What they share is worked out once, when it is made."""

    def __init__(self, model: Model, free: Names) -> None:
        self._blocks, self.free = model.blocks, free
        self.sums: Gradients = {}

    @abstractmethod
    def forward(self, frames: slice) -> tuple[Array, Backward]:
        """The light of a batch, and the map from weights to the gradients of Σ weights · light.
        Batches run on several threads, so neither may change anything."""

    def add(self, frames: slice, found: Gradients) -> None:
        """Takes what `backward` gave, in the frames' order, so that threads change no bit."""
        for name, gradient in found.items():
            if name in self._blocks and self._blocks[name].by_frame:
                empty = np.zeros(self._blocks[name].start.shape)
                self.sums.setdefault(name, empty)[frames] = to_host(gradient)
            else:
                self.sums[name] = self.sums[name] + gradient if name in self.sums else gradient

    def gradients(self) -> Gradients:
        """By the image and the free parameters, once all frames have been added."""
        return self.sums


class FieldModel(Model):
    """Without parameters, its light is |T image|², and the paper's solvers may hold T's fields."""

    parts: int  # of equal size, in which the frames are worked through
    is_plain = True  # whether it has none

    @abstractmethod
    def field(self, part: int, image: np.ndarray) -> np.ndarray:
        """Flat."""

    @abstractmethod
    def field_adjoint(self, part: int, field: np.ndarray) -> np.ndarray:
        """It may overwrite the field."""
