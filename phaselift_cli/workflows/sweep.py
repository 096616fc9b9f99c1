"""Simulate and reconstruct over a grid of experiments, in memory, and keep the statistics."""

import hashlib
import itertools
import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from phaselift_cli.core.resources import Share, usable_cores
from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.instruments.base import Answer, Build, checksum_of, instrument_named
from phaselift_cli.instruments.coded.bench.simulation import CELLS
from phaselift_cli.instruments.coded.masks import covered_pixels
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.registry import MASKED_FOURIER
from phaselift_cli.instruments.simulation import MAX_COUNT, Recipe, Specimen, resized
from phaselift_cli.io.config.schema import Config
from phaselift_cli.io.images import read_image, read_phase
from phaselift_cli.io.limits import check_memory, check_stack_shape, format_bytes
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.report.metrics import relative_error
from phaselift_cli.report.sweep import Experiment, Tested, Trial, summarise
from phaselift_cli.solvers.memory import MemoryPlan
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.workflows.running.batch import Attempt, run_items
from phaselift_cli.workflows.running.interrupts import Interrupted
from phaselift_cli.workflows.running.local_pool import LocalPool
from phaselift_cli.workflows.running.parallel import run_parallel
from phaselift_cli.workflows.simulate import checked, item_seed, load_specimen
from phaselift_cli.workflows.sweep_plan import Plan, Run

MAX_RUNS = 10_000
MAX_NOISE_LEVELS = 12
MAX_DETECTOR_PIXELS = 2**33  # over all runs
NOT_IN_A_ROW = ("masks", "num_masks", "noise", "photons", "phase")


