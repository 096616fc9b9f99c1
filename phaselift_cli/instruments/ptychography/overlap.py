"""Whether the windows of a scan move at all, and whether they overlap."""

import math

import numpy as np
import scipy.fft
from scipy.spatial import KDTree

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.errors import InputError

LEAST_SPAN = 1.0  # pixels
LEAST_FILL = 0.05  # of the image, by all windows side by side
LITTLE_OVERLAP = 0.2


def _steps(positions: np.ndarray) -> np.ndarray:
    """From each place to the nearest other one. Repeated exposures count once."""
    places = np.unique(np.rint(positions), axis=0)
    if len(places) < 2:
        return np.zeros((1, 2))
    return places[KDTree(places).query(places, 2)[1][:, 1]] - places


def check_steps(positions: np.ndarray, window: tuple[int, ...], advice: str) -> None:
    """Refuses positions, in pixels, that no probe could join. `advice` is about their unit."""
    span = np.ptp(positions, axis=0)
    if not span.any():
        raise InputError("all positions are the same, so nothing is scanned")
    if span.max() < LEAST_SPAN:
        raise InputError(f"the whole scan spans {span.max():.2g} of a pixel; {advice}")
    steps = np.abs(_steps(positions))
    if np.median((steps / window).max(axis=1)) >= 1:
        raise InputError(
            f"neighbouring positions lie {np.median(steps.max(axis=1)):.4g} pixels apart, so "
            f"windows of {window[0]}×{window[1]} do not overlap; {advice}"
        )
    # A fine scan along a diagonal fills little too, but no more than this could it reach.
    is_broken = span.max() > len(positions) * max(window)
    if is_broken or LEAST_FILL * np.prod(span + window) > len(positions) * math.prod(window):
        distances = np.abs(positions - np.median(positions, axis=0)).max(axis=1)
        if distances.max() > 4 * np.median(distances):
            raise InputError(
                f"position {distances.argmax()} (from 0) lies {distances.max():.4g} pixels from "
                "the middle of the scan, far from most others; correct it, or leave out its frame"
            )


def overlap_of(positions: np.ndarray, probe: np.ndarray) -> float:
    """The share of the light that a frame typically has in common with its nearest neighbour."""
    light = squared_modulus(probe).sum(axis=0, dtype=np.float64)
    padded = tuple(2 * np.array(light.shape))
    shared = scipy.fft.irfft2(squared_modulus(scipy.fft.rfft2(light**0.5, padded)), padded)
    lags = np.clip(_steps(positions), -np.array(light.shape), light.shape).astype(int)
    return max(float(np.median(shared[tuple(lags.T)]) / light.sum()), 0.0)


def check_overlap(positions: np.ndarray, probe: np.ndarray) -> list[str]:
    """What to tell the user, if the probe is small for the steps."""
    if (share := overlap_of(positions, probe)) >= LITTLE_OVERLAP:
        return []
    step = np.median(np.hypot(*_steps(positions).T))
    return [
        f"too little overlap: at steps of {step:.3g} pixels, neighbouring probes share "
        f"{share:.0%} of their light, and 60% is usual; scan in finer steps, or check "
        "data.position_unit"
    ]
