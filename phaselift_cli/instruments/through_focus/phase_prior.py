"""Priors on the slow phase, which a stack hardly shows."""

import numpy as np
import scipy.ndimage

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.core.pointwise import inner
from phaselift_cli.problems.intensity import Prior
from phaselift_cli.solvers.polish.penalties import NEIGHBOURS

BACKGROUND = 0.3  # of the field lies below the level at which the prior begins
FLAT = 0.2  # radians; well above this, a phase is the specimen's, and is let go


def typical_slope(phase: np.ndarray) -> float:
    """The root mean square, of what is finer than about a third of the field."""
    detail = phase - scipy.ndimage.gaussian_filter(phase, min(phase.shape) / 16, mode="nearest")
    rows, columns = (slice(n // 8, n - n // 8) for n in phase.shape)
    return float(np.mean(np.square(np.gradient(detail))[:, rows, columns])) ** 0.5


def gentle(weight: float) -> Prior:
    """On the phase's squared slopes. A phase without curvature, such as a saddle, leaves an even
    field even. Only the specimen's detail shows it, so under faint detail it would follow noise."""

    def prior(image: np.ndarray) -> tuple[float, np.ndarray]:
        value, force = 0.0, np.zeros(image.shape, image.real.dtype)
        for ahead, behind in NEIGHBOURS:
            slopes = np.angle(image[ahead] * image[behind].conj())
            value += inner(slopes, slopes)
            force[ahead] += slopes
            force[behind] -= slopes
        return weight * value, 1j * weight * image * (force / (squared_modulus(image) + 1e-6))

    return prior


def one_sided(
    anchor: np.ndarray, phase: np.ndarray, inside: tuple[slice, ...], sign: int, weight: float
) -> Prior:
    """`prior.phase`: quadratic on the wrong side of the background, and Cauchy's on the right
    one. `phase` is the anchor's, unwrapped; one descent moves it by less than half a turn."""
    heights, back = sign * phase[inside], anchor[inside].conj()
    heights = (heights - np.quantile(heights, BACKGROUND)).astype(anchor.real.dtype)

    def prior(image: np.ndarray) -> tuple[float, np.ndarray]:
        seen, gradient = image[inside], np.zeros_like(image)
        height = heights + sign * np.angle(seen * back)
        above = (np.maximum(height, 0) / FLAT) ** 2
        value = np.sum(np.minimum(height, 0) ** 2 + FLAT**2 * np.log1p(above), dtype=float)
        force = weight * sign * height / (1 + above)
        gradient[inside] = 1j * force * seen / (np.abs(seen) ** 2 + 1e-12)
        return weight * float(value), gradient

    return prior
