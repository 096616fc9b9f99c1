"""What no pattern shows of its object: a shift, the twin, and a global phase."""

import numpy as np
import scipy.fft

from phaselift_cli.core.arrays import phasor, squared_modulus
from phaselift_cli.core.circular import circular_centre


def twin(image: np.ndarray) -> np.ndarray:
    """Conjugated, and turned by half a turn about the middle pixel."""
    return np.roll(image[::-1, ::-1], 1 - np.array(image.shape) % 2, (0, 1)).conj()


def middle_of(image: np.ndarray) -> np.ndarray:
    """The centre of its power from the middle pixel, on a periodic field."""
    return circular_centre(np.fft.ifftshift(squared_modulus(image)))


def centred(image: np.ndarray) -> np.ndarray:
    return np.roll(image, -np.rint(middle_of(image)).astype(int), (0, 1))


def fitted_to(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Cut or padded round the middle pixel."""
    before = np.array(shape) // 2 - np.array(image.shape) // 2
    after = np.subtract(shape, image.shape) - before
    padded = np.pad(image, np.transpose([before, after]).clip(0))
    return padded[tuple(slice(at, at + n) for at, n in zip((-before).clip(0), shape, strict=True))]


def aligned(image: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The image or its twin, shifted to a fraction of a pixel and turned in phase."""
    target, spectrum = scipy.fft.fft2(reference).conj(), scipy.fft.fft2(image)
    found = [_moved(each, target) for each in (spectrum, spectrum.conj())]
    product, spectrum = max(found, key=lambda each: abs(each[0]))
    return scipy.fft.ifft2(spectrum * complex(np.sign(product).conjugate() or 1))


def _moved(spectrum: np.ndarray, target: np.ndarray) -> tuple[complex, np.ndarray]:
    """The peak of the cross-correlation, on finer and finer grids (Guizar-Sicairos et al., Opt.
    Lett. 33, 156), and the spectrum that is shifted there."""
    cross = spectrum * target
    peak = np.unravel_index(squared_modulus(scipy.fft.ifft2(cross)).argmax(), cross.shape)
    shift, real = np.array(peak, float), cross.real.dtype
    for step in (0.2, 0.04, 0.008):
        places = shift[:, None] + step * np.arange(-3, 4)
        down, across = (
            phasor((2 * np.pi * np.outer(at, np.fft.fftfreq(length))).astype(real))
            for at, length in zip(places, cross.shape, strict=True)
        )
        products = down @ cross @ across.T
        row, column = np.unravel_index(np.abs(products).argmax(), products.shape)
        shift = np.array([places[0, row], places[1, column]])
    return complex(products[row, column]), spectrum * down[row, :, None] * across[column]


def distance(image: np.ndarray, reference: np.ndarray) -> float:
    """Relative, between two that are aligned."""
    return float(np.linalg.norm(image - reference) / (np.linalg.norm(reference) or 1))


def tilt_of(image: np.ndarray) -> np.ndarray:
    """The mean step of its phase along the rows and the columns, weighted by its power."""
    return np.angle([np.vdot(image[:-1], image[1:]), np.vdot(image[:, :-1], image[:, 1:])])
