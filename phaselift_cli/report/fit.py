"""How well an image explains the measured patterns. This needs no truth."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from phaselift_cli.report.metrics import RingCurve, Rings


@dataclass(frozen=True)
class Pattern:
    """One frame, with NaN at its invalid pixels."""

    frame: int
    measured: np.ndarray
    fitted: np.ndarray
    has_corner_beam: bool = True


@dataclass(frozen=True)
class DataFit:
    residual: float  # ‖model(image) − g‖ / ‖g‖ over the valid pixels
    by_ring: RingCurve | None = None  # the same quotient on each ring of the detector
    worst: Pattern | None = None  # the frame with the largest share of the misfit


def fit_patterns(
    patterns: Iterable[tuple[np.ndarray, np.ndarray]], has_corner_beam: bool
) -> DataFit | None:
    """From each frame as measured and as fitted. Data that are no pictures come flat."""
    misfit = signal = np.zeros(())
    worst, worst_share = None, -1.0
    for frame, (measured, fitted) in enumerate(patterns):
        use = ~np.isnan(measured)
        squares = np.abs(np.where(use, fitted - measured, 0)) ** 2
        misfit, signal = misfit + squares, signal + np.abs(np.where(use, measured, 0)) ** 2
        if use.ndim == 2 and use.any() and (share := squares.sum()) > worst_share:
            worst, worst_share = Pattern(frame, measured, fitted, has_corner_beam), share
    if not signal.any():
        return None
    by_ring = _by_ring(misfit, signal) if has_corner_beam else None
    return DataFit(float(np.sqrt(misfit.sum() / signal.sum())), by_ring, worst)


def _by_ring(misfit: np.ndarray, signal: np.ndarray) -> RingCurve:
    rings = Rings(signal.shape)
    norms = rings.sum(signal)
    squares = np.divide(rings.sum(misfit), norms, out=np.full_like(norms, np.nan), where=norms > 0)
    return RingCurve(rings.frequencies, np.sqrt(squares))
