"""Estimates the noise in intensities."""

from typing import NamedTuple

import numpy as np

from phaselift_cli.problems.intensity import IntensityProblem

CLEAN = 1e-5  # noise below this share of the data is taken as rounding
MIN_SAMPLES = 24
# The mean of the negative values that Gaussian noise makes of an even spread of positive ones.
NEGATIVE_MEAN = (np.pi / 8) ** 0.5


class NoiseEvidence(NamedTuple):
    """What the data alone say, before any fit."""

    level: float  # the noise's norm as a fraction of the data's
    source: str  # empty if nothing speaks for or against noise
    count_size: float  # the value of one count in the solver's units, or 0 if they are no counts


def noise_evidence(problem: IntensityProblem) -> NoiseEvidence:
    sample = problem.sample(problem.data).astype(np.float64)
    count = _count_size(sample)
    variance, source = _beyond_autocorrelation(problem), "oversampling"
    if problem.noise_variance is not None:
        variance = problem.noise_variance / problem.data_scale**2
    if variance is None:
        negative = sample[sample < 0]
        variance, source = count, "counts" if count else ""  # Poisson, as the mean is 1
        if len(negative) >= MIN_SAMPLES:
            variance, source = count + (negative.mean() / NEGATIVE_MEAN) ** 2, "negative values"
    level = float(variance * problem.used_count) ** 0.5 / problem.data_norm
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
    optics, squares = problem.optics, []
    frames = (each.reshape(optics.frames, -1) for each in (problem.data, problem.roles))
    for data, roles in zip(*frames, strict=True):
        frame, used = optics.layout.unpack_frame(data), optics.layout.unpack_frame(roles)
        for axis, (size, length) in enumerate(zip(problem.wave_shape, frame.shape, strict=True)):
            if length >= 2 * size:
                wave = np.cos(2 * np.pi * size / length * np.arange(length))
                lag = frame @ wave if axis else wave @ frame
                squares.append(lag[used.all(axis=axis)] ** 2 / (wave @ wave))
    found = np.concatenate([np.zeros(0), *squares])
    return float(found.mean()) if len(found) >= MIN_SAMPLES else None


def variance_model(fitted: np.ndarray, measured: np.ndarray) -> tuple[float, float]:
    """Read noise and gain in: variance = read + gain · intensity, from the misfits."""
    fitted = np.maximum(fitted, 0, dtype=np.float64)
    squares, design = (fitted - measured) ** 2, np.stack([np.ones_like(fitted), fitted], axis=1)
    least = 1e-4 * float(np.median(squares)) + 1e-30
    model = np.array([1.0, 1.0])
    for _ in range(8):  # a squared misfit scatters in proportion to its mean
        spread = design @ model
        model = np.linalg.lstsq(design / spread[:, None], squares / spread)[0].clip(least)
    return float(model[0]), float(model[1])
