"""The grid of a sweep, and one run in it."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from phaselift_cli.report.sweep import Experiment


@dataclass(frozen=True)
class Plan:
    """The options of `tfpr sweep` that shape the experiments."""

    phase: Path | None
    phase_range: float
    size: tuple[int, int]
    masks: tuple[str, ...]
    num_masks: tuple[int, ...]
    noise: tuple[float, ...]
    photons: tuple[float, ...]
    oversample: float
    trials: int
    seed: int
    max_error: float
    faults: Mapping[str, float] = field(default_factory=dict)

    def levels(self) -> list[tuple[float, float | None]]:
        """Gaussian and photon noise are levels on one axis, each from weak to strong."""
        gaussian = sorted(self.noise) or ([] if self.photons else [0.0])
        counted = sorted(self.photons, reverse=True)
        return [*((noise, None) for noise in gaussian), *((0.0, mean) for mean in counted)]

    def experiments(self) -> list[Experiment]:
        grid = itertools.product(self.levels(), self.masks, sorted(self.num_masks))
        return [Experiment(kind, count, *level) for level, kind, count in grid]


@dataclass(frozen=True)
class Run:
    experiment: Experiment
    input: Path  # the picture
    seed: int

    def __str__(self) -> str:
        return f"{self.input}, {self.experiment}, seed {self.seed}"
