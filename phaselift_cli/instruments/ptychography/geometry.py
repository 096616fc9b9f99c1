"""How a scan lies to the detector. Inside, a position (row, column) is row + i column."""

from typing import NamedTuple

import numpy as np

STAGE_TOLERANCE = 0.01  # of rotation and scale


def as_complex(positions: np.ndarray) -> np.ndarray:
    return positions @ np.array([1, 1j])


def as_pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=-1)


class Geometry(NamedTuple):
    """Row and column swap if `mirrored`. Then the scan turns and scales by `factor`."""

    factor: complex = 1
    mirrored: bool = False

    @classmethod
    def of(cls, rotation: float = 0, scale: float = 1, mirrored: bool = False) -> "Geometry":
        return cls(scale * np.exp(1j * np.radians(rotation)) if rotation else scale, mirrored)

    @property
    def rotation(self) -> float:
        """In degrees, anticlockwise in a picture whose first row is at the top."""
        return float(np.angle(self.factor, deg=True))

    @property
    def scale(self) -> float:
        return float(abs(self.factor))

    def applied(self, positions: np.ndarray) -> np.ndarray:
        return as_pairs(self.factor * as_complex(positions[:, :: -1 if self.mirrored else 1]))

    def times(self, factor: complex) -> "Geometry":
        return Geometry(self.factor * factor, self.mirrored)

    def is_near(self, other: "Geometry", tolerance: float) -> bool:
        return self.mirrored == other.mirrored and abs(self.factor / other.factor - 1) <= tolerance

    def facing(self, other: "Geometry") -> "Geometry":
        """This or its half turn, whichever is nearer to the other."""
        return self.times(-1) if (self.factor / other.factor).real < 0 else self


def geometry_between(given: np.ndarray, found: np.ndarray) -> Geometry:
    """By least squares. A scan along a line is not mirrored."""
    given, target, fits = given - given.mean(axis=0), as_complex(found - found.mean(axis=0)), []
    for mirrored in (False, True):
        source = as_complex(Geometry(1, mirrored).applied(given))
        fits.append(Geometry(np.vdot(source, target) / np.vdot(source, source), mirrored))
    return fits[fits[1].scale > 1.001 * fits[0].scale]


def framed(positions: np.ndarray, window: tuple[int, ...]) -> tuple[np.ndarray, tuple[int, ...]]:
    """The positions in the smallest image that holds their windows, and its shape."""
    positions = positions - np.floor(positions.min(axis=0) + 1e-6)
    return positions, tuple((np.ceil(positions.max(axis=0) - 1e-6).astype(int) + window).tolist())


def reframed(image: np.ndarray, origin: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The part that begins at a whole `origin`. Beyond the image, its edge repeats."""
    spans = zip(origin.astype(int), shape, image.shape[-2:], strict=True)
    rows, columns = (np.clip(first + np.arange(n), 0, old - 1) for first, n, old in spans)
    return image.take(rows, -2).take(columns, -1)
