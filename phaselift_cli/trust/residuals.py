"""Splits what an image leaves unexplained into noise and a misfit of the model.

Noise is independent from pixel to pixel, whatever its size in each. What a wrong model or a wrong
image leaves is alike in neighbours, or it follows the fitted intensity.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.pointwise import inner
from phaselift_cli.models.detector import BACKGROUND, GAINS
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.noise import NoiseEvidence, noise_evidence, variance_model
from phaselift_cli.solvers.polish.choice import NOISE_MARGIN

SAMPLE_PIXELS = 1 << 20
CHANCE = 3.0  # standard errors of a correlation that prove nothing
SPECKLE = 0.4  # the correlation of neighbours in a pattern that is oversampled twice
LEVELS = 8
SHOWN_MARGINS = (2.0, 6.0)  # lines with invalid pixels show no noise, and may hold most of it
COUNT_MARGIN = 2.0  # of a variance
OUTLYING = 5.0  # standard deviations; noise has next to nothing beyond
BRIGHT = 5.0  # in means of the data
LEAST_SHARE = 0.25  # of the squared misfit, that a cause must explain


class Residuals(NamedTuple):
    model_share: float  # of the squared misfit
    felt_share: float  # the same, with each pixel weighted by its force on the image
    contrast: float  # the misfit that frames without any pattern would leave
    is_told: bool  # else a wrong image would leave residuals as white as noise does
    cause: str | None
    excess: float  # the share of the squared misfit that is beyond the noise of the counts


def examine(
    problem: IntensityProblem,
    fitted: np.ndarray,
    other: np.ndarray,
    residual: float,
    calibrated: Collection[str],
) -> Residuals:
    """`fitted` is the image's packed prediction, and `other` that of an image nearby. What a
    calibration has been free to fit is named as no cause."""
    model, nearby, data, roles = _some_frames(
        problem, fitted, other, problem.data, problem.frames.roles
    )
    noise = noise_evidence(problem)
    used, model = roles != 0, np.maximum(model, 0)
    step = max(1, used.size >> 14) | 1
    read, gain = variance_model(*(a.ravel()[::step][used.ravel()[::step]] for a in (model, data)))
    scatter = np.sqrt(model + np.float32(read / gain + 0.01 * problem.frames.typical_level))
    plain = (data - model) / scatter * used
    limit = OUTLYING * np.sqrt(_frame_means(plain**2, used))  # exposures may differ
    scores = _unit(np.clip(plain, -limit, limit), used)

    speckle = _neighbours(_unit((nearby - model) / scatter, used), used, 1)
    share = _structured(scores, model, used, speckle)
    felt = _structured(_unit(scores * np.sqrt(model) / scatter, used), model, used, speckle)
    beyond = _beyond_shown_noise(problem, noise, residual)
    excess = _beyond_counts(model[used], data[used], noise.count_size)
    share, felt = max(share, beyond, excess), max(felt, beyond, excess)
    amplitudes = np.sqrt(model) * used
    varying = (amplitudes - _frame_means(amplitudes, used)) * used
    contrast = 2 * float(np.sum(varying**2) / np.count_nonzero(used)) ** 0.5
    sample, tried = (
        Sample(data, model, scatter, used, plain),
        [*filter(problem.may_fit, calibrated)],
    )
    cause = named_cause(sample, share, problem.data_scale, tried)
    is_told = speckle > SPECKLE / 4 or residual <= NOISE_MARGIN * noise.level
    return Residuals(float(share), float(felt), contrast, is_told, cause, excess)


def _beyond_shown_noise(problem: IntensityProblem, noise: NoiseEvidence, residual: float) -> float:
    """Oversampled data show all of their noise, so more than that is a fault, however white."""
    if noise.source != "oversampling" or not residual:
        return 0.0
    margin = SHOWN_MARGINS[not problem.frames.is_whole]
    return max(1 - (margin * noise.level / residual) ** 2, 0.0)


def _beyond_counts(model: np.ndarray, data: np.ndarray, count: float) -> float:
    """A count's variance is its mean times the camera's gain, which the faint pixels show. More
    than that in the bright ones is a fault, however white."""
    order = np.argsort(model := model[:: (step := len(model) >> 15 | 1)])
    if not count or len(order) < 100 * LEVELS:
        return 0.0
    squares = np.minimum(
        squares := (data[::step] - model) ** 2 / (model + count), np.quantile(squares, 0.998)
    )
    gains = np.maximum([squares[each].mean() for each in np.array_split(order, LEVELS)], count)
    least = int(np.argmin(gains))
    return float(np.sum(np.maximum(gains[least:] - COUNT_MARGIN * gains[least], 0)) / gains.sum())


def _structured(scores: np.ndarray, model: np.ndarray, used: np.ndarray, speckle: float) -> float:
    near, far = (_neighbours(scores, used, lag) for lag in (1, 2))
    # The model's part is at least as correlated as speckle. A bell through both lags may say more.
    kept = max(speckle, SPECKLE, min(far / (near or 1), 1) ** (1 / 3))
    alike = max(near / kept, far)
    return min(max(alike, _by_level(scores, model, used)), 1.0)


def _some_frames(problem: IntensityProblem, *packed: np.ndarray) -> list[np.ndarray]:
    frames = problem.frames
    has_data = np.flatnonzero(frames.used_by_frame)
    count = min(len(has_data), max(2, SAMPLE_PIXELS // frames.layout.frame_size), 64)
    chosen = has_data[np.linspace(0, len(has_data) - 1, count).astype(int)]
    return [frames.unpack(each, chosen) for each in packed]


def _frame_means(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    means = values.sum(axis=(1, 2), dtype=float) / np.count_nonzero(used, axis=(1, 2))
    return means.astype(values.dtype)[:, None, None]


def _unit(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    values = values * used
    return values * (int(np.count_nonzero(used)) / (inner(values, values) or 1)) ** 0.5


def _beyond_chance(first: np.ndarray, second: np.ndarray, both: np.ndarray) -> float:
    products, count = first * second, max(int(np.count_nonzero(both)), 1)
    chance = CHANCE * float(np.sum(products**2, dtype=float)) ** 0.5
    return max(float(products.sum(dtype=float)) - chance, 0.0) / count


def _neighbours(scores: np.ndarray, used: np.ndarray, lag: int) -> float:
    pairs = ((np.s_[:, lag:], np.s_[:, :-lag]), (np.s_[:, :, lag:], np.s_[:, :, :-lag]))
    return max(_beyond_chance(scores[a], scores[b], used[a] & used[b]) for a, b in pairs)


def _by_level(scores: np.ndarray, model: np.ndarray, used: np.ndarray) -> float:
    """The share that a response curve would explain."""
    scores, model = scores[used], model[used]
    edges = np.quantile(model[:: max(1, len(model) >> 12)], np.arange(1, LEVELS) / LEVELS)
    levels = np.searchsorted(edges, model)
    explained = np.sum(np.bincount(levels, scores) ** 2 / np.maximum(np.bincount(levels), 1))
    return max(float(explained) - CHANCE * LEVELS, 0.0) / len(scores)


class Sample(NamedTuple):
    """Some frames, as (frame, row, column)."""

    data: np.ndarray
    model: np.ndarray
    scatter: np.ndarray  # the noise in each pixel, up to a factor
    used: np.ndarray
    scores: np.ndarray  # (data − model) / scatter where it is used, and else zero


def named_cause(
    sample: Sample, model_share: float, unit: float, tried: Collection[str] = ()
) -> str | None:
    """The fault that explains most, if that is much of the misfit. `unit` gives the user's data."""
    total = float(np.sum(sample.scores**2, dtype=float))
    found = {"saturation": _ceiling(sample, unit), "outliers": _outliers(sample)}
    found |= {BACKGROUND: _offset(sample, unit), GAINS: _gains(sample)}
    explained, sentence = max(each for name, each in found.items() if name not in tried)
    return sentence if explained > total * max(LEAST_SHARE, model_share / 3) else None


