"""All that evaluation needs to know of a problem: its ambiguities and its forward model."""

from dataclasses import dataclass

import numpy as np

from phaselift_cli.io.measurements import Measurement
from phaselift_cli.io.results import Result
from phaselift_cli.report.fit import DataFit, fit_patterns
from phaselift_cli.report.metrics import Comparison, compare, covered_pixels


@dataclass(frozen=True)
class Judgement:
    comparison: Comparison | None  # needs a truth
    fit: DataFit | None  # needs the measurement


def judge(result: Result, measurement: Measurement | None, truth: np.ndarray | None) -> Judgement:
    """A problem removes its own ambiguities, and `metrics.score_aligned` does the rest."""
    covered = fit = None
    if measurement is not None:
        covered = covered_pixels(measurement.masks, measurement.valid)
        fit = fit_patterns(
            result.image, measurement.masks, measurement.intensities, measurement.valid
        )
    return Judgement(None if truth is None else compare(result.image, truth, covered), fit)
