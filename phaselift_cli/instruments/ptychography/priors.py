"""What is known of a scan's parameters beforehand.

A fault of the model outweighs any prior that is set against the noise. So those that keep a
parameter physical are a share of the whole `loss`: they let go as the fit becomes exact.
"""

import numpy as np

from phaselift_cli.core.pointwise import inner
from phaselift_cli.instruments.ptychography.probes import outside
from phaselift_cli.models.base import without_mean
from phaselift_cli.problems.intensity import Prior

FAR_SCALE, NEAR_SCALE = 0.1, 0.4  # in the logarithm; a cone beam's magnification is less sure
SUPPORT = 5.0  # the loss that a probe costs if it lies wholly outside its window's circle
STRAY_LIGHT = 0.2  # of the frames' light


def gaussian(expected: np.ndarray | float, weight: float) -> Prior:
    def prior(values: np.ndarray) -> tuple[float, np.ndarray]:
        apart = without_mean(values - expected)
        return weight * float(np.sum(apart**2)), weight * apart

    return prior


def excess(value: np.ndarray | float, tolerance: float) -> np.ndarray:
    """In tolerances, beyond the first. Its square is a prior's share of the loss."""
    return np.sign(value) * np.maximum(np.abs(value) / tolerance - 1, 0)


def with_scale(others: Prior, given: np.ndarray, tolerance: float, loss: float) -> Prior:
    """Adds one on how far the positions are stretched along any axis."""
    inverse = np.linalg.pinv(without_mean(given), 0.05)

    def prior(positions: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = others(positions)
        left, scales, right = np.linalg.svd(inverse @ positions)
        scales = np.where(scales > 1e-3, scales, 1)  # a scan along a line has only one
        far = excess(np.log(scales), tolerance)
        by_map = left * (loss / 2 * far / tolerance / scales) @ right
        return value + loss / 2 * float(far @ far), gradient + inverse.T @ by_map

    return prior


def support(probe: np.ndarray, loss: float) -> Prior:
    """A mode in the window's corners would mimic light that has missed the specimen."""
    weights = (SUPPORT * loss / inner(probe, probe) * outside(probe.shape[1:])).astype(
        probe.real.dtype
    )

    def prior(probe: np.ndarray) -> tuple[float, np.ndarray]:
        return inner(gradient := weights * probe, probe), gradient

    return prior


def stray_light(loss: float) -> Prior:
    """Where no pixel is dark, a background can make up for too much contrast in the image."""

    def prior(background: np.ndarray) -> tuple[float, np.ndarray]:
        far = float(excess(background.mean(), STRAY_LIGHT))
        return loss * far**2, np.full(background.shape, loss * far / STRAY_LIGHT / background.size)

    return prior
