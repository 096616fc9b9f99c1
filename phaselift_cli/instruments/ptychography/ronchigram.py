"""How the Ronchigram shifts on the detector when the scan takes a step.

Out of focus, and in the near field, the bright part of a frame is a picture of the specimen.
"""

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.optimize
from scipy.spatial import KDTree

from phaselift_cli.instruments.ptychography.geometry import Geometry, as_complex, as_pairs

NEIGHBOURS = 4
BRIGHT = 0.05  # of the level at which most light arrives
WIDEST = 64  # pixels of the bright part; a wider one is binned


def _pictures(frames: np.ndarray) -> tuple[np.ndarray, int]:
    """The bright parts, less what all have in common, and their binning."""
    mean = frames.mean(axis=0)
    is_bright = mean > BRIGHT * np.sum(mean**2) / mean.sum()
    rows, columns = (np.flatnonzero(is_bright.any(axis=axis)) for axis in (1, 0))
    box = np.s_[..., rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    roots = np.sqrt(frames[box]) * is_bright[box]
    roots /= np.linalg.norm(roots, axis=(1, 2), keepdims=True) + 1e-20
    roots -= roots.mean(axis=0)
    binning = -(-max(roots.shape[1:]) // WIDEST)
    for axis in (1, 2):
        roots = np.add.reduceat(roots, np.arange(0, roots.shape[axis], binning), axis)
    return roots, binning


def _correlations(pictures: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Of each pair, with no lag in the middle. Whitened above the noise, for sharp peaks."""
    size = scipy.fft.next_fast_len(2 * max(pictures.shape[1:]), real=True)
    spectra = scipy.fft.rfft2(pictures, (size, size))
    power = np.mean(np.abs(spectra) ** 2, axis=0)
    spectra /= np.sqrt(power + 2 * np.median(power) + 1e-30)
    products = spectra[pairs[:, 1]] * spectra[pairs[:, 0]].conj()
    # What stays in place on the detector correlates alike at opposite lags. A motion does not.
    odd = 1j * products.imag
    return scipy.fft.fftshift(scipy.fft.irfft2(odd, (size, size)), axes=(1, 2))


def _best_motion(correlations: np.ndarray, steps: np.ndarray) -> tuple[float, complex]:
    """The match and the factor, for steps whose typical length is one."""
    middle, pairs = correlations.shape[1] // 2, np.arange(len(steps))

    def mismatch(factor: np.ndarray) -> float:
        lags = complex(*factor) * steps
        at = [pairs, middle + lags.real, middle + lags.imag]
        return -float(scipy.ndimage.map_coordinates(correlations, at, order=1).mean())

    span = np.arange(-(reach := max(2 * middle // 3, 1)), reach + 1)
    factors = (span[:, None] + 1j * span).astype(np.complex64).ravel()
    factors = factors[(np.abs(factors) <= reach) & (factors != 0)]
    matches = np.zeros(len(factors))
    for correlation, step in zip(correlations, steps.astype(np.complex64), strict=True):
        lags = np.rint((factors * step).view(np.float32)).astype(int) + middle
        matches += correlation[*np.clip(lags, 0, len(correlation) - 1).reshape(-1, 2).T]
    best = factors[matches.argmax()]
    simplex = as_pairs(best + np.array([0, 0.5, 0.5j]))
    options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": np.inf}
    found = scipy.optimize.minimize(mismatch, simplex[0], method="Nelder-Mead", options=options)
    return -found.fun, complex(*found.x)


def ronchigram_shift(frames: np.ndarray, positions: np.ndarray) -> Geometry | None:
    """It turns a step into the picture's shift. The frames are a few neighbours, centred."""
    if len(frames) <= 2 * NEIGHBOURS:
        return None
    nearest = KDTree(positions).query(positions, NEIGHBOURS + 1)[1]
    pairs = np.column_stack([np.repeat(nearest[:, 0], NEIGHBOURS), nearest[:, 1:].ravel()])
    pairs = np.unique(np.sort(pairs, axis=1), axis=0)
    steps = as_complex(positions[pairs[:, 1]] - positions[pairs[:, 0]])
    if not (typical := float(np.median(np.abs(steps)))):
        return None
    pictures, binning = _pictures(frames)
    correlations = _correlations(pictures, pairs)
    found = [_best_motion(correlations, each / typical) for each in (steps, 1j * steps.conj())]
    mirrored = bool(found[1][0] > found[0][0])
    match, factor = found[mirrored]
    return Geometry(factor * binning / typical, mirrored) if match > 0 and factor else None
