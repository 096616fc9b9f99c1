"""Removes noise of known variance from an image, in the cosine basis of overlapping patches.

Hard thresholds give a pilot, and the pilot gives Wiener gains. Each patch is turned to phase
zero first, so that changes of amplitude and of phase are judged apart.
"""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

PATCH_SIZES = (4, 8)
THRESHOLD = 2.7  # standard deviations; the usual value for this kind of filter
PATCHES_AT_ONCE = 1 << 12


def denoised(image: np.ndarray, variance: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """Pixels that are not `trusted` hold only a first guess, and are filled in."""
    estimates = []
    for size in PATCH_SIZES:
        pilot = image
        for _ in range(1 if trusted.all() else 3):
            pilot = _filtered(np.where(trusted, image, pilot), variance, None, size)
        estimates.append(
            _filtered(np.where(trusted, image, pilot), variance * trusted, pilot, size)
        )
    return sum(estimates[1:], estimates[0]) / len(estimates)


def _filtered(
    image: np.ndarray, variance: np.ndarray, pilot: np.ndarray | None, size: int
) -> np.ndarray:
    stride, margin = size // 4, size - 1
    cosines = scipy.fft.dct(np.eye(size, dtype=variance.dtype), axis=0, norm="ortho")
    basis = np.kron(cosines, cosines)
    padded = [
        np.pad(a, margin, "symmetric") for a in (image, variance, image if pilot is None else pilot)
    ]
    windows = [sliding_window_view(a, (size, size))[::stride, ::stride] for a in padded]
    total, weight = np.zeros_like(padded[0]), np.zeros_like(padded[1])
    rows, columns = windows[0].shape[:2]
    for top in range(0, rows, band := max(1, PATCHES_AT_ONCE // columns)):
        patches, variances, guide = (w[top : top + band].reshape(-1, size * size) for w in windows)
        shrunk, trust = _shrunk(patches, variances @ (basis**2).T, guide, basis, pilot is None)
        trust = trust.reshape(-1, columns)
        shrunk = shrunk.reshape(-1, columns, size, size) * trust[..., None, None]
        for i, j in np.ndindex(size, size):
            place = np.s_[top * stride + i :: stride, j::stride]
            total[place][: len(trust), :columns] += shrunk[:, :, i, j]
            weight[place][: len(trust), :columns] += trust
    inside = np.s_[margin:-margin, margin:-margin]
    return total[inside] / weight[inside]


def _shrunk(
    patches: np.ndarray, variance: np.ndarray, guide: np.ndarray, basis: np.ndarray, hard: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The filtered patches, and for each the inverse of the variance that is left in it."""
    turn = np.sign(guide.sum(axis=1, keepdims=True))
    turn[turn == 0] = 1
    patches, guide = patches * turn.conj(), guide * turn.conj()
    parts = (np.real, np.imag) if np.iscomplexobj(patches) else (np.real,)
    variance = variance / len(parts) + 1e-20
    result, left = np.zeros_like(patches), np.zeros(len(patches), variance.dtype)
    for part in parts:
        coefficients = np.ascontiguousarray(part(patches)) @ basis.T
        if hard:
            gains = (coefficients**2 > THRESHOLD**2 * variance).astype(variance.dtype)
        else:
            power = (np.ascontiguousarray(part(guide)) @ basis.T) ** 2
            gains = power / (power + variance)
        gains[:, 0] = 1
        part(result)[:] = (gains * coefficients) @ basis
        left += np.einsum("ij,ij->i", gains * gains, variance)
    return result * turn, 1 / (left + 1e-3 * left.mean())
