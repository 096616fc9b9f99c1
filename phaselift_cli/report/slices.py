"""A result's slices, as plots and exports take them."""

import numpy as np

from phaselift_cli.core.unwrap import unwrapped
from phaselift_cli.io.store.picture import Picture
from phaselift_cli.report.evaluation import Evaluation


def slice_phases(slices: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """Unwrapped. Their sum holds peaks that are too steep for the image's own phase to follow."""
    phases = np.array([unwrapped(each * lit) for each in slices])
    turns = np.round(np.median(phases[:, lit], axis=1) / (2 * np.pi))
    return phases - 2 * np.pi * turns[:, None, None]


def slice_spacing(evaluation: Evaluation) -> float | None:
    """In metres."""
    found = evaluation.details.get("calibration", {})
    return found["thickness"] / found["slices"] if "thickness" in found else None


def slices_picture(evaluation: Evaluation) -> Picture | None:
    if (slices := evaluation.arrays.get("slices")) is None:
        return None
    lit, pixel, aspect = evaluation.arrays["lit"], evaluation.pixel_size, evaluation.pixel_aspect
    phases = slice_phases(slices, lit) * lit
    return Picture(slices, phases, pixel, None, lit, aspect, slice_spacing(evaluation))