class Sweep:
    """Making one checks the grid and reads the images, so that what cannot work fails at once."""

    def __init__(
        self, images: Sequence[Path], plan: Plan, config: Config, jobs: int | None = 1
    ) -> None:
        """`jobs=None` runs as many at once as cores and memory allow."""
        self._plan, self._config, self._share = plan, config, Share.of_machine()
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
        each = self._memory(max(plan.num_masks)).bytes + self._simulation_bytes
        most = max(1, self._share.memory // each)
        if min(jobs or 1, self.run_count) > most:
            raise InputError(f"--jobs {jobs}: this machine has the memory for {most}; try auto")
        self._share = Share.of_machine(min(jobs or min(usable_cores(), most), self.run_count))
        self._support = _read_support(config.prior.support, plan.size)
        phase = None if plan.phase is None else read_phase(plan.phase, plan.phase_range)
        self._objects = {
            path: self._confined(load_specimen(path, plan.size, phase)) for path in images
        }
        for path, specimen in self._objects.items():
            if not specimen.image.any():
                where = "everywhere" if self._support is None else "all over the support"
                raise InputError(f"{path}: the image is zero {where}")
        self.rows: list[Tested] = []

    def _confined(self, specimen: Specimen) -> Specimen:
        if self._support is None:
            return specimen
        cells = CELLS if self._recipe.optics.stated() else 1
        inside = self._support.repeat(cells, 0).repeat(cells, 1)
        return Specimen(specimen.on(inside.shape) * inside, None, specimen.shape)

    def fingerprint(self) -> str:
        """Of all that shapes a row, but for the row's own place in the grid."""
        options = {key: value for key, value in vars(self._plan).items() if key not in NOT_IN_A_ROW}
        settings = self._config.model_dump(include={*Settings.model_fields, "optics"})
        del settings["prior"]["support"]
        objects = sorted(
            (path.stem, checksum_of(each.image)) for path, each in self._objects.items()
        )
        facts = json.dumps([options, settings, objects, checksum_of(self._support)], sort_keys=True)
        return "s" + hashlib.sha256(facts.encode()).hexdigest()[:11]  # text, to a spreadsheet

    def take_up(self, rows: list[Tested]) -> None:
        """Rows that are done. Those with a failed trial are run again."""
        grid, each = set(self._plan.experiments()), len(self._objects) * len(self._seeds)
        self.rows = [row for row in rows if not (row.failed and row.experiment in grid)]
        self.run_count -= each * sum(row.experiment in grid for row in self.rows)

    def run(self, on_start: Callable[[], None]) -> Iterator[Attempt[Run, Trial] | Tested]:
        """Each trial as it ends, and each experiment's row after its last trial.

        `on_start` is called once the workers exist: they fork only while there is one thread.
        """
        grid, fingerprint = self._plan.experiments(), self.fingerprint()
        repeats = list(itertools.product(self._objects, self._seeds))
        done = {row.experiment for row in self.rows}
        trials: dict[Experiment, list[Trial | None]] = {
            each: [] for each in grid if each not in done
        }
        runs = [Run(experiment, *repeat) for experiment in trials for repeat in repeats]
        with self._running(runs) as outcomes:
            on_start()
            for count, outcome in enumerate(outcomes):
                if isinstance(outcome.error, Interrupted):
                    continue
                if isinstance(outcome.error, InputError) and not count:
                    raise outcome.error  # settings that the solver refuses would fail every run
                experiment = outcome.item.experiment
                trials[experiment].append(outcome.value)
                yield outcome
                if len(trials[experiment]) == len(repeats):
                    row = summarise(experiment, trials[experiment], self._plan.max_error)
                    row = replace(row, fingerprint=fingerprint)
                    self.rows = sorted([*self.rows, row], key=lambda r: _rank(r.experiment, grid))
                    yield row

    @contextmanager
    def _running(self, runs: list[Run]) -> Iterator[Iterator[Attempt]]:
        if (jobs := min(self._share.jobs, len(runs))) <= 1:
            yield run_items(self._try, runs)
            return
        with (
            closing(LocalPool(self._try, jobs)) as pool,
            closing(run_parallel(pool, runs)) as outcomes,
        ):
            yield outcomes

    def _try(self, run: Run) -> Trial:
        try:
            return self._solve(run)
        except TfprError as error:
            raise type(error)(f"{run}: {error}") from None

    def _solve(self, run: Run) -> Trial:
        instrument, recipe = self._instrument, replace(self._recipe, **vars(run.experiment))
        try:
            made = instrument.simulate(
                self._objects[run.input], recipe, item_seed(run.seed, run.input)
            )
        except InputError as error:  # bad luck in this draw, not bad input
            raise TfprError(str(error)) from None
        truth, masks = made.arrays["truth"], made.arrays["masks"]
        build = Build(self._config.precision, self._share.cores, self._support)
        plan = instrument.plan_for(made.setup)
        problem = instrument.problem(Measurement(MASKED_FOURIER, made.arrays, made.setup), build)
        del made
        solver = Reconstruction(
            problem, plan, self._config, spare_bytes=self._memory(len(masks)).spare
        )
        outcome, covered = solver.complete(), covered_pixels(masks)
        inside = np.ones_like(covered) if self._support is None else self._support
        answer = Answer([outcome.image], outcome.arrays, outcome.fitted, outcome.pixel_size)
        image = instrument.aligned(answer, {"truth": truth}, 1.0)
        return Trial(
            error=relative_error(image, truth),
            covered_error=relative_error(image, truth, covered),
            coverage=float(covered[inside].mean()),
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
        free = self._share.memory
        shapes = {"masks": (count, *self._plan.size), "intensities": (count, *self._frame_shape)}
        budget = min(free, self._config.memory or free)
        return self._instrument.memory(shapes, self._recipe.optics, self._config, budget)


def _rank(experiment: Experiment, grid: list[Experiment]) -> int:
    """Rows of an earlier, other grid come first."""
    return grid.index(experiment) if experiment in grid else -1


def _read_support(path: Path | None, size: tuple[int, int]) -> np.ndarray | None:
    """It is cropped and scaled as the pictures are."""
    if path is None:
        return None
    support = resized((read_image(path) != 0).astype(float), size) > 0.5
    if not support.any():
        raise InputError(f"{path}: prior.support marks no pixel at this size")
    return support