def _ceiling(sample: Sample, unit: float) -> tuple[float, str]:
    top = float(sample.data.max())
    clipped = sample.scores[sample.used & (sample.data >= top * (1 - 1e-6))]
    # The fit spreads what it cannot reach there over the other pixels.
    explained = 3 * float(np.sum(np.minimum(clipped, 0) ** 2)) * (len(clipped) > 3)
    return explained, f"The frames seem clipped at {top * unit:.4g}: set data.saturation."


def _outliers(sample: Sample) -> tuple[float, str]:
    scores = sample.scores[sample.used]
    is_far = scores > 2 * OUTLYING * np.quantile(np.abs(scores[::7]), 0.68)
    far = scores[is_far & (sample.data[sample.used] > BRIGHT)]  # a lone photon is no fault
    explained = float(np.sum(far**2)) * (len(far) < 0.02 * len(scores))
    return explained, "A few pixels lie far above the fit; if they are bad, set data.valid."


def _offset(sample: Sample, unit: float) -> tuple[float, str]:
    flat, shaped = (each * sample.used / sample.scatter for each in (1, sample.model))
    flat = flat - shaped * (np.vdot(shaped, flat) / np.vdot(shaped, shaped))
    size = float(np.vdot(flat, flat)) + 1e-30
    level = float(np.vdot(flat, sample.scores)) / size
    if level < 0:
        sentence = f"Dark pixels lie about {-level * unit:.3g} below the fit: check data.dark."
    else:
        sentence = (
            f"Dark pixels lie about {level * unit:.3g} above the fit, as with stray light, too "
            "low a data.dark, blur or partial coherence."
        )
    return level**2 * size, sentence


def _gains(sample: Sample) -> tuple[float, str]:
    shaped = sample.model * sample.used / sample.scatter
    sizes = np.sum(shaped**2, axis=(1, 2), dtype=float) + 1e-30
    excess = np.sum(shaped * sample.scores, axis=(1, 2), dtype=float) / sizes
    explained = float(sizes @ (excess - np.average(excess, weights=sizes)) ** 2)
    return explained, "Whole frames are brighter or darker than the fit: see data.exposure."
