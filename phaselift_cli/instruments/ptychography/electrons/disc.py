"""The bright-field disc in the mean frame of a focused beam."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from phaselift_cli.core.circular import circular_centre

EDGE = 1.5  # pixels to each side of the rim that its blur reaches, at least
LEAST_RADIUS = 2.0  # pixels
ROUND = 0.8  # of the circle's area is bright, and of all that is bright lies in it


class Disc(NamedTuple):
    row: float
    column: float
    radius: float

    def offsets(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Of the rows and the columns from its centre, also round the frame's edges."""
        rows, columns = (
            (np.arange(length) - at + length / 2) % length - length / 2
            for length, at in zip(shape, self, strict=False)
        )
        return rows[:, None], columns

    def distances(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.hypot(*self.offsets(shape))

    def cover(self, shape: tuple[int, ...]) -> np.ndarray:
        """The share of each pixel that lies within it."""
        return np.clip(self.radius + 0.5 - self.distances(shape), 0, 1)


def _disc_of(cover: np.ndarray) -> Disc:
    row, column = (circular_centre(cover) % cover.shape).tolist()
    return Disc(row, column, float(np.sqrt(max(cover.sum(), 0) / np.pi)))


def find_disc(mean: np.ndarray) -> Disc | None:
    """By its area, which no blur changes. The rim's pixels count by where they lie between the
    levels just inside and just outside, as a thick specimen scatters much light past it."""
    smooth = scipy.ndimage.median_filter(mean, 3, mode="wrap")
    if not (light := smooth - smooth.min()).any():
        return None
    is_bright = light > 0.5 * np.sum(light**3) / np.sum(light**2)
    disc = _disc_of(is_bright.astype(float))
    if not LEAST_RADIUS <= disc.radius < min(mean.shape) / 2 - 2 * EDGE:
        return None
    if np.sum(disc.cover(mean.shape) * is_bright) < ROUND * is_bright.sum():
        return None
    edge = max(EDGE, 0.05 * disc.radius)
    for _ in range(3):
        beyond = disc.distances(mean.shape) - disc.radius
        rings = (np.abs(beyond - side * (edge + 0.5)) <= 0.7 for side in (-1, 1))
        inner, outer = (float(np.median(mean[ring])) if ring.any() else np.nan for ring in rings)
        if not inner > outer:
            break
        disc = _disc_of(
            np.where(np.abs(beyond) < edge, (mean - outer) / (inner - outer), beyond < 0)
        )
    return disc
