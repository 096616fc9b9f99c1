"""Holds a result against its measurement and its truth, as its instrument prescribes."""

from dataclasses import dataclass

import numpy as np

from phaselift_cli.core.coherence import strongest_mode, tensor_error
from phaselift_cli.instruments.base import Answer, Build, instrument_named
from phaselift_cli.instruments.measurement import Measurement, naming
from phaselift_cli.instruments.registry import MASKED_FOURIER, REGISTRY
from phaselift_cli.io.store.results import Result
from phaselift_cli.report.metrics import Comparison, DataFit, fit_patterns, score_aligned

MOST_IN_DOUBLE = 2**24  # values of the data


@dataclass(frozen=True)
class Judgement:
    comparison: Comparison | None  # needs a truth
    fit: DataFit | None  # needs the measurement
    lit: np.ndarray | None  # so does this
    ambiguities: str | None = None
    tensor_error: float | None = None  # on the lit pixels, if the result or the truth has modes


def problem_of(result: Result) -> str:
    name = result.summary.get("problem") or (result.summary.get("details") or {}).get("problem")
    return str(name) if name in REGISTRY else MASKED_FOURIER


def _answer(result: Result) -> Answer:
    signals = [each for each in (result.image, result.partner) if each is not None]
    pixel_size = result.summary.get("pixel_size")
    return Answer(signals, result.arrays, result.fitted, pixel_size, result.modes)


def laid_under(result: Result, truth: np.ndarray) -> np.ndarray:
    return instrument_named(problem_of(result)).under(_answer(result), truth)


def judge(result: Result, measurement: Measurement | None, truth: np.ndarray | None) -> Judgement:
    """The truth may be a stack of modes."""
    instrument = instrument_named(measurement.problem if measurement else problem_of(result))
    answer, modes, lit, fit = _answer(result), result.modes, result.arrays.get("lit"), None
    if measurement is not None:
        is_small = next(iter(measurement.arrays.values())).size <= MOST_IN_DOUBLE
        build = Build("double" if is_small and not result.fitted else "single")
        with naming(measurement.source):
            problem = instrument.problem(measurement, build)
        fit = fit_patterns(instrument.patterns(problem, answer), problem.has_corner_beam)
        lit = problem.adopt(result.fitted).lit
    if truth is None:
        return Judgement(None, fit, lit)
    apart = None
    if modes is not None or truth.ndim > result.image.ndim:
        found, known = (
            each.reshape(-1, *result.image.shape)
            for each in (result.image if modes is None else modes, truth)
        )
        where = lit if lit is not None and (known * lit).any() else 1.0
        apart, truth = tensor_error(found * where, known * where), strongest_mode(known, found[0])
    truths = {**(measurement.truths if measurement else {}), "truth": truth}
    lit_error = None
    if lit is not None and (size := np.linalg.norm(truth * lit)):
        error = instrument.aligned(answer, truths, lit) - truth * lit
        lit_error = float(np.linalg.norm(error) / size)
    aligned = instrument.aligned(answer, truths, 1.0)
    comparison = score_aligned(aligned, truth, lit_error, result.arrays.get("lit"))
    return Judgement(comparison, fit, lit, instrument.removed(answer), apart)
