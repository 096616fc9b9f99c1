"""How a specimen is parted into slices. Lengths along the beam are wavelength · length / pixel²."""

import math
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.models.preconditioners import Mapped, Preconditioner
from phaselift_cli.models.slices import SLICES, SPACING, THIN

# Evenly spaced slices scatter in step at √(2 / spacing) cycles a pixel, as the layers of a crystal
# would. This keeps that ring off the detector.
THICKEST_SLICE = 6.0
MOST_SLICES = 32  # unless the user asks for more
SLICE_COPIES = 16  # that a descent holds, besides two for each step that L-BFGS recalls


class Depth(NamedTuple):
    """Each slice lies in the middle of its layer, and the probe at the entrance face."""

    slices: int = 1
    thickness: float = 0.0

    @classmethod
    def of(cls, p: Params) -> "Depth":
        count = len(p.get(SLICES, ())) or 1
        return cls(count, count * float(p.get(SPACING, 0)))

    @classmethod
    def parted(cls, thickness: float, thickest: float, count: int | str = "auto") -> "Depth":
        if isinstance(count, str):
            count = int(np.clip(math.ceil(thickness / thickest), 1, MOST_SLICES))
        return cls(count if thickness else 1, thickness)

    def around(self, image: np.ndarray) -> Params:
        """The parameters of slices that share this image evenly."""
        slices = np.broadcast_to(image.dtype.type(1), (self.slices, *image.shape))
        return {
            IMAGE: image,
            SLICES: slices if self.slices > 1 else THIN[SLICES],
            SPACING: np.array(self.thickness / self.slices),
        }


def levelled(slices: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """With all but the entrance slice transmitting one on average, as rPIE's steps assume."""
    levels = np.sqrt(squared_modulus(slices).mean(axis=(1, 2), where=lit, keepdims=True))
    levels[0] = 1 / levels[1:].prod()
    return slices / levels


class SlicesPreconditioner(Preconditioner):
    """anchor · (1 + scale · coordinates). It moves the specimen along the depth, and the model
    keeps the product of the slices."""

    def __init__(self, anchor: np.ndarray, curvature: np.ndarray) -> None:
        """`curvature` is that by the logarithm of one slice. Neighbours do much the same."""
        self._anchor, self.origin = anchor, np.zeros(anchor.size, anchor.dtype)
        self._scale = ((len(anchor) / 2 * curvature) ** -0.5).astype(anchor.real.dtype)

    def forward(self, coordinates: np.ndarray) -> Mapped:
        def backward(gradient: np.ndarray) -> np.ndarray:
            for each, anchor in zip(gradient, self._anchor, strict=True):  # a copy would be large
                each *= anchor.conj() * self._scale
            return gradient.ravel()

        return (self._scale * coordinates.reshape(self._anchor.shape) + 1) * self._anchor, backward
