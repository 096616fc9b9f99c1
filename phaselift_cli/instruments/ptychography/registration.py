"""Lays a truth under a scan's image, whose origin and extent only the scan defines."""

import numpy as np
import scipy.fft
from scipy.optimize import minimize

PAD = 16


def _texture(image: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Products of neighbours, which a factor or a tilt changes only by a constant factor."""
    textures = []
    for axis in (0, 1):
        inside = where & np.roll(where, 1, axis)
        inside.swapaxes(0, axis)[0] = False
        products = image * np.roll(image, 1, axis).conj()
        textures.append((products - products.sum(where=inside) / max(inside.sum(), 1)) * inside)
    return np.array(textures)


def _correlation(image: np.ndarray, lit: np.ndarray, truth: np.ndarray) -> tuple[float, np.ndarray]:
    """Its peak, and the whole shift of the truth there."""
    shape = [scipy.fft.next_fast_len(a + b) for a, b in zip(image.shape, truth.shape, strict=True)]

    def correlated(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        spectra = [scipy.fft.fft2(each.astype(np.complex64), shape) for each in (first, second)]
        return np.abs(scipy.fft.ifft2(spectra[0] * spectra[1].conj()))

    texture = _texture(truth, np.ones(truth.shape, bool))
    # Else the match would lean to where the truth has the most contrast.
    energy = correlated(lit, np.sum(np.abs(texture) ** 2, axis=0))
    energy -= np.sum(correlated(lit, texture) ** 2, axis=0) / np.count_nonzero(lit)
    match = correlated(_texture(image, lit), texture).sum(axis=0)
    match /= np.sqrt(np.maximum(energy, 1e-4 * energy.max() + 1e-30))
    shift = np.array(np.unravel_index(match.argmax(), shape))
    return float(match.max()), np.where(shift >= image.shape, shift - shape, shift)


def registered(image: np.ndarray, lit: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The truth or its conjugate half turn, shifted to match, in the image's shape."""
    peak = np.abs(truth).max()
    image, truth = image / (np.abs(image).max() or 1), truth / peak
    twins = truth, truth[::-1, ::-1].conj()
    matches = [_correlation(image, lit, each) for each in twins]
    choice = int(matches[1][0] > 1.001 * matches[0][0])
    spans = zip(image.shape, matches[choice][1], truth.shape, strict=True)
    places = (np.clip(np.arange(-PAD, n + PAD) - shift, 0, m - 1) for n, shift, m in spans)
    spectrum, texture = scipy.fft.fft2(twins[choice][np.ix_(*places)]), _texture(image, lit)

    def shifted(shift: np.ndarray) -> np.ndarray:
        pairs = zip(shift, spectrum.shape, strict=True)
        ramp = np.outer(*(np.exp(-2j * np.pi * s * np.fft.fftfreq(n)) for s, n in pairs))
        return scipy.fft.ifft2(spectrum * ramp)[PAD:-PAD, PAD:-PAD]

    def mismatch(shift: np.ndarray) -> float:
        other = _texture(shifted(shift), lit)
        return -np.abs(np.sum(texture.conj() * other, axis=(1, 2))).sum() / (
            np.linalg.norm(other) or 1
        )

    simplex = 0.3 * np.eye(3, 2, -1)
    options = {"initial_simplex": simplex, "xatol": 2e-3, "fatol": np.inf}
    found = minimize(mismatch, simplex[0], method="Nelder-Mead", options=options)
    return shifted(found.x) * peak
