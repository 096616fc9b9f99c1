"""The grid of a sweep, one run in it, and the table and plot that it writes and goes on from."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from phaselift_cli.errors import InputError
from phaselift_cli.io.frames.sources import source_files
from phaselift_cli.io.store.atomic import check_output, write_bytes
from phaselift_cli.io.store.tables import read_csv, write_csv
from phaselift_cli.report.sweep import Experiment, Tested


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


@dataclass(frozen=True)
class SweepFiles:
    table: Path
    plot: Path

    @classmethod
    def checked(
        cls, output: Path, inputs: Sequence[Path], force: bool, resume: bool
    ) -> "SweepFiles":
        """`output` is the CSV file, or else the folder for sweep.csv. The plot goes beside it."""
        if output.suffix.lower() == ".csv":
            table = output
        elif str(output) == "-" or (output.suffix and not output.is_dir()):
            raise InputError(f"{output}: give a .csv file or a folder; the plot goes beside it")
        else:
            table = output / "sweep.csv"
        files = cls(table, table.with_suffix(".png"))
        protected = [file for path in inputs for file in source_files(path)]
        for target in (files.plot, files.table):
            check_output(target, protected, force or (resume and table.exists()))
        return files

    def earlier_rows(self, fingerprint: str, force: bool) -> list[Tested]:
        """With `force`, a table that cannot be continued is begun again."""
        try:
            rows = read_csv(self.table, Tested) if self.table.exists() else []
            if any(row.fingerprint != fingerprint for row in rows):
                raise InputError(f"{self.table}: comes from other pictures, options or settings")
        except InputError as error:
            if force:
                return []
            raise InputError(
                f"{error}, so it cannot be resumed. Add --force to replace it"
            ) from None
        return rows

    def save_table(self, rows: Sequence[Tested]) -> None:
        write_csv(self.table, Tested, rows)

    def save_plot(self, rows: Sequence[Tested], max_error: float) -> None:
        from phaselift_cli.report.sweep_plot import render_sweep

        write_bytes(self.plot, render_sweep(rows, max_error))
