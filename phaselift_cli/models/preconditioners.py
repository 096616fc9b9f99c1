"""Coordinates for one block of unknowns, in which the loss has a curvature near one."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.fft

from phaselift_cli.core.arrays import phasor
from phaselift_cli.core.spaces import Space
from phaselift_cli.models.base import Block

BRIGHTEST = 8.0  # the most that one descent may add to the logarithm of an amplitude
_UNITARY = {"norm": "ortho", "overwrite_x": True}

Mapped = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]


class Preconditioner(ABC):
    origin: np.ndarray  # the flat coordinates of the value that it was made for, its anchor

    @abstractmethod
    def forward(self, coordinates: np.ndarray) -> Mapped:
        """The value, and the map from a gradient by that to one by the coordinates. The map may
        overwrite the gradient."""


class SpacePreconditioner(Preconditioner):
    def __init__(self, space: Space, anchor: np.ndarray) -> None:
        self._space, self.origin = space, space.coordinates(anchor)

    def forward(self, coordinates: np.ndarray) -> Mapped:
        return self._space.signal(coordinates), self._space.backward


class DiagonalPreconditioner(Preconditioner):
    """anchor + scale · coordinates, within the block's gauge and bounds."""

    def __init__(self, block: Block, anchor: np.ndarray, scale: np.ndarray | float) -> None:
        self._anchor, self._scale, self._bounds = anchor, scale, block.bounds
        self._gauge = block.gauge or (lambda change: change)
        self.origin = np.zeros(anchor.size, anchor.dtype)

    def forward(self, coordinates: np.ndarray) -> Mapped:
        value = self._anchor + self._gauge(self._scale * coordinates.reshape(self._anchor.shape))
        value = value if self._bounds is None else np.clip(value, *self._bounds)

        def backward(gradient: np.ndarray) -> np.ndarray:
            if self._bounds is not None:
                low, high = self._bounds
                is_held = ((value <= low) & (gradient > 0)) | ((value >= high) & (gradient < 0))
                gradient = np.where(is_held, 0, gradient)
            return np.ravel(self._scale * self._gauge(gradient))

        return np.asarray(value, self._anchor.dtype), backward


class LogPreconditioner(Preconditioner):
    """anchor · exp(P x), which cannot tie a vortex into a field. The coordinates are a spectrum. At
    each frequency, P is the inverse root of a 2×2 curvature in the amplitude's logarithm and the
    phase."""

    def __init__(self, anchor: np.ndarray, curvature: np.ndarray) -> None:
        """`curvature` is (2, 2, rows, columns), even in the frequency, in the order of an FFT."""
        (a, b), (_, d) = curvature
        root = np.sqrt(a * d - b**2)
        divisor = root * np.sqrt(a + d + 2 * root)
        # On z = x + i y, a symmetric matrix acts as `direct` z + `crossed` conj(z).
        direct, crossed = (a + d) / 2 + root, (d - a) / 2 - 1j * b
        self._direct = (direct / divisor).astype(anchor.real.dtype)
        self._crossed = (crossed / divisor).astype(anchor.dtype)
        self._anchor, self.origin = anchor, np.zeros(anchor.size, anchor.dtype)

    def _filtered(self, spectrum: np.ndarray) -> np.ndarray:
        mirrored = np.roll(spectrum[::-1, ::-1], 1, axis=(0, 1)).conj()
        return self._direct * spectrum + self._crossed * mirrored

    def forward(self, coordinates: np.ndarray) -> Mapped:
        def backward(gradient: np.ndarray) -> np.ndarray:
            return self._filtered(scipy.fft.fft2(gradient * value.conj(), **_UNITARY)).ravel()

        change = scipy.fft.ifft2(
            self._filtered(coordinates.reshape(self._anchor.shape)), **_UNITARY
        )
        value = self._anchor * np.exp(np.minimum(change.real, BRIGHTEST)) * phasor(change.imag)
        return value, backward
