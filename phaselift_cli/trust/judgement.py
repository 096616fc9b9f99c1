"""What is said of a result, and the error bars that go with it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from phaselift_cli.problems.base import RANKING, Finding
from phaselift_cli.trust.uncertainty import resolution, standard_errors


class ErrorPattern(NamedTuple):
    """Where the error of a framed image lies. Its size is the judgement's."""

    image: np.ndarray
    samples: Sequence[np.ndarray]
    lit: np.ndarray | None
    dimness: np.ndarray | float = 1.0  # of each pixel; zero where the image is known to be
    is_shrunk: bool = False  # whether a penalty has taken the noise out of the image
    margin: float = 1.0  # on the error bars, for what the estimate leaves out
    floor: np.ndarray | None = None  # a further error of each pixel


class Judgement(NamedTuple):
    residual: float
    findings: Sequence[Finding]
    figures: dict[str, Any]
    amplitude_residual: float | None = None
    pattern: ErrorPattern | None = None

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
        details = {"estimated_error": self.error} | self.figures
        if pattern := self.pattern:
            details["resolution"] = resolution(
                pattern.image, pattern.samples, self.error, pattern.lit, pattern.is_shrunk
            )
        return details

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
        )
        errors = errors if pattern.floor is None else np.hypot(errors, pattern.floor)
        unit = float(np.abs(image).max()) / float(np.abs(pattern.image).max())
        return errors.astype(image.real.dtype, copy=False) * unit


def graded(error: float, limits: tuple[float, float]) -> str:
    return RANKING[sum(not error <= limit for limit in limits)]
