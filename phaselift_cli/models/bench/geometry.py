"""Where the camera's pixels lie in the modulator's pattern, free of units."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

SAMPLES = 2.2  # binning leaves at least so many pixels across the finest fringe
FAR_REACH = 0.75  # in periods from zero frequency; beyond lie only copies, and little light


@dataclass(frozen=True)
class Geometry:
    """Lengths are in the camera's own pixels. A frame of the model has `shape` bins, the first
    of which has its corner pixel at `corner`."""

    mask_shape: tuple[int, ...]
    shape: tuple[int, ...]
    centre: tuple[float, ...]  # where the optical axis meets the camera
    period: tuple[float, ...]  # λz / (mask pixel · camera pixel)
    pitch: float | None = None  # of the mask's pixels, as a near camera sees them
    sine: float = 0.0  # λ / mask pixel; 0 is paraxial
    has_squares: bool = True  # else the pixels of mask and camera are points
    bin: int = 1
    corner: tuple[int, ...] = (0, 0)
    lines: tuple[tuple[float, float], ...] = ((1.0, 1.0),)  # relative wavelengths, and shares

    @classmethod
    def of_points(cls, mask_shape: tuple[int, ...], shape: tuple[int, ...]) -> "Geometry":
        """That of a padded FFT, centred."""
        return cls(mask_shape, shape, tuple(n // 2 for n in shape), shape, has_squares=False)

    @property
    def fresnel_scale(self) -> float:
        """How many mask pixels light of one cycle per pixel moves aside: λz / pixel²."""
        assert self.pitch is not None
        return self.period[0] / self.pitch

    @property
    def speckle(self) -> np.ndarray:
        """The period of the finest strong fringe, along each axis."""
        return np.maximum(np.divide(self.period, self.mask_shape), self.pitch or 0)

    @property
    def finest_fringe(self) -> float:
        """Across a gap, the light of the masks' edges makes weak fringes finer than a speckle."""
        return max(min(np.divide(self.period, self.mask_shape)), (self.pitch or 0) / 3)

    def by_line(self) -> Iterator[tuple[float, float, "Geometry"]]:
        """Each line's relative wavelength, its intensity on the camera, and its geometry."""
        for ratio, share in self.lines:
            period = tuple(ratio * each for each in self.period)
            area = ratio**2 if self.pitch is None else 1.0  # a larger pattern is dimmer
            yield ratio, share / area, replace(self, period=period, sine=ratio * self.sine)

    def compacted(self, largest_bin: int = 64) -> "Geometry":
        """Cropped to where the light goes, and binned as far as loses nothing."""
        reach = (
            FAR_REACH * np.array(self.period) + np.multiply(self.mask_shape, self.pitch or 0) / 2
        )
        low = np.clip(np.floor(self.centre - reach), 0, self.shape).astype(int)
        high = np.clip(np.ceil(self.centre + reach) + 1, 0, self.shape).astype(int)
        size = int(max(1, min(self.speckle.min() // SAMPLES, (high - low).min() // 8, largest_bin)))
        bins, spare = np.divmod(high - low, size)
        corner = low + spare // 2
        return replace(self, shape=tuple(bins.tolist()), bin=size, corner=tuple(corner.tolist()))

    def working_bytes(self, cells: int) -> int:
        """What a pass holds at its peak, with two frames under way."""
        compact = self.compacted()
        across = max(compact.shape) * compact.bin / self.finest_fringe
        samples = (3 * across) ** 2 * (1 if self.pitch is None else 5)
        more = len(self.lines) - 1
        return int(
            (120 + 60 * more) * cells**2 * np.prod(self.mask_shape) + (100 + 40 * more) * samples
        )

    def binned(self, frame: np.ndarray) -> np.ndarray:
        """(row, column, the pixels of that bin)."""
        (top, left), (rows, columns), size = self.corner, self.shape, self.bin
        part = frame[top : top + rows * size, left : left + columns * size]
        return part.reshape(rows, size, columns, size).swapaxes(1, 2).reshape(rows, columns, -1)

    def mapping(self, rotation: float, aspect: float, offset: np.ndarray) -> np.ndarray:
        """From a bin's (row, column, 1) to camera pixels from the axis, along the mask's axes."""
        cos, sin = np.cos(np.radians(rotation)), np.sin(np.radians(rotation))
        first = np.add(self.corner, (self.bin - 1) / 2) - self.centre - offset
        turn = np.array([[aspect**-0.5], [aspect**0.5]]) * [[cos, sin], [-sin, cos]]
        return turn @ np.column_stack([self.bin * np.eye(2), first])
