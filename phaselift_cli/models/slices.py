"""A thick specimen as slices with free space between them (Maiden, Humphry and Rodenburg,
J. Opt. Soc. Am. A 29, 1606, 2012).

The image stays the whole specimen's transmission, the product of its slices. `SLICES` only say how
that is shared out along the depth: what their product lacks of the image, all take in equal parts.
So whatever judges, bootstraps or rescales an image need not know of them.
"""

import numpy as np

from phaselift_cli.core.arrays import phasor, squared_modulus
from phaselift_cli.models.base import IMAGE, Params

# (slice, row, column), from the entrance on; a thin specimen has none. And the distance between
# them, as wavelength · distance / pixel².
SLICES, SPACING = "slices", "slice_spacing"
THIN: Params = {SLICES: np.zeros((0, 0, 0), np.complex64), SPACING: np.zeros(())}
_FAINT = 1e-6  # of the brightest pixel


def is_thick(p: Params) -> bool:
    return len(p.get(SLICES, ())) > 0


def over(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The quotient, which goes to zero where a specimen is opaque."""
    power = squared_modulus(below)
    return above * below.conj() / (power + _FAINT**2 * power.max() + 1e-36)


def slices_of(p: Params) -> np.ndarray:
    """Those whose product is the image. The entrance slice takes its constant factor."""
    if not is_thick(p):
        return p[IMAGE][None]
    slices, share = p[SLICES], 1 / len(p[SLICES])
    if np.array_equal(whole := slices.prod(axis=0), p[IMAGE]):
        return slices
    factor = complex(np.vdot(whole, p[IMAGE]) / np.vdot(whole, whole)) or 1
    rest = over(p[IMAGE], whole * factor)
    slices = slices * (np.abs(rest) ** share * phasor(np.angle(rest) * share))
    slices[0] *= factor
    return slices


def from_slices(p: Params, slices: np.ndarray) -> Params:
    """The parameters of which these are `slices_of`."""
    return {IMAGE: slices.prod(axis=0), SLICES: slices} if is_thick(p) else {IMAGE: slices[0]}


def slices_backward(p: Params, slices: np.ndarray, gradient: np.ndarray) -> Params:
    """From the gradient by `slices_of`, which it overwrites."""
    if not is_thick(p):
        return {IMAGE: gradient[0], SLICES: np.zeros_like(THIN[SLICES])}
    for each, value in zip(gradient, slices, strict=True):  # by the logarithms
        each *= value.conj()
    mean = gradient.mean(axis=0)
    for each, given in zip(gradient, p[SLICES], strict=True):
        each[:] = over(each - mean, given.conj())
    return {IMAGE: over(mean, p[IMAGE].conj()), SLICES: gradient}


def paraxial_lag(shape: tuple[int, ...], aspect: float = 1.0, axis: complex = 0) -> np.ndarray:
    """The phase that each plane wave gains over a spacing of one. `aspect` is a pixel's height
    over its width, and the beam's `axis` lies at row + i column of the frequencies' grid."""
    pairs = zip(shape, (axis.real, axis.imag), strict=True)
    rows, columns = (np.fft.fftfreq(length) - at / length for length, at in pairs)
    return -np.pi * np.add.outer(rows**2 / aspect, columns**2 * aspect)
