"""One measurement in, one result file out, with checkpoints on the way."""

import math
import os
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from phaselift_cli.core.resources import limit_blas_threads, reuse_freed_memory, usable_cores
from phaselift_cli.core.state import StateError
from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.io.measurements import source_files
from phaselift_cli.io.store.atomic import check_output, exclusive
from phaselift_cli.io.store.results import (
    Header,
    holds_other_data,
    read_result,
    read_state,
    write_result,
)
from phaselift_cli.solvers.reconstruction import Reconstruction
from phaselift_cli.workflows.problems import Loaded, Sizes, load_problem
from phaselift_cli.workflows.running.batch import Item
from phaselift_cli.workflows.running.history import History
from phaselift_cli.workflows.running.interrupts import Interrupted, deferred, stop_requested
from phaselift_cli.workflows.running.job import Job, Observer, estimate
from phaselift_cli.workflows.running.resume import find_earlier, has_same_data

Record = dict[str, Any]  # the object that `--json` prints

PROGRESS_KEYS = ("passes", "seconds", "residual", "rank")
OUTCOME_KEYS = (
    *("iterations", *PROGRESS_KEYS, "amplitude_residual", "pixel_size"),
    *("stop_reason", "verdict", "reasons", "details"),
)
ARRAY_KEYS = ("image", "factors", "partner", "arrays", "fitted")


def reconstruct(job: Job, item: Item, observer: Observer | None = None) -> Record:
    limit_blas_threads()
    reuse_freed_memory()
    need = estimate(job, item)
    need.check(item, job)
    _check_output(job, item, need.sizes)
    with exclusive(item.output), closing(History(item.output)) as history:
        earlier, extends = find_earlier(job, item.output)
        threads = job.threads or (job.share.cores if job.share else usable_cores())
        loaded = load_problem(job.source(item), job.config, threads)
        if earlier is not None and not has_same_data(job, item.output, earlier, loaded):
            earlier = None
        if earlier is not None and earlier.finished and not extends:
            return earlier.summary | {"skipped": earlier.run != job.run}
        run = _Run(job, item, loaded, history, observer or Observer())
        solver = Reconstruction(loaded.problem, job.config, spare_bytes=need.sizes.memory.spare)
        if earlier is not None:
            run.restore(solver)
        with deferred():
            run.iterate(solver)
            return run.conclude(solver)


class _Run:
    """Watches a solver, and writes what it finds to the output."""

    def __init__(
        self, job: Job, item: Item, loaded: Loaded, history: History, observer: Observer
    ) -> None:
        self._job, self._item = job, item
        self._history, self._observer = history, observer
        places = {"data": job.source(item), "output": Path(os.path.abspath(item.output))}
        self._header = Header(
            config=job.config.model_copy(update=places).model_dump(),
            summary={"input": str(item.input), "output": str(item.output), "problem": loaded.name}
            | ({"wavelength": loaded.wavelength} if loaded.wavelength else {}),
            input=str(item.input.absolute()),
            checksum=loaded.checksum,
            run=job.run,
            support_checksum=loaded.support_checksum,
        )
        self._warnings: list[str] = []
        for note in loaded.notes:
            self._warn(note)

    def restore(self, solver: Reconstruction) -> None:
        earlier = read_result(self._item.output)
        self._history.restore(earlier)
        self._observer.note(
            f"{earlier.path}: resuming from iteration {earlier.summary['iterations']}"
        )
        try:
            solver.restore(read_state(earlier.path))
        except (StateError, KeyError) as error:
            raise InputError(
                f"{earlier.path}: cannot be resumed: its state is not whole ({error}). "
                "Use --force without --resume to start again"
            ) from None

    def iterate(self, solver: Reconstruction) -> None:
        config, saved_at = self._job.config, time.monotonic()
        for row in solver.steps():
            iteration = row["iteration"]
            self._history.add_row(row)
            if config.snapshots.every and iteration % config.snapshots.every == 0:
                try:
                    self._history.add_snapshot(iteration, solver.factors())
                except TfprError as error:
                    self._warn(f"going on without a snapshot: {error}")
            self._observer.step(row, solver.expected_iterations())
            if stop_requested():
                self._save_checkpoint(solver, row, "interrupted")
                raise Interrupted(
                    f"{self._item.output}: saved at iteration {iteration}; continue with --resume"
                )
            if 0 < config.checkpoint.every <= time.monotonic() - saved_at:
                try:
                    self._save_checkpoint(solver, row, "running")
                except TfprError as error:
                    self._warn(f"going on without a checkpoint: {error}")
                saved_at = time.monotonic()

    def conclude(self, solver: Reconstruction) -> Record:
        outcome = solver.finish()
        summary = {"status": "done"} | {key: getattr(outcome, key) for key in OUTCOME_KEYS}
        return self._save(summary, solver, **{key: getattr(outcome, key) for key in ARRAY_KEYS})

    def _save_checkpoint(self, solver: Reconstruction, row: Mapping[str, Any], status: str) -> None:
        summary = {"status": status, "iterations": row["iteration"], "verdict": None}
        summary |= {key: row[key] for key in PROGRESS_KEYS}
        self._save(
            summary, solver, image=solver.image(), factors=solver.factors(), fitted=solver.fitted()
        )

    def _save(self, summary: Record, solver: Reconstruction, **arrays: Any) -> Record:
        summary = self._header.summary | summary | {"warnings": self._warnings}
        write_result(
            self._item.output,
            replace(self._header, summary=summary),
            log=self._history.log(),
            snapshots=self._history.snapshots(),
            state=solver.state(),
            **arrays,
        )
        return summary

    def _warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.append(text)
            self._observer.warn(text)


def _check_output(job: Job, item: Item, sizes: Sizes) -> None:
    sources = filter(
        None, (job.source(item), job.config.prior.support, job.config.start, job.config.calibration)
    )
    inputs = [path for source in sources for path in source_files(source)]
    # About the least that a result takes: the image, one factor, and the dual variable.
    size = 16 * math.prod(sizes.image) + 4 * math.prod(sizes.data)
    check_output(item.output, [*inputs, *filter(None, [job.config_path])], force=True, size=size)
    if job.into_folder and holds_other_data(item.output):  # an input further down the stream?
        raise InputError(
            f"{item.output}: is not a result and may be an input, so it is never replaced; "
            "choose another output folder"
        )
