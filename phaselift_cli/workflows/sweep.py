"""Simulate and reconstruct over a grid of experiments, in memory, and keep the statistics."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from phaselift_cli.core.resources import available_memory, usable_cores
from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.instruments.base import Answer, Build
from phaselift_cli.instruments.coded.masks import covered_pixels
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.registry import MASKED_FOURIER, instrument_named
from phaselift_cli.instruments.simulation import MAX_COUNT, Recipe, Specimen
from phaselift_cli.io.config.schema import Config
from phaselift_cli.io.frames.sources import source_files
from phaselift_cli.io.images import read_phase
from phaselift_cli.io.limits import check_memory, check_stack_shape, format_bytes
from phaselift_cli.io.store.atomic import check_output, write_bytes
from phaselift_cli.io.store.tables import write_csv
from phaselift_cli.report.metrics import relative_error
from phaselift_cli.report.sweep import Experiment, Tested, Trial, summarise
from phaselift_cli.solvers.memory import MemoryPlan
from phaselift_cli.solvers.reconstruction import Reconstruction
from phaselift_cli.workflows.running.batch import Attempt, attempt
from phaselift_cli.workflows.simulate import checked, item_seed, load_specimen

MAX_RUNS = 10_000
MAX_NOISE_LEVELS = 12
MAX_DETECTOR_PIXELS = 2**33  # over all runs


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
    image: Path
    seed: int

    def __str__(self) -> str:
        return f"{self.image}, {self.experiment}, seed {self.seed}"


class Sweep:
    """Making one checks the grid and reads the images, so that what cannot work fails at once."""

    def __init__(self, images: Sequence[Path], plan: Plan, config: Config) -> None:
        self._plan, self._config = plan, config
        self._seeds = range(plan.seed, plan.seed + plan.trials)
        self._instrument = instrument_named(MASKED_FOURIER)
        self._recipe = checked(
            Recipe(oversample=plan.oversample, optics=config.optics, faults=plan.faults)
        )
        blank = Specimen(np.broadcast_to(1.0, plan.size), None, plan.size)
        shape, self._simulation_bytes = self._instrument.simulated_size(
            blank, replace(self._recipe, num_masks=max(plan.num_masks))
        )
        self._frame_shape = shape[1:]
        images = list(dict.fromkeys(images))
        self.run_count = self._check_grid(len(images))
        if config.prior.support is not None:
            raise InputError("prior.support: a sweep crops and scales its images, so none fits")
        phase = None if plan.phase is None else read_phase(plan.phase, plan.phase_range)
        self._objects = {path: load_specimen(path, plan.size, phase) for path in images}
        for path, specimen in self._objects.items():
            if not specimen.image.any():
                raise InputError(f"{path}: the image is zero everywhere")
        self.rows: list[Tested] = []

    def run(self) -> Iterator[Attempt[Run, Trial] | Tested]:
        """Each trial as it ends, and each experiment's row after its last trial."""
        for experiment in self._plan.experiments():
            trials: list[Trial | None] = []
            for image, seed in itertools.product(self._objects, self._seeds):
                outcome = attempt(self._try, Run(experiment, image, seed))
                if isinstance(outcome.error, InputError) and not (self.rows or trials):
                    raise outcome.error  # settings that the solver refuses would fail every run
                trials.append(outcome.value)
                yield outcome
            self.rows.append(summarise(experiment, trials, self._plan.max_error))
            yield self.rows[-1]

    def _try(self, run: Run) -> Trial:
        try:
            return self._solve(run)
        except TfprError as error:
            raise type(error)(f"{run}: {error}") from None

    def _solve(self, run: Run) -> Trial:
        instrument, recipe = self._instrument, replace(self._recipe, **vars(run.experiment))
        try:
            made = instrument.simulate(
                self._objects[run.image], recipe, item_seed(run.seed, run.image)
            )
        except InputError as error:  # bad luck in this draw, not bad input
            raise TfprError(str(error)) from None
        truth, masks = made.arrays["truth"], made.arrays["masks"]
        build = Build(self._config.precision, usable_cores())
        problem = instrument.problem(Measurement(MASKED_FOURIER, made.arrays, made.setup), build)
        del made
        solver = Reconstruction(problem, self._config, spare_bytes=self._memory(len(masks)).spare)
        outcome, covered = solver.complete(), covered_pixels(masks)
        answer = Answer([outcome.image], outcome.arrays, outcome.fitted, outcome.pixel_size)
        image = instrument.aligned(answer, {"truth": truth}, 1.0)
        return Trial(
            error=relative_error(image, truth),
            covered_error=relative_error(image, truth, covered),
            coverage=float(covered.mean()),
            verdict=outcome.verdict,
            passes=outcome.passes,
        )

    def _check_grid(self, image_count: int) -> int:
        """The number of runs, found without listing them."""
        plan, levels = self._plan, len(self._plan.levels())
        if levels > MAX_NOISE_LEVELS:
            raise InputError(
                f"--noise and --photons give {levels} levels; the limit is {MAX_NOISE_LEVELS}"
            )
        repeats = len(plan.masks) * levels * plan.trials * image_count
        if (runs := repeats * len(plan.num_masks)) > MAX_RUNS:
            raise InputError(
                f"the grid has {runs:,} runs (mask kinds × counts × noise levels × trials × "
                f"images); the limit is {MAX_RUNS:,}"
            )
        largest = (max(plan.num_masks), *self._frame_shape)
        check_stack_shape("--num-masks, --size and --oversample", largest)
        frame = math.prod(self._frame_shape)
        if (pixels := repeats * sum(plan.num_masks) * frame) > MAX_DETECTOR_PIXELS:
            raise InputError(
                f"the grid has {pixels:.2g} detector pixels over its {runs:,} runs; the limit is "
                f"{MAX_DETECTOR_PIXELS:.2g}. Lower --size or --trials, or split the grid"
            )
        if max(plan.photons, default=0) * math.prod(largest) > MAX_COUNT:
            raise InputError(f"--photons: {max(plan.photons):g} a pixel are too many to count")
        if not (need := self._memory(largest[0])).fits:
            raise InputError(
                f"the largest run needs {format_bytes(need.bytes)} of memory, more than "
                "it may have. Lower --size or --num-masks"
            )
        check_memory("the images", 16 * image_count * math.prod(plan.size) + self._simulation_bytes)
        return runs

    def _memory(self, count: int) -> MemoryPlan:
        free = available_memory()
        shapes = {"masks": (count, *self._plan.size), "intensities": (count, *self._frame_shape)}
        budget = min(free, self._config.memory or free)
        return self._instrument.memory(shapes, self._recipe.optics, self._config, budget)


@dataclass(frozen=True)
class SweepFiles:
    table: Path
    plot: Path

    @classmethod
    def checked(cls, output: Path, inputs: Sequence[Path], force: bool) -> "SweepFiles":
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
            check_output(target, protected, force)
        return files

    def save_table(self, rows: Sequence[Tested]) -> None:
        write_csv(self.table, Tested, rows)

    def save_plot(self, rows: Sequence[Tested], max_error: float) -> None:
        from phaselift_cli.report.sweep_plot import render_sweep

        write_bytes(self.plot, render_sweep(rows, max_error))
