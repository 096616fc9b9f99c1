"""`prior.phase`: the specimen shifts the phase one way only, from a flat background."""

import numpy as np

from phaselift_cli.problems.intensity import Prior

BACKGROUND = 0.3  # of the field lies below the level at which the prior begins
FLAT = 0.2  # radians; well above this, a phase is the specimen's, and is let go


def one_sided(
    anchor: np.ndarray, phase: np.ndarray, inside: tuple[slice, ...], sign: int, weight: float
) -> Prior:
    """Quadratic on the wrong side of the background, and Cauchy's on the right one. `phase` is the
    anchor's, unwrapped; one descent moves it by less than half a turn."""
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
