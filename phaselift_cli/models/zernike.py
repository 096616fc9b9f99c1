"""Zernike polynomials in Noll's order and of unit root mean square, with x along a row."""

import math

import numpy as np
from scipy.special import eval_jacobi

TERMS = 37  # through the third spherical aberration


def orders(index: int) -> tuple[int, int]:
    """The radial order and the azimuthal one, which is negative for a sine."""
    radial = (math.isqrt(8 * index - 7) - 1) // 2
    place = index - radial * (radial + 1) // 2
    azimuthal = 2 * (place // 2) if radial % 2 == 0 else 2 * ((place - 1) // 2) + 1
    return radial, -azimuthal if index % 2 else azimuthal


def zernike(index: int, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """On the unit disc."""
    radial, azimuthal = orders(index)
    turns, squares, angle = abs(azimuthal), x**2 + y**2, np.arctan2(y, x)
    profile = squares ** (turns / 2) * eval_jacobi((radial - turns) // 2, 0, turns, 2 * squares - 1)
    around = np.sin(turns * angle) if azimuthal < 0 else np.cos(turns * angle)
    return math.sqrt((radial + 1) * (2 if turns else 1)) * profile * around


def coefficients(pupil: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Of the pupil's phase, from index 1. Steps between neighbours need no unwrapping, and lead
    so near that the rest of the phase does not wrap."""
    y, x = np.broadcast_arrays(y, x)
    pupil = pupil * (x**2 + y**2 <= 1)
    is_open = pupil != 0
    count = max(min(TERMS, int(np.count_nonzero(pupil)) // 4), 4)
    numbers, values = np.cumsum(is_open).reshape(pupil.shape) - 1, pupil[is_open]
    terms = np.stack([zernike(index, y[is_open], x[is_open]) for index in range(1, count + 1)], -1)
    # Dim pixels are noisy; bright ones must not outweigh the rest, or the terms would mix.
    weights = np.minimum(np.abs(values) / (np.median(np.abs(values)) or 1), 1)
    pairs = (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])
    ahead, behind = np.hstack(
        [np.array([numbers[a], numbers[b]])[:, is_open[a] & is_open[b]] for a, b in pairs]
    )
    both, steps = weights[ahead] * weights[behind], np.angle(values[ahead] * values[behind].conj())
    found = np.linalg.lstsq((terms[ahead] - terms[behind]) * both[:, None], steps * both)[0]
    inverse = np.linalg.pinv(terms * weights[:, None])
    for _ in range(3):
        found[0] += np.angle(np.vdot(np.exp(1j * (terms @ found)), values))
        found += inverse @ (weights * np.angle(values * np.exp(-1j * (terms @ found))))
    return found
