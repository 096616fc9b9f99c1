"""What is said of a result, and the error bars that go with it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from phaselift_cli.problems.base import RANKING, Finding
from phaselift_cli.trust.contrast import over_contrast
from phaselift_cli.trust.uncertainty import phase_share, resolution, standard_errors


class ErrorPattern(NamedTuple):
    """Where the error of a framed image lies. Its size is the judgement's."""

    image: np.ndarray
    samples: Sequence[np.ndarray]
    lit: np.ndarray | None
    dimness: np.ndarray | float = 1.0  # of each pixel; zero where the image is known to be
    is_shrunk: bool = False  # whether a penalty has taken the noise out of the image
    margin: float = 1.1  # on the error bars, as errors have heavy tails
    has_slow_errors: bool = False
    sampled: float = 1.0  # the error that the samples stand for; there may be more
    floor: np.ndarray | None = None  # a further error of each pixel


class Judgement(NamedTuple):
    residual: float
    findings: Sequence[Finding]
    figures: dict[str, Any]
    amplitude_residual: float | None = None
    pattern: ErrorPattern | None = None
    contrast: float | None = None  # of the image, as a share of its norm

    @property
    def verdict(self) -> str:
        return max((each.verdict for each in self.findings), key=RANKING.index)

    @property
    def reasons(self) -> list[str]:
        return [each.reason for each in self.findings if each.reason]

    @property
    def error(self) -> float:
        errors = [each.error for each in self.findings]
        return float(max(errors)) if all(each < 1 for each in errors) else 1.0

    def adding(self, findings: Sequence[Finding]) -> Self:
        return self._replace(findings=[*self.findings, *findings])

    def details(self) -> dict[str, Any]:
        error, details = self.error, {"estimated_error": self.error}
        if self.contrast is not None:
            details["contrast_error"] = over_contrast(error, self.contrast)
        if (pattern := self.pattern) and pattern.samples:
            details["phase_share"] = phase_share(pattern.image, pattern.samples, pattern.lit)
        if pattern and self.verdict == "poor":  # no detail of it is vouched for
            return details | self.figures | {"resolution": float(max(pattern.image.shape))}
        if pattern and "resolution" not in self.figures:
            unsampled = max(1 - (pattern.sampled / (error or 1)) ** 2, 0.0)
            details["resolution"] = resolution(
                pattern.image, pattern.samples, error, pattern.lit, pattern.is_shrunk, unsampled
            )
        return details | self.figures

    def uncertainty(self, image: np.ndarray) -> np.ndarray | None:
        """In the units of `image`, which is the judged one in any scale."""
        if not (pattern := self.pattern):
            return None
        errors = standard_errors(
            pattern.image,
            pattern.samples,
            pattern.lit,
            pattern.dimness,
            pattern.margin * self.error,
            pattern.has_slow_errors,
        )
        errors = errors if pattern.floor is None else np.hypot(errors, pattern.floor)
        unit = float(np.abs(image).max()) / float(np.abs(pattern.image).max())
        return errors.astype(image.real.dtype, copy=False) * unit


def graded(error: float, limits: tuple[float, float]) -> str:
    return RANKING[sum(not error <= limit for limit in limits)]
