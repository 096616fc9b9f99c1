"""The priors of a hologram, and how each is read off the image so far.

They act on the specimen as amplitude + i phase, less that of the clear background. The twin image
spreads fringes of both kinds over that background. A specimen is compact, has few edges, gives no
light, and mostly absorbs and shifts the phase in one proportion and one sense.
"""

from typing import NamedTuple

import numpy as np

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.core.pointwise import inner
from phaselift_cli.solvers.polish.penalties import differences, differences_adjoint

# In units of the hologram's contrast: where the penalties are rounded off, and where a pixel is the
# specimen's, and is let go
CORNER, FREE = 0.03, 1.0
SPARSITY, LEAST_SPARSITY = 0.6, 0.12  # its weight over the total variation's, and the contrast
WRONG_SENSE = 0.3  # the weight of a phase, as that of added light is 1
ONE_SIDED = 0.6  # a skewness from −1 to 1, beyond which the phase has one sense


class Penalty(NamedTuple):
    weight: float  # over the contrast
    contrast: float
    metric: np.ndarray  # 2×2; it stretches the mix of amplitude and phase that is rare
    sign: int  # of the phase, or 0
    floor: float  # a factor on the least sparsity
    clear: np.ndarray | None = None  # pixels that are known to be background

    def __call__(self, specimen: np.ndarray) -> tuple[float, np.ndarray]:
        """With the gradient by the conjugate."""
        corner, free = CORNER * self.contrast, FREE * self.contrast
        of_slopes, of_sizes = self.weight * self.contrast, self._sparsity * self.contrast
        mixed = _times(self.metric, specimen)
        across, down = differences(mixed)
        slopes = np.sqrt(squared_modulus(across) + squared_modulus(down) + corner**2)
        sizes = np.sqrt(squared_modulus(mixed) + corner**2)
        value = of_slopes * np.sum(slopes - corner, dtype=float)
        value += of_sizes * free * np.log((free + sizes) / (free + corner)).sum(dtype=float)
        slopes = np.divide(of_slopes, slopes, out=slopes)
        gradient = differences_adjoint(across * slopes, down * slopes)
        gradient += mixed * (of_sizes * free / (sizes * (free + sizes)))
        excess = np.empty_like(specimen)
        excess.real = np.maximum(specimen.real, 0)
        excess.imag = WRONG_SENSE * self.sign * np.minimum(self.sign * specimen.imag, 0)
        if self.clear is not None:
            np.copyto(excess, specimen, where=self.clear)
        return float(value) + inner(excess, specimen), _times(self.metric.T / 2, gradient) + excess

    @property
    def _sparsity(self) -> float:
        """It hardly bends the specimen, and a weaker one lets a model's faults out as fringes."""
        return max(SPARSITY * self.weight, LEAST_SPARSITY * self.floor)

    def curvature(self, squared_steps: np.ndarray) -> np.ndarray:
        """A typical one, as (2, 2, frequencies). Most pixels lie well above the corner."""
        size = 0.15 / CORNER * (self.weight * squared_steps + self._sparsity / 2)
        return np.multiply.outer(self.metric.T @ self.metric, size)


def _times(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    (a, b), (c, d) = matrix.tolist()
    return complex(a + d, c - b) / 2 * values + complex(a - d, c + b) / 2 * values.conj()


def metric_of(specimen: np.ndarray, least: float, most: float) -> np.ndarray:
    """It whitens the steps in amplitude and phase, with a stretch between these limits."""
    steps = np.concatenate([each.ravel() for each in differences(specimen)]).astype(complex)
    variances, axes = np.linalg.eigh(np.cov(steps.real, steps.imag) + 1e-30 * np.eye(2))
    return (
        np.array([[np.clip(variances[0] / variances[1], most**-2, least**-2) ** -0.5], [1]])
        * axes.T
    )


def sign_of(phase: np.ndarray) -> int:
    cubes = phase.astype(float) ** 3
    return int(np.sign(cubes.sum())) * bool(abs(cubes.sum()) > ONE_SIDED * np.abs(cubes).sum())
