"""Holds a result against its measurement and its truth, as its instrument prescribes."""

from dataclasses import dataclass

import numpy as np

from phaselift_cli.instruments.base import Answer, Build
from phaselift_cli.instruments.measurement import Measurement, naming
from phaselift_cli.instruments.registry import MASKED_FOURIER, REGISTRY, instrument_named
from phaselift_cli.io.store.results import Result
from phaselift_cli.report.fit import DataFit, fit_patterns
from phaselift_cli.report.metrics import Comparison, score_aligned

MOST_IN_DOUBLE = 2**24  # values of the data


@dataclass(frozen=True)
class Judgement:
    comparison: Comparison | None  # needs a truth
    fit: DataFit | None  # needs the measurement
    lit: np.ndarray | None  # so does this
    ambiguities: str | None = None


def problem_of(result: Result) -> str:
    name = result.summary.get("problem") or (result.summary.get("details") or {}).get("problem")
    return str(name) if name in REGISTRY else MASKED_FOURIER


def judge(result: Result, measurement: Measurement | None, truth: np.ndarray | None) -> Judgement:
    instrument = instrument_named(measurement.problem if measurement else problem_of(result))
    signals = [each for each in (result.image, result.partner) if each is not None]
    answer = Answer(signals, result.arrays, result.fitted, result.summary.get("pixel_size"))
    lit = fit = None
    if measurement is not None:
        is_small = next(iter(measurement.arrays.values())).size <= MOST_IN_DOUBLE
        build = Build("double" if is_small and not result.fitted else "single")
        with naming(measurement.source):
            problem = instrument.problem(measurement, build)
        fit = fit_patterns(instrument.patterns(problem, answer), problem.has_corner_beam)
        lit = problem.lit
    if truth is None:
        return Judgement(None, fit, lit)
    truths = {**(measurement.truths if measurement else {}), "truth": truth}
    lit_error = None
    if lit is not None and (size := np.linalg.norm(truth * lit)):
        error = instrument.aligned(answer, truths, lit) - truth * lit
        lit_error = float(np.linalg.norm(error) / size)
    aligned = instrument.aligned(answer, truths, 1.0)
    return Judgement(score_aligned(aligned, truth, lit_error), fit, lit, instrument.removed(answer))
