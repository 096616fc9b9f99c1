"""The clear background of a hologram: even light, or a Gaussian beam."""

from collections.abc import Callable

import numpy as np
import scipy.ndimage

from phaselift_cli.core.arrays import squared_modulus

SCATTER = 0.4  # of the background, over the hologram's contrast
BRIGHTER = 0.3  # the odds that a level gains, as a logarithm, for being brighter by the contrast
SAMPLES, CANDIDATES = 4096, 200

Light = Callable[[np.ndarray, np.ndarray], np.ndarray]  # fits a level to weighted amplitudes


def beam(amplitude: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The Gaussian that fits best. Where the weights leave it open, it is even."""
    y, x = np.broadcast_arrays(*np.ix_(*(np.linspace(-1, 1, n) for n in amplitude.shape)))
    terms, logs = np.array([np.ones_like(y), y, x, y * y, y * x, x * x]), np.log(amplitude + 1e-3)
    rows = (terms * weights).reshape(len(terms), -1)
    ridge = np.diag(1e-3 * weights.sum() * (np.arange(len(terms)) > 0) + 1e-12)
    sizes = np.linalg.solve(rows @ terms.reshape(rows.shape).T + ridge, rows @ logs.ravel())
    return np.exp(np.tensordot(sizes, terms, 1))


def even(amplitude: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.full(amplitude.shape, np.average(amplitude, None, weights))


def background_of(
    amplitude: np.ndarray, phase: np.ndarray, level: np.ndarray, contrast: float, fit: Light
) -> tuple[np.ndarray, float]:
    """Its amplitude and its phase: an image's commonest value, or the brighter of two such.
    `level` is the amplitude that was taken for it so far."""
    amplitude, phase = (scipy.ndimage.uniform_filter(each, 3) for each in (amplitude, phase))

    def nearness(apart: np.ndarray) -> np.ndarray:
        return np.exp(-np.minimum(squared_modulus(apart) / (2 * (SCATTER * contrast) ** 2), 50))

    some = (amplitude / level + 1j * phase).ravel()[:: amplitude.size // SAMPLES | 1]
    candidates = some[:: len(some) // CANDIDATES | 1]
    votes = np.log(nearness(candidates[:, None] - some).sum(axis=1))
    mode = candidates[np.argmax(votes + BRIGHTER * candidates.real / contrast)]
    level, offset = level * max(mode.real, 1e-3), float(mode.imag)
    for _ in range(6):
        weights = nearness(amplitude / level - 1 + 1j * (phase - offset))
        level, offset = fit(amplitude, weights), float(np.average(phase, None, weights))
    return level, offset
