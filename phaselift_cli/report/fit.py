"""How well an image explains the measured patterns. This needs no truth."""

from dataclasses import dataclass

import numpy as np

from phaselift_cli.instruments.coded.problem import intensities_of
from phaselift_cli.report.metrics import RingCurve, Rings


@dataclass(frozen=True)
class Pattern:
    """One frame, corner-centred, with NaN at its invalid pixels."""

    frame: int
    measured: np.ndarray
    fitted: np.ndarray


@dataclass(frozen=True)
class DataFit:
    residual: float  # ‖model(image) − g‖ / ‖g‖ over the valid pixels
    by_ring: RingCurve | None = None  # the same quotient on each ring of the detector
    worst: Pattern | None = None  # the frame with the largest share of the misfit


def fit_patterns(
    image: np.ndarray, masks: np.ndarray, intensities: np.ndarray, valid: np.ndarray | None = None
) -> DataFit:
    """Compare frame by frame, so that the model's patterns are never all in memory."""
    shape = intensities.shape[1:]
    misfit, signal = np.zeros(shape), np.zeros(shape)
    worst, worst_share = None, -1.0
    for frame in range(len(masks)):
        use = np.ones(shape, dtype=bool) if valid is None else valid[frame]
        measured = np.where(use, intensities[frame].astype(np.float64), np.nan)
        fitted = intensities_of(image, masks[frame : frame + 1], shape)[0]
        squares = np.where(use, fitted - measured, 0) ** 2
        misfit += squares
        signal += np.where(use, measured, 0) ** 2
        if use.any() and (share := squares.sum()) > worst_share:
            worst, worst_share = Pattern(frame, measured, fitted), share
    return DataFit(float(np.sqrt(misfit.sum() / signal.sum())), _by_ring(misfit, signal), worst)


def _by_ring(misfit: np.ndarray, signal: np.ndarray) -> RingCurve:
    rings = Rings(signal.shape)
    norms = rings.sum(signal)
    squares = np.divide(rings.sum(misfit), norms, out=np.full_like(norms, np.nan), where=norms > 0)
    return RingCurve(rings.frequencies, np.sqrt(squares))
