"""Faults of a camera that leave their own mark on the residuals."""

from typing import NamedTuple

import numpy as np

OUTLYING = 5.0  # standard deviations; noise has next to nothing beyond
BRIGHT = 5.0  # in means of the data
LEAST_SHARE = 0.15  # of the squared misfit, that a cause must explain


class Sample(NamedTuple):
    """Some frames, as (frame, row, column)."""

    data: np.ndarray
    model: np.ndarray
    scatter: np.ndarray  # the noise in each pixel, up to a factor
    used: np.ndarray
    scores: np.ndarray  # (data − model) / scatter where it is used, and else zero


def named_cause(sample: Sample, model_share: float, unit: float) -> str | None:
    """The fault that explains most, if that is much of the misfit. `unit` gives the user's data."""
    total = float(np.sum(sample.scores**2, dtype=float))
    found = _ceiling(sample, unit), _outliers(sample), _offset(sample, unit), _gains(sample)
    explained, sentence = max(found, key=lambda each: each[0])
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
