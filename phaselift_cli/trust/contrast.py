"""A specimen is judged against its own contrast, and without what its instrument cannot see."""

from collections.abc import Collection

import numpy as np

from phaselift_cli.core.arrays import phasor


def contrast_of(image: np.ndarray, lit: np.ndarray | None, unseen: Collection[str] = ()) -> float:
    """‖image − its mean‖ / ‖image‖ where it is lit. A tilt that is `unseen` is no contrast."""
    where = np.ones(image.shape, bool) if lit is None else lit
    images = [image * where / (np.abs(image).max() or 1)]
    if "tilt" in unseen:
        (seen,) = images
        slopes = np.angle([np.vdot(seen[:-1], seen[1:]), np.vdot(seen[:, :-1], seen[:, 1:])])
        ramps = (phasor(-each * np.arange(n)) for each, n in zip(slopes, seen.shape, strict=True))
        images.append(seen * np.outer(*ramps))
    means = (each.sum(dtype=complex) / np.count_nonzero(where) for each in images)
    apart = min(
        np.linalg.norm(each[where] - mean) for each, mean in zip(images, means, strict=True)
    )
    return float(apart / (np.linalg.norm(images[0]) or 1))


def slow_excess(image: np.ndarray, lit: np.ndarray | None) -> float:
    """By how much the polynomials of degree 2 to 4 outweigh those up to 8, over the image's norm,
    times that excess's share of the contrast. Pictures have about as much in both, but under
    faint detail a calibration can bend the slowest phase unseen."""
    where = np.ones(image.shape, bool) if lit is None else lit
    down, across = (
        np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, length), 8))[0]
        for length in image.shape
    )
    sizes = np.abs(down.T @ ((image - image[where].mean()) * where) @ across)
    degrees = np.indices(sizes.shape).sum(axis=0)
    slow, next_ = (
        np.linalg.norm(sizes[(a < degrees) & (degrees <= 2 * b)]) for a, b in ((1, 2), (4, 4))
    )
    excess = max(float((slow - next_) / np.linalg.norm(image[where])), 0.0)
    return excess**2 / (contrast_of(image, lit, ("tilt",)) or 1)


def over_contrast(error: float, contrast: float) -> float:
    """It stays finite for a blank image."""
    return error / max(contrast, error / 100, 1e-30)


class Ambiguities:
    """Removes from a small change of an image what is `unseen`: a factor, a tilt or a shift."""

    def __init__(self, image: np.ndarray, lit: np.ndarray | None, unseen: Collection[str]) -> None:
        self._where = np.ones((), bool) if lit is None else lit
        self._changes = [image, 1j * image] if unseen else []
        if "tilt" in unseen:
            places = np.ogrid[tuple(slice(-1, 1, length * 1j) for length in image.shape)]
            self._changes += [(1j * each * image).astype(self._changes[1].dtype) for each in places]
        if "shift" in unseen:
            self._changes += np.gradient(image)
        self._changes = [
            each for each in self._changes if each.dtype == image.dtype
        ]  # real stays so
        self._inverse = np.linalg.pinv([*map(self._products, self._changes)] or [[]], 1e-6)

    def _products(self, change: np.ndarray) -> list[float]:
        seen = change * self._where
        return [float(np.vdot(each, seen).real) for each in self._changes]

    def removed(self, change: np.ndarray) -> np.ndarray:
        sizes = (self._inverse @ self._products(change)).tolist() if self._changes else []
        return change - sum(size * each for size, each in zip(sizes, self._changes, strict=True))
