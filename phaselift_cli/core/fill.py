"""Gives the pixels that no mask lets through the values that the Sobolev norm prefers."""

import numpy as np

from phaselift_cli.core.pointwise import inner

MAX_STEPS = 300


def undarkened(mu: tuple[float, float, float]) -> tuple[float, float, float]:
    """The weights for filling a polished image: all of μ0 would darken the filled pixels."""
    return mu[0] / 100, mu[1], mu[2]


def sobolev_fill(
    image: np.ndarray, holes: np.ndarray, mu: tuple[float, float, float], accuracy: float
) -> np.ndarray:
    """Minimises u* H u over the pixels in `holes`, by conjugate gradients on them alone."""
    rows, columns = np.nonzero(holes)
    height, width = image.shape
    here = rows * width + columns
    # A neighbour beyond the edge is the pixel itself, so that their difference vanishes.
    across = [here - (columns > 0), here + (columns < width - 1)]
    down = [here - width * (rows > 0), here + width * (rows < height - 1)]

    def apply(flat: np.ndarray) -> np.ndarray:
        sideways, upright = (flat[first] + flat[second] for first, second in (across, down))
        return (mu[0] + 2 * mu[1] + 2 * mu[2]) * flat[here] - mu[1] * sideways - mu[2] * upright

    filled, whole = image.flatten(), np.zeros(image.size, image.dtype)
    filled[here] = 0
    residual = -apply(filled)
    direction, values = residual, np.zeros_like(residual)
    square = inner(residual, residual)
    goal = accuracy**2 * square
    for _ in range(MAX_STEPS):
        if square <= goal:
            break
        whole[here] = direction
        product = apply(whole)
        length = square / inner(direction, product)
        values, residual = values + length * direction, residual - length * product
        old, square = square, inner(residual, residual)
        direction = residual + square / old * direction
    filled[here] = values
    return filled.reshape(image.shape)
