"""Inner products ⟨u, v⟩ = u* H v on signals, as coordinates in which they are Euclidean.

`signal` is a map S with S* H S = I, `backward` is its adjoint and `coordinates` its inverse.
Coordinates are flat. A space of a real type holds real signals.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy.fft

from phaselift_cli.core.factors import combine, gram


class Space(ABC):
    def __init__(self, shape: tuple[int, ...], dtype: np.dtype | type) -> None:
        self.shape, self.dtype, self.size = shape, np.dtype(dtype), math.prod(shape)

    def _own(self, signal: np.ndarray) -> np.ndarray:
        return (signal if self.dtype.kind == "c" else signal.real).astype(self.dtype, copy=False)

    @abstractmethod
    def signal(self, coordinates: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def backward(self, signal: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def coordinates(self, signal: np.ndarray) -> np.ndarray: ...

    @property
    @abstractmethod
    def squared_norm(self) -> float:
        """An upper bound on ‖S‖²."""


class DiagonalSpace(Space):
    """H = diag(weights); the default is L2."""

    def __init__(
        self, shape: tuple[int, ...], dtype: np.dtype | type, weights: np.ndarray | float = 1.0
    ) -> None:
        super().__init__(shape, dtype)
        self._scale = np.asarray(weights**-0.5, np.finfo(self.dtype).dtype)
        # NumPy multiplies by a real array far more slowly. A large image saves the memory instead.
        self._factor = self._scale.astype(self.dtype) if self.size <= 1 << 20 else self._scale

    def signal(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates.reshape(self.shape) * self._factor

    def backward(self, signal: np.ndarray) -> np.ndarray:
        return (self._own(signal) * self._factor).ravel()

    def coordinates(self, signal: np.ndarray) -> np.ndarray:
        return (self._own(signal) / self._scale).ravel()

    @property
    def squared_norm(self) -> float:
        return float(self._scale.max()) ** 2


def sobolev_spectrum(shape: tuple[int, ...], mu: tuple[float, float, float]) -> np.ndarray:
    """The eigenvalues of H = μ0 I + μ1 D1* D1 + μ2 D2* D2, whose eigenvectors are the DCT-II's.

    D1 takes forward differences along the last axis, D2 along each other one.
    """
    spectrum = np.full(shape, float(mu[0]))
    for from_end, length in enumerate(reversed(shape)):
        squares = 4 * np.sin(np.pi * np.arange(length) / (2 * length)) ** 2
        spectrum += mu[2 if from_end else 1] * squares.reshape(-1, *[1] * from_end)
    return spectrum


class SpectralSpace(DiagonalSpace):
    """H is diagonal in the DCT-II basis, with the given eigenvalues."""

    def __init__(self, dtype: np.dtype | type, spectrum: np.ndarray, threads: int = 1) -> None:
        super().__init__(spectrum.shape, dtype, spectrum)
        self._options = {"norm": "ortho", "workers": threads if self.size > 100_000 else 1}

    def _cosines(self, signal: np.ndarray, inverse: bool = False) -> np.ndarray:
        transform = scipy.fft.idctn if inverse else scipy.fft.dctn
        # As a trailing axis the real and imaginary parts share one call.
        parts = np.ascontiguousarray(self._own(signal))[..., None].view(self._scale.dtype)
        result = transform(parts, axes=range(len(self.shape)), **self._options)
        return result.view(self.dtype)[..., 0]

    def signal(self, coordinates: np.ndarray) -> np.ndarray:
        return self._cosines(super().signal(coordinates), inverse=True)

    def backward(self, signal: np.ndarray) -> np.ndarray:
        return super().backward(self._cosines(signal))

    def coordinates(self, signal: np.ndarray) -> np.ndarray:
        return super().coordinates(self._cosines(signal))


class ReweightedSpace(Space):
    """H − Σ λ_k (H φ_k)(H φ_k)*, for directions φ_k given as orthonormal coordinates of `base`."""

    def __init__(self, base: Space, directions: np.ndarray, strengths: np.ndarray) -> None:
        super().__init__(base.shape, base.dtype)
        self.base, self.directions, self.strengths = base, directions, strengths

    def _power(self, block: np.ndarray, exponent: float) -> np.ndarray:
        if not len(self.strengths):
            return block
        gains = (1 - self.strengths) ** exponent - 1
        return block + combine(gram(self.directions, block).T * gains, self.directions)

    def to_base(self, block: np.ndarray) -> np.ndarray:
        return self._power(block, -0.5)

    def from_base(self, block: np.ndarray) -> np.ndarray:
        return self._power(block, 0.5)

    def signal(self, coordinates: np.ndarray) -> np.ndarray:
        return self.base.signal(self.to_base(coordinates[None])[0])

    def backward(self, signal: np.ndarray) -> np.ndarray:
        return self.to_base(self.base.backward(signal)[None])[0]

    def coordinates(self, signal: np.ndarray) -> np.ndarray:
        return self.from_base(self.base.coordinates(signal)[None])[0]

    @property
    def squared_norm(self) -> float:
        return self.base.squared_norm / (1 - float(self.strengths.max(initial=0)))
