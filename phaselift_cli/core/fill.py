"""Gives the pixels that no mask lets through the values that the Sobolev norm prefers."""

import numpy as np

MAX_STEPS = 300


def undarkened(mu: tuple[float, float, float]) -> tuple[float, float, float]:
    """The weights for filling a polished image: all of μ0 would darken the filled pixels."""
    return mu[0] / 100, mu[1], mu[2]


def sobolev_fill(
    image: np.ndarray, holes: np.ndarray, mu: tuple[float, float, float], accuracy: float
) -> np.ndarray:
    """Minimises u* H u over the pixels in `holes`, by conjugate gradients on them alone."""
    from scipy.sparse.linalg import LinearOperator, cg  # slow to load, and often not needed

    height, width = image.shape
    rows, columns = np.divmod(here := np.flatnonzero(holes), width)
    # A neighbour beyond the edge is the pixel itself, so that their difference vanishes.
    across = [here - (columns > 0), here + (columns < width - 1)]
    down = [here - width * (rows > 0), here + width * (rows < height - 1)]

    def apply(flat: np.ndarray) -> np.ndarray:
        sideways, upright = (flat[first] + flat[second] for first, second in (across, down))
        return (mu[0] + 2 * mu[1] + 2 * mu[2]) * flat[here] - mu[1] * sideways - mu[2] * upright

    def among_holes(values: np.ndarray) -> np.ndarray:
        whole[here] = values
        return apply(whole)

    filled = image.flatten()
    filled[here] = 0
    # In single precision, the squares of faint values would vanish, and `cg` divides by them.
    whole = np.zeros(image.size, np.result_type(image, float))
    operator = LinearOperator((len(here), len(here)), among_holes, dtype=whole.dtype)
    pull = -apply(filled).astype(whole.dtype)
    filled[here] = cg(operator, pull, rtol=accuracy, maxiter=MAX_STEPS)[0]
    return filled.reshape(image.shape)
