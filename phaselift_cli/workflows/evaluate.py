"""Score one result file against its measurement and its truth."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from phaselift_cli.core.coherence import strongest_mode, tensor_error
from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.instruments.base import Answer, Build, instrument_named
from phaselift_cli.instruments.measurement import Measurement, naming
from phaselift_cli.instruments.registry import MASKED_FOURIER, REGISTRY
from phaselift_cli.io.frames.sources import source_files
from phaselift_cli.io.images import read_modes
from phaselift_cli.io.store.results import Result
from phaselift_cli.problems.operator_problem import scaled_to
from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.report.metrics import (
    Comparison,
    DataFit,
    fit_patterns,
    relative_error,
    scale_mismatch,
    score_aligned,
)
from phaselift_cli.report.scores import COMPARED, Place, Scores
from phaselift_cli.workflows.lookup import Lookup, find_measurement

MOST_IN_DOUBLE = 2**24  # values of the data
SUMMARY_KEYS = (
    *("verdict", "residual", "rank", "iterations", "passes", "seconds", "stop_reason"),
    *("amplitude_residual", "pixel_size"),
)
SNAPSHOTS_SHOWN = 6


@dataclass(frozen=True)
class Judgement:
    comparison: Comparison | None  # needs a truth
    fit: DataFit | None  # needs the measurement
    lit: np.ndarray | None  # so does this
    ambiguities: str | None = None
    tensor_error: float | None = None  # on the lit pixels, if the result or the truth has modes
    pixel_aspect: float | None = None  # the result's, or else the measurement's


def _problem_of(result: Result) -> str:
    name = result.summary.get("problem") or (result.summary.get("details") or {}).get("problem")
    return str(name) if name in REGISTRY else MASKED_FOURIER


def _answer(result: Result) -> Answer:
    signals = [each for each in (result.image, result.partner) if each is not None]
    pixel_size = result.summary.get("pixel_size")
    return Answer(signals, result.arrays, result.fitted, pixel_size, result.modes)


def _judge(result: Result, measurement: Measurement | None, truth: np.ndarray | None) -> Judgement:
    """As the instrument prescribes. The truth may be a stack of modes."""
    instrument = instrument_named(measurement.problem if measurement else _problem_of(result))
    answer, modes, lit, fit = _answer(result), result.modes, result.arrays.get("lit"), None
    aspect = result.summary.get("pixel_aspect")
    if measurement is not None:
        is_small = next(iter(measurement.arrays.values())).size <= MOST_IN_DOUBLE
        build = Build("double" if is_small and not result.fitted else "single")
        with naming(measurement.source):
            problem = instrument.problem(measurement, build)
        fit = fit_patterns(instrument.patterns(problem, answer), problem.has_corner_beam)
        lit = problem.adopt(result.fitted).lit
        aspect = aspect or problem.pixel_aspect
    if truth is None:
        return Judgement(None, fit, lit, pixel_aspect=aspect)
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
    return Judgement(comparison, fit, lit, instrument.removed(answer), apart, aspect)


@dataclass(frozen=True)
class References:
    """What the user gave in place of the measurement and truth that a result names."""

    truth: np.ndarray | None = None
    truth_path: Path | None = None
    data: Path | None = None


def load_references(truth: Path | None, data: Path | None) -> References:
    image = None if truth is None else read_modes(truth)
    if image is not None and not image.any():
        raise InputError(f"{truth}: the truth is zero everywhere, so no relative error exists")
    if data is not None and not any(map(os.path.exists, source_files(data))):
        raise InputError(f"{data}: no such file")
    return References(image, truth, data)


def evaluate(result: Result, references: References, *, snapshots: bool = False) -> Evaluation:
    if not np.isfinite(result.image).all():
        raise TfprError(f"{result.path}: the image holds values that are not finite")
    lookup = find_measurement(result, references.data)
    judgement = _judge(result, lookup.measurement, _choose_truth(result, references, lookup))
    return Evaluation(
        scores=_scores(result, lookup, judgement),
        image=result.image,
        partner=result.partner,
        modes=result.modes,
        comparison=judgement.comparison,
        fit=judgement.fit,
        log=result.log,
        snapshots=_snapshot_images(result) if snapshots else {},
        config=result.config,
        details=result.summary.get("details") or {},
        pixel_size=result.summary.get("pixel_size"),
        pixel_aspect=judgement.pixel_aspect or 1.0,
        wavelength=result.summary.get("wavelength"),
        lit=judgement.lit,
        place=Place.of(result.summary),
        arrays=result.arrays,
        fitted=result.fitted,
    )


def _choose_truth(result: Result, references: References, lookup: Lookup) -> np.ndarray | None:
    truth, name = references.truth, str(references.truth_path)
    if truth is None and lookup.measurement is not None:
        truths, name = lookup.measurement.truths, lookup.name
        truth = truths.get("truth_modes", truths.get("truth"))
    if truth is None or not truth.any():
        return None
    truth = instrument_named(_problem_of(result)).under(_answer(result), truth)
    if result.image.shape not in (truth.shape, truth.shape[1:]):
        raise InputError(
            f"{result.path}: the image has shape {result.image.shape}, "
            f"but the truth in {name} has shape {truth.shape}"
        )
    return truth


def _scores(result: Result, lookup: Lookup, judgement: Judgement) -> Scores:
    summary, comparison = result.summary, judgement.comparison
    scores = Scores(
        input=str(result.path),
        output=str(result.path),
        status=summary["status"],
        tensor_error=judgement.tensor_error,
        pixel_aspect=judgement.pixel_aspect,
        measurement=lookup.name,
        measurement_status=lookup.status,
        reasons=list(summary.get("reasons") or ()),
        warnings=list(_warnings(result, lookup, comparison)),
        ambiguities=judgement.ambiguities,
        resolution=(summary.get("details") or {}).get("resolution"),
        **{key: summary[key] for key in SUMMARY_KEYS if key in summary},
        **{key: getattr(comparison, key) for key in COMPARED if comparison},
    )
    return scores if judgement.fit is None else replace(scores, residual=judgement.fit.residual)


def _warnings(result: Result, lookup: Lookup, comparison: Comparison | None) -> Iterator[str]:
    if lookup.note:
        yield lookup.note
    if not result.finished:
        yield "the run is not finished: continue it with tfpr reconstruct --resume"
    if comparison and (mismatch := scale_mismatch(comparison.aligned, comparison.truth)):
        factor, error = mismatch
        yield (
            f"the truth seems to be in other units: it is {factor:.3g} times the image, "
            f"and in the same units the error would be {error:.1e}"
        )
    if comparison and np.array_equal(comparison.truth, np.abs(comparison.truth)):
        error = relative_error(np.abs(comparison.aligned), comparison.truth)
        if comparison.relative_error > max(5 * error, 0.01):
            yield (
                "the truth has no phase, so the image's phase counts as error; "
                f"the error of the amplitude alone is {error:.1e}"
            )


def _snapshot_images(result: Result) -> dict[int, np.ndarray]:
    """The leading component of a few snapshots, spread evenly from the first to the last."""
    saved = result.snapshot_iterations
    images = {}
    for position in np.linspace(0, len(saved) - 1, min(len(saved), SNAPSHOTS_SHOWN)):
        iteration = saved[round(position)]
        factors = result.snapshot(iteration)
        values, vectors = factors["values"], factors["vectors"]
        leading = np.sqrt(float(values[0])) * vectors[0] if len(values) else 0 * result.image
        if "right_vectors" in factors:  # two factors can trade any scale
            leading = scaled_to(leading, result.image)
        images[iteration] = leading
    return images
