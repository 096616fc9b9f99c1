"""What no stack tells apart: a tilt from a drift, and a curvature from a changing magnification."""

import numpy as np

from phaselift_cli.problems.base import Finding

SAMPLES = 1 << 14
ORDER = 4  # of the polynomials that show how much slow phase the specimen has of its own
CLEARLY = 2.0
NOTABLE_DRIFT, NOTABLE_GROWTH = 0.2, 0.002  # in pixels, and as a share, through the stack


def terms(shape: tuple[int, ...]) -> np.ndarray:
    """y, x and y² + x², in pixels from the middle."""
    y, x = np.indices(shape) - (np.reshape(shape, (2, 1, 1)) - 1) / 2
    return np.array([y, x, y * y + x * x])


def _steps(arrays: np.ndarray, every: int) -> np.ndarray:
    both = [np.diff(arrays, axis=axis).reshape(len(arrays), -1) for axis in (1, 2)]
    return np.concatenate(both, axis=1)[:, ::every]


def tilt_and_curvature(phase: np.ndarray) -> tuple[np.ndarray, tuple[bool, bool]]:
    """The sizes of the three `terms`, and whether the tilt and the curvature stand out.

    The sizes leave the least absolute slopes, so a flat background stays flat. They stand out
    from the specimen if they are most of the usual slope, or far above all other slow terms.
    """
    shapes, every = terms(phase.shape), phase.size // SAMPLES | 1
    slopes, *rest = _steps(np.array([phase, *shapes]), every)
    design, weights = np.transpose(rest), np.ones(len(slopes))
    for _ in range(30):
        sizes = np.linalg.lstsq(design * weights[:, None], slopes * weights)[0]
        left = np.abs(slopes - design @ sizes)
        weights = (left + 0.1 * np.median(left) + 1e-12) ** -0.5
    y, x, squares = shapes.reshape(3, -1)[:, ::every] / max(phase.shape)
    powers = [y**i * x ** (n - i) for n in range(2, ORDER + 1) for i in range(n == 2, n + 1)]
    basis = np.linalg.qr(np.transpose([np.ones_like(y), y, x, squares, *powers]))[0]
    own = np.abs(phase.ravel()[::every] @ basis[:, 4:]).max(initial=0) / len(y) ** 0.5

    def stands_out(part: slice) -> bool:
        is_most = np.median(np.abs(design[:, part] @ sizes[part])) > CLEARLY * np.median(left)
        return bool(is_most or np.tensordot(sizes[part], shapes[part], 1).std() > CLEARLY * own)

    return sizes, (stands_out(slice(2)), stands_out(slice(2, 3)))


def remarks(drift: float, growth: float) -> list[Finding]:
    said = [
        f"The frames drift by {drift:.1f} pixels through the stack, or the light or the specimen "
        "is tilted. No stack tells these apart, and the image is given without the tilt."
    ] * bool(drift > NOTABLE_DRIFT)
    said += [
        f"The magnification changes by {growth:.1%} through the stack, or the light or the "
        "specimen is curved. No stack tells these apart, and the image is given without the "
        "curvature."
    ] * (growth > NOTABLE_GROWTH)
    return [Finding("good", remark, 0.0) for remark in said]
