"""A broadband source as a few lines, whose patterns add."""

import math

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.setup import Setup

Lines = tuple[tuple[float, float], ...]  # each wavelength over the stated one, and its share
MOST_LINES = 15
WIDEST = 0.3  # from the stated wavelength, as a share of it
FWHM = 2 * math.sqrt(2 * math.log(2))  # in standard deviations


def spectrum_of(setup: Setup) -> Lines:
    """As it is stated. A bandwidth is that of a Gaussian."""
    if setup.bandwidth:
        steps = np.linspace(-3, 3, 25)
        ratios = 1 + steps * setup.bandwidth / FWHM / setup["wavelength"]
        weights = np.exp(-(steps**2) / 2)
    elif setup.spectrum:
        weights = np.array(setup.spectrum_weights or [1.0] * len(setup.spectrum))
        ratios = np.array(setup.spectrum)[weights > 0] / setup["wavelength"]
        weights = weights[weights > 0]
    else:
        return ((1.0, 1.0),)
    if np.abs(ratios - 1).max() > WIDEST:
        key = "bandwidth" if setup.bandwidth else "spectrum"
        raise InputError(f"optics.{key} reaches more than {WIDEST:.0%} from optics.wavelength")
    return tuple(zip(ratios.tolist(), (weights / weights.sum()).tolist(), strict=True))


def condensed(lines: Lines, pixels: int) -> Lines:
    """As few lines as a pattern of so many mask pixels needs: the spectrum's Gauss quadrature."""
    ratios, weights = np.array(lines).T
    width = math.sqrt(weights @ (ratios - weights @ ratios) ** 2)
    count = min(2 + math.ceil(math.pi * pixels * width), MOST_LINES)
    if count >= len(set(ratios)):
        return lines
    # The nodes are the eigenvalues of the wavelength, on polynomials up to that degree.
    scaled = 2 * (ratios - ratios.min()) / np.ptp(ratios) - 1
    polynomials = np.polynomial.chebyshev.chebvander(scaled, count - 1)
    basis = np.linalg.qr(polynomials * np.sqrt(weights)[:, None])[0]
    nodes, vectors = np.linalg.eigh((basis.T * ratios) @ basis)
    return tuple(zip(nodes.tolist(), (vectors[0] ** 2).tolist(), strict=True))
