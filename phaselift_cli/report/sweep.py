"""The figures that a sweep reports for each experiment."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Experiment:
    """One point of the grid. The names are those of `tfpr simulate`'s options."""

    masks: str
    num_masks: int
    noise: float
    photons: float | None

    def __str__(self) -> str:
        return f"{self.num_masks} × {self.masks}, {self.noise_label}"

    @property
    def noise_label(self) -> str:
        if self.photons is not None:
            return f"{self.photons:g} photon{'s' * (self.photons != 1)}"
        return f"{100 * self.noise:g}% noise" if self.noise else "clean"


@dataclass(frozen=True)
class Trial:
    error: float
    covered_error: float
    coverage: float
    verdict: str
    passes: int


@dataclass(frozen=True)
class Tested(Experiment):
    """The field names are the JSON keys and the CSV columns. None means that no trial ended."""

    trials: int
    success_rate: float
    good_rate: float
    median_error_covered: float | None = None
    worst_error_covered: float | None = None
    median_error: float | None = None
    coverage: float | None = None
    median_passes: float | None = None
    failed: int = 0
    fingerprint: str = ""  # of the pictures, options and settings, for --resume

    @property
    def experiment(self) -> Experiment:
        return Experiment(self.masks, self.num_masks, self.noise, self.photons)

    def summary(self) -> str:
        text = f"{self}: {round(self.success_rate * self.trials)} of {self.trials} succeeded"
        if self.median_error is None:
            return text
        errors = f"{self.median_error:.1e}, on covered pixels {self.median_error_covered:.1e}"
        return f"{text}; median error {errors}"


def summarise(experiment: Experiment, trials: Sequence[Trial | None], max_error: float) -> Tested:
    """None is a trial that broke off. It is no success, and has no error for the medians."""
    count, ended = len(trials), [trial for trial in trials if trial is not None]
    covered = [trial.covered_error for trial in ended]

    def median(values: list[float]) -> float | None:
        return float(np.median(values)) if values else None

    return Tested(
        **vars(experiment),
        trials=count,
        success_rate=sum(error <= max_error for error in covered) / count,
        good_rate=sum(trial.verdict == "good" for trial in ended) / count,
        median_error_covered=median(covered),
        worst_error_covered=max(covered, default=None),
        median_error=median([trial.error for trial in ended]),
        coverage=median([trial.coverage for trial in ended]),
        median_passes=median([trial.passes for trial in ended]),
        failed=count - len(ended),
    )
