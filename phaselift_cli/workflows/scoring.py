"""All that evaluation needs to know of a problem: its ambiguities and its forward model."""

from dataclasses import dataclass

import numpy as np

from phaselift_cli.instruments.bilinear import PROBLEMS
from phaselift_cli.io.frames.bilinear import BilinearMeasurement
from phaselift_cli.io.measurements import Measurement
from phaselift_cli.io.store.results import Result
from phaselift_cli.report.fit import DataFit, fit_patterns
from phaselift_cli.report.metrics import Comparison, compare, covered_pixels, score_aligned


@dataclass(frozen=True)
class Judgement:
    comparison: Comparison | None  # needs a truth
    fit: DataFit | None  # needs the measurement


def judge(
    result: Result, measurement: Measurement | BilinearMeasurement | None, truth: np.ndarray | None
) -> Judgement:
    """A problem removes its own ambiguities, and `metrics.score_aligned` does the rest."""
    if isinstance(measurement, BilinearMeasurement):
        return _judge_bilinear(result, measurement.problem, measurement, truth)
    if (problem := (result.summary.get("details") or {}).get("problem")) in PROBLEMS:
        return _judge_bilinear(result, problem, None, truth)
    covered = fit = None
    if measurement is not None:
        covered = covered_pixels(measurement.masks, measurement.valid)
        fit = fit_patterns(
            result.image, measurement.masks, measurement.intensities, measurement.valid
        )
    return Judgement(None if truth is None else compare(result.image, truth, covered), fit)


def _judge_bilinear(
    result: Result, problem: str, measurement: BilinearMeasurement | None, truth: np.ndarray | None
) -> Judgement:
    answer = [each.astype(complex) for each in (result.image, result.partner) if each is not None]
    covered = fit = None
    true_partner: list[np.ndarray] = []
    if measurement is not None:
        model = measurement.model("double")
        covered = model.covered
        if len(answer) == 2:  # a checkpoint has no partner
            fit = DataFit(model.residual_of(answer))
            partner = measurement.truth_partner
            true_partner = (
                [partner] if partner is not None and partner.shape == answer[1].shape else []
            )
    if truth is None:
        return Judgement(None, fit)

    def aligned(where: np.ndarray | float) -> np.ndarray:
        pairs = [answer[0] * where, *answer[1:]], [truth * where, *true_partner]
        return PROBLEMS[problem].aligned(*pairs)

    covered_error = None
    if covered is not None and (size := np.linalg.norm(truth * covered)):
        covered_error = float(np.linalg.norm(aligned(covered) - truth * covered) / size)
    return Judgement(score_aligned(aligned(1.0), truth, covered_error), fit)
