"""What `data.crop` and `data.bin` do to the sampling. Every key describes the frames as stored."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Instrument, Shape
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import DataSource, sides
from phaselift_cli.io.limits import format_shape
from phaselift_cli.io.readers.stacks import Stack

View = Literal["scan pattern", "coded pattern", "near field", "point", "picture"]


def view_of(instrument: Instrument, setup: Setup) -> View:
    """What the frames show. A pattern is in the far field, and surrounds its zero frequency."""
    if setup.propagation == "near":
        return "near field"
    if "positions" in instrument.entries or instrument.name == "cdi":
        return "scan pattern"
    if "masks" in instrument.entries:
        return "coded pattern"
    return "point" if instrument.name == "pupil" else "picture"


@dataclass(frozen=True)
class Reduction:
    stored: Shape  # of a frame
    cropped: Shape
    bin: int
    view: View
    is_transposed: bool

    @classmethod
    def of(cls, frames: Stack, source: DataSource, view: View) -> "Reduction | None":
        stored, step = frames.shape[1:], source.bin
        if source.crop is None and step == 1:
            return None
        cropped = sides(source.crop) if source.crop else tuple(n - n % step for n in stored)
        if np.greater(cropped, stored).any() or min(cropped) < 2 * step:
            raise InputError(
                f"{frames.name}: data.crop and data.bin must leave at least 2×2 pixels, "
                f"within frames of shape {format_shape(stored)}"
            )
        return cls(stored, cropped, step, view, source.transpose is True)

    @property
    def shape(self) -> Shape:
        """Of a frame that is cropped and binned."""
        return tuple(length // self.bin for length in self.cropped)

    @property
    def growth(self) -> np.ndarray:
        """Of the height and the width of the image's pixel, if no mask sets them."""
        if self.view != "scan pattern":
            return np.full(2, float(self.bin))
        return np.divide(self.stored, self.cropped)[:: -1 if self.is_transposed else 1]

    def optics(self, setup: Setup, has_masks: bool) -> Setup:
        sizes = {"detector_pixel": setup.detector_pixel, "detector_angle": setup.detector_angle}
        changed = {key: size and size * self.bin for key, size in sizes.items()}
        if setup.pixel and not has_masks:
            height, width = self.growth.tolist()
            changed["pixel"] = setup.pixel * height
            if height != width:
                changed["detector_aspect"] = (setup.detector_aspect or 1) * height / width
        return setup.model_copy(update=changed)

    def probe(self, given: Stack) -> Stack:
        """A guess for the stored frames is resampled. Any other is taken to fit the new ones."""
        order = np.s_[:: -1 if self.is_transposed else 1]
        stored, cropped, shape = self.stored[order], self.cropped[order], self.shape[order]
        if given.shape[1:] != stored:
            return given

        def fetch() -> np.ndarray:
            if self.view == "scan pattern":
                return _middle(_resampled(given.read(), cropped), shape)
            return _resampled(_middle(given.read(), cropped), shape)

        return Stack(given.name, (given.shape[0], *shape), fetch)


def _middle(stack: np.ndarray, shape: Shape) -> np.ndarray:
    top, left = np.array(stack.shape[1:]) // 2 - np.array(shape) // 2
    return stack[:, top : top + shape[0], left : left + shape[1]]


def _resampled(stack: np.ndarray, shape: Shape) -> np.ndarray:
    """The same field on a coarser grid."""
    spectrum = np.fft.fftshift(np.fft.fft2(stack, norm="ortho"), (1, 2))
    return np.fft.ifft2(np.fft.ifftshift(_middle(spectrum, shape), (1, 2)), norm="ortho")
