"""Figures of the mutual intensity J(x, y) = Σ u(x) conj(u(y)) over a stack of modes u."""

from typing import Any

import numpy as np

from phaselift_cli.core.factors import Factors

AS_STRONG = 0.02
DISTANCES = 48
LINES = 128  # of each direction, over which the coherence is averaged
AT_LENGTH = np.exp(-0.5)  # so that exp(−d² / 2σ²) has the length σ


def coherence_curve(modes: np.ndarray) -> np.ndarray:
    """Rows of a distance in pixels, and the degree of coherence so far down and so far across.

    That is Σ |J(x, x + d)| over Σ √(J(x, x) J(x + d, x + d)), which a specimen's phase does not
    change. It is NaN where no two lit pixels lie so far apart.
    """
    longest = max(modes.shape[1:]) - 1
    spaced = np.linspace(0, 1, DISTANCES) ** 1.5 * longest
    distances = np.unique(spaced.round().astype(int))
    curve = np.full((len(distances), 3), np.nan)
    curve[:, 0] = distances
    for column, turned in ((1, modes), (2, modes.transpose(0, 2, 1))):
        lines = turned[:, :, :: -(-turned.shape[2] // LINES)].astype(complex)
        amplitude = np.linalg.norm(lines, axis=0)
        for row, distance in enumerate(distances[distances < lines.shape[1]]):
            near, far = slice(0, lines.shape[1] - distance), slice(distance, None)
            mutual = np.abs(np.sum(lines[:, near] * lines[:, far].conj(), axis=0)).sum()
            if full := np.sum(amplitude[near] * amplitude[far]):
                curve[row, column] = mutual / full
    return curve


def _length(distances: np.ndarray, degrees: np.ndarray) -> float | None:
    below = np.flatnonzero(degrees < AT_LENGTH)
    if not len(below) or np.isnan(degrees[below[0] - 1]):
        return None
    around = [below[0], below[0] - 1]
    return float(np.interp(AT_LENGTH, degrees[around], distances[around]))


def coherence_figures(values: np.ndarray, curve: np.ndarray) -> dict[str, Any]:
    """From the tensor's eigenvalues, as JSON takes them."""
    weights = values / values.sum()
    return {
        "weights": weights.tolist(),
        "degree_of_coherence": float(weights @ weights),
        "coherence_length": [_length(curve[:, 0], curve[:, column]) for column in (1, 2)],
    }


def tensor_of(modes: np.ndarray) -> Factors:
    return Factors(np.ones(len(modes)), (modes.reshape(len(modes), -1),))


def modes_of(vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each of a tensor's unit vectors with its own light."""
    sizes = np.sqrt(np.maximum(values, 0)).astype(vectors.real.dtype)
    return vectors * sizes.reshape(-1, *[1] * (vectors.ndim - 1))


def _tensor(modes: np.ndarray) -> Factors:
    return tensor_of(modes.astype(complex)).diagonalised()


def diagonal_modes(modes: np.ndarray) -> np.ndarray:
    """The same light as orthogonal modes, strongest first."""
    tensor = _tensor(modes)
    return modes_of(tensor.left, tensor.values).reshape(-1, *modes.shape[1:])


def tensor_error(modes: np.ndarray, truth: np.ndarray) -> float:
    """The relative distance of two mutual intensities, in the Frobenius norm."""
    expected = _tensor(truth)
    return expected.distance(tensor_of(modes.astype(complex))) / float(
        np.linalg.norm(expected.values)
    )


def strongest_mode(modes: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Where several are about as strong, their mixture that is nearest to an image."""
    modes = diagonal_modes(modes)
    light = np.sum(np.abs(modes) ** 2, axis=(1, 2))
    equals = modes[light >= (1 - AS_STRONG) * light[0]]
    shares = np.tensordot(equals.conj(), near, 2)
    if len(equals) == 1 or not shares.any():
        return modes[0]
    return np.tensordot(shares / np.linalg.norm(shares), equals, 1)
