"""Unwraps a phase, levels it on the background, and keeps it steady through a series."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_fill_holes, distance_transform_cdt

from phaselift_cli.core.unwrap import unwrapped

TURN = 2 * np.pi
# How many of the terms 1, y, x, y², xy, x² each kind of flattening removes.
TERMS = {"offset": 1, "tilt": 3, "curvature": 6}
DIM = 0.1  # of the typical amplitude: the phase of a darker pixel is mostly noise
SAMPLES = 1500  # from the rim, and as many from the whole field
GUESSES = 200
SHARE = 0.4  # of the samples; the background holds at least so many


class Flattened(NamedTuple):
    image: np.ndarray
    unwrapped: np.ndarray  # equal to the image's phase but for whole turns


def flattened(
    image: np.ndarray,
    flatten: str | None = None,
    where: np.ndarray | None = None,
    lit: np.ndarray | None = None,
    phase: np.ndarray | None = None,
) -> Flattened:
    """The background is looked for among the pixels `where`. It ends at 0 if `flatten` is a key
    of TERMS, and else within half a turn of 0. The unwrapped phase is 0 where it is not `lit`.
    It may be known already, as `phase`."""
    seen = image if lit is None else image * lit
    phase, usable = unwrapped(seen) if phase is None else phase, _usable(seen, where)
    if not usable.any():
        return Flattened(image, phase)
    surface = background_surface(phase, usable, TERMS[flatten or "offset"])
    if flatten:
        image = (image * np.exp(-1j * surface)).astype(np.result_type(image, np.complex64))
    else:
        surface = TURN * np.round(surface / TURN)
    return Flattened(image, np.where(seen == 0, 0, phase - surface))


def divided(image: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """0 where the blank has next to no light."""
    amplitude = np.abs(blank)
    is_lit = amplitude > 0.01 * _typical(amplitude)
    return np.divide(image, blank, out=np.zeros_like(image), where=is_lit)


def steady_turn(image: np.ndarray, last: np.ndarray, first: np.ndarray) -> complex:
    """The unit factor that leaves still what has not changed since the `last` image of a series.

    Small errors would add up from image to image, so the `first` has the last word.
    """
    nearest = max(last, first, key=partial(_likeness, image))  # the last may have been a stranger
    turn = _commonest_turn(nearest * image.conj(), (2, 0.6, 0.2, 0.06))
    return turn * _commonest_turn(first * (image * turn).conj(), (0.06,), reach=0.03)


def _likeness(image: np.ndarray, other: np.ndarray) -> float:
    other = other.astype(complex)
    return float(abs(np.vdot(other, image)) / (np.linalg.norm(other) or 1))


def _commonest_turn(product: np.ndarray, widths: tuple[float, ...], reach: float = TURN) -> complex:
    """The mode of the phases by mean shift. Their mean would follow a growing cell."""
    product = product.ravel()[:: 1 + product.size // 2**16].astype(complex)
    angle = float(np.angle(product.sum())) if len(widths) > 1 else 0.0
    for width in np.repeat(widths, 6):
        distances = np.angle(product * np.exp(-1j * angle))
        angle = float(np.angle(product @ np.exp(-0.5 * (distances / width) ** 2)))
    return complex(np.exp(1j * np.clip(angle, -reach, reach)))


def background_surface(phase: np.ndarray, usable: np.ndarray, terms: int) -> np.ndarray:
    """The polynomial that most of the field, and of its rim above all, follows closely.

    Least squares would lean towards the specimen. So random guesses are ranked by a quantile of
    their misfit, and the best is refitted on the pixels that agree with it.
    """
    rng = np.random.default_rng(0)
    depth = distance_transform_cdt(np.pad(binary_fill_holes(usable), 1))[1:-1, 1:-1]
    rim = usable & (depth <= max(1, 0.15 * depth.max(), depth[usable].min()))
    picked = np.concatenate([rng.choice(np.flatnonzero(each), SAMPLES) for each in (rim, usable)])
    basis, values = _basis(picked, phase.shape, terms), phase.flat[picked]

    def fitted(chosen: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(basis[chosen], values[chosen])[0]

    def refitted(weights: np.ndarray, reach: float) -> np.ndarray:
        """By a correction, so that what the chosen pixels leave open stays as it is."""
        misfits = values - basis @ weights
        chosen = np.abs(misfits) <= reach * scatter(weights)
        return weights + np.linalg.lstsq(basis[chosen], misfits[chosen])[0]

    def scatter(weights: np.ndarray) -> float:
        rank = int(SHARE * len(values))
        misfits = np.abs(values - basis @ weights)
        return float(np.partition(misfits, rank)[rank] + 1e-4 * misfits.mean())  # breaks ties

    def tightened(weights: np.ndarray) -> np.ndarray:
        for _ in range(8):
            weights = refitted(weights, 1)
        return weights

    guesses = sorted(map(fitted, rng.integers(0, SAMPLES, (GUESSES, terms + 1))), key=scatter)
    weights = min(map(tightened, guesses[:5]), key=scatter)
    for _ in range(3):  # about 2.5 standard deviations of a background that fills the field
        weights = refitted(weights, 4.5)
    rows = np.arange(phase.size).reshape(phase.shape)
    return np.array([_basis(row, phase.shape, terms) @ weights for row in rows])


def _basis(pixels: np.ndarray, shape: tuple[int, ...], terms: int) -> np.ndarray:
    y, x = (
        at / side - 0.5 for at, side in zip(np.unravel_index(pixels, shape), shape, strict=True)
    )
    return np.stack([np.ones_like(y), y, x, y * y, x * y, x * x][:terms], axis=1)


def _typical(amplitude: np.ndarray) -> float:
    return float(np.quantile(amplitude[amplitude > 0], 0.9)) if amplitude.any() else 0.0


def _usable(image: np.ndarray, where: np.ndarray | None) -> np.ndarray:
    amplitude = np.abs(image) if where is None else np.abs(image) * where
    return amplitude > DIM * _typical(amplitude)
