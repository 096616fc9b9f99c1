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
    count = max(min(TERMS, int(np.count_nonzero(pupil)) // 4), 4)
    terms = np.stack([zernike(index, y, x) for index in range(1, count + 1)], axis=-1)
    # Dim pixels are noisy; bright ones must not outweigh the rest, or the terms would mix.
    weights = np.minimum(np.abs(pupil) / (np.median(np.abs(pupil[pupil != 0])) or 1), 1)

    def fitted(rows: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(rows * weight[:, None], values * weight)[0]

    pairs = (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])
    found = fitted(
        np.concatenate([(terms[a] - terms[b]).reshape(-1, count) for a, b in pairs]),
        np.concatenate([np.angle(pupil[a] * pupil[b].conj()).ravel() for a, b in pairs]),
        np.concatenate([(weights[a] * weights[b]).ravel() for a, b in pairs]),
    )
    for _ in range(3):
        found[0] += np.angle(np.vdot(np.exp(1j * terms @ found), pupil))
        rest = np.angle(pupil * np.exp(-1j * terms @ found))
        found += fitted(terms.reshape(-1, count), rest.ravel(), weights.ravel())
    return found
