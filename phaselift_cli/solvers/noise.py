"""Estimates the noise in intensities, and the convex problem's data term from that."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from phaselift_cli.core.pointwise import chunks
from phaselift_cli.models.detector import Loss, LossKind
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.settings import FidelitySettings, Settings

CLEAN = 1e-5  # noise below this share of the data is taken as rounding
MIN_SAMPLES = 24
FEW = 5.0  # counts
NEAR_GAUSSIAN = 30.0  # a larger shift gains nothing, and bright peaks would slow the descent
# The mean of the negative values that Gaussian noise makes of an even spread of positive ones.
NEGATIVE_MEAN = (np.pi / 8) ** 0.5


class NoiseEvidence(NamedTuple):
    """What the data alone say, before any fit."""

    level: float  # the noise's norm as a fraction of the data's
    source: str  # empty if nothing speaks for or against noise
    count_size: float  # the value of one count in the solver's units, or 0 if they are no counts


def noise_evidence(problem: IntensityProblem) -> NoiseEvidence:
    sample = problem.frames.sample().astype(np.float64)
    count = _count_size(sample)
    variance, source = _beyond_autocorrelation(problem), "oversampling"
    if problem.noise_variance is not None:
        variance = problem.noise_variance / problem.data_scale**2
    if variance is None:
        negative = sample[sample < 0]
        variance, source = count, "counts" if count else ""  # Poisson, as the mean is 1
        if len(negative) >= MIN_SAMPLES:
            variance, source = count + (negative.mean() / NEGATIVE_MEAN) ** 2, "negative values"
    level = float(variance * problem.frames.used_count) ** 0.5 / problem.data_norm
    return NoiseEvidence(level, source, count)


def _count_size(sample: np.ndarray) -> float:
    """The step between values, if the lower ones repeat on an even grid."""
    low = np.sort(sample)[: len(sample) * 3 // 4]
    values = np.unique(low)
    if len(values) < 2:
        values = np.unique(sample)[:20]
    if len(values) < 2 or len(values) > 0.9 * len(low):
        return 0.0
    gaps = np.diff(values) / np.diff(values).min()
    on_grid = np.abs(gaps - gaps.round()).max() < 0.02 and np.median(gaps) < 3.5
    return float(np.diff(values).min()) if on_grid else 0.0


def _beyond_autocorrelation(problem: IntensityProblem) -> float | None:
    """A line of a pattern is the transform of an autocorrelation, which is zero from the lag of
    the image's size on. What is found at that lag is noise. Returns its mean variance."""
    if problem.wave_shape is None:
        return None
    squares = []
    for at in chunks(problem.frames.count, 1):
        (frame,), (used,) = problem.frames.read(at)
        for axis, (size, length) in enumerate(zip(problem.wave_shape, frame.shape, strict=True)):
            if length >= 2 * size:
                wave = np.cos(2 * np.pi * size / length * np.arange(length)).astype(frame.dtype)
                lag = frame @ wave if axis else wave @ frame
                squares.append(lag[used.all(axis=axis)].astype(float) ** 2 / (wave @ wave))
    found = np.concatenate([np.zeros(0), *squares])
    return float(found.mean()) if len(found) >= MIN_SAMPLES else None


def variance_model(fitted: np.ndarray, measured: np.ndarray) -> tuple[float, float]:
    """The likeliest read noise and gain in: variance = read + gain · intensity. For each ratio of
    the two, the gain is a mean."""
    fitted = np.maximum(fitted, 0, dtype=np.float64)
    squares, level = (fitted - measured) ** 2, float(fitted.mean()) or 1.0

    def gain_at(shift: float) -> float:
        return float(np.mean(squares / (fitted + shift))) + 1e-30

    def cost(digits: float) -> float:
        shift = level * 10**digits
        return float(np.log(gain_at(shift)) + np.log(fitted + shift).mean())

    shift = level * 10 ** minimize_scalar(cost, bounds=(-8, 4), options={"xatol": 0.01}).x
    return float(shift * (gain := gain_at(shift))), gain


def likelihood(problem: IntensityProblem, kind: str) -> Loss:
    """The loss for a kind of fidelity. Under `auto`, the image's misfits choose it."""
    frames = problem.frames
    if kind in ("tikhonov", "ball"):
        return Loss(LossKind.GAUSSIAN)
    # It keeps the logarithm's derivative bounded. Where most pixels count nothing, the others'
    # level would take all say from them.
    count = _count_size(sample := frames.sample().astype(np.float64))
    least = 0.01 * (max(float(np.median(sample)), FEW * count) if count else frames.typical_level)
    if kind == "poisson":
        return Loss(LossKind.POISSON, least)
    part = problem.excerpt()  # a long scan's prediction would be twice the size of its counts
    measured = part.frames.sample()
    read, gain = variance_model(part.frames.sample(part.predict()), measured)
    # Shifted so, Poisson counts have the variance of counts with read noise.
    shift = max(read / gain, least, -2 * float(measured.min()))
    return Loss(LossKind.POISSON, min(shift, NEAR_GAUSSIAN * frames.typical_level))


def convex_fidelity(
    problem: IntensityProblem, settings: Settings, residual: float
) -> FidelitySettings:
    """Fills in what the user has left open. `residual` is that of a fit, if there was one."""
    given, norm, problem = settings.fidelity, problem.data_norm, problem.linear()
    if given.kind == "auto":
        # The discrepancy principle, less the share of the noise that any good fit follows.
        share = max(1 - problem.real_unknowns / problem.frames.used_count, 0.25)
        misfit = residual * norm / problem.data_norm
        if (level := misfit or noise_evidence(problem).level) < CLEAN:
            return FidelitySettings(kind="exact")
        return FidelitySettings(kind="ball", noise=min(misfit or level * share**0.5, 0.95))
    if given.kind == "poisson" and given.alpha is None:
        # The weight of a Gaussian prior under which the image has the energy that the data show.
        count = noise_evidence(problem).count_size or 1 / problem.data_scale
        flat = settings.space.mu[0] if settings.space.kind == "sobolev" else 1.0
        alpha = count * problem.covered_count / (flat * problem.total_light)
        return given.model_copy(update={"alpha": alpha * problem.data_scale / problem.tensor_scale})
    return given
