"""One solve on one loaded problem: it is watched, checkpointed, and written to the output."""

import os
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from phaselift_cli.core.state import OtherVersion, State, StateError
from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.io.store.results import Header, Result, read_result, read_state, write_result
from phaselift_cli.reconstruction import Reconstruction, Solution
from phaselift_cli.workflows.problems import Loaded
from phaselift_cli.workflows.running.batch import Item
from phaselift_cli.workflows.running.history import History
from phaselift_cli.workflows.running.interrupts import Interrupted, stop_requested
from phaselift_cli.workflows.running.job import Job, Observer

Record = dict[str, Any]  # the object that `--json` prints

PROGRESS_KEYS = ("passes", "seconds", "residual", "rank")
SUMMARY_KEYS = (
    *("iterations", *PROGRESS_KEYS, "amplitude_residual", "pixel_size", "pixel_aspect"),
    *("stop_reason", "verdict", "reasons", "details"),
)
ARRAY_KEYS = ("image", "factors", "partner", "arrays", "fitted")
QUICK = 10.0  # seconds; so short a run is extended by repeating it, which changes no bit


class Run:
    def __init__(
        self, job: Job, item: Item, loaded: Loaded, spare_bytes: float, observer: Observer
    ) -> None:
        self._job, self._item, self._observer = job, item, observer
        self.problem, self._plan, self._spare_bytes = loaded.problem, loaded.plan, spare_bytes
        self._adviser = loaded.adviser
        self._history = History(item.output if job.writes else None)
        self._kept: State = {}
        self._to_repeat = 0  # until so many iterations are done, the output is better than the run
        # What every record of this run begins with.
        self.labels: Record = {"input": str(item.input), "output": str(item.output)}
        self.labels["problem"] = loaded.name
        if loaded.wavelength:
            self.labels["wavelength"] = loaded.wavelength
        places = {"data": job.source(item), "output": Path(os.path.abspath(item.output))}
        self._header = Header(
            config=job.config.model_copy(update=places).model_dump(),
            summary={},
            input=str(item.input.absolute()),
            checksum=loaded.checksum,
            run=job.run,
            support_checksum=loaded.support_checksum,
        )
        self._warnings: list[str] = []
        for note in loaded.notes:
            self.warn(note)

    def close(self) -> None:
        self._history.close()

    def solve(self, resumes: bool) -> Solution:
        solver = self._resumed() if resumes else self._solver()
        self._iterate(solver)
        solution = solver.finish()
        self._kept = solver.state() if self._job.config.checkpoint.keep else {}
        del self.problem  # a series may load it again before this run is saved
        return self._adviser.advised(solution) if self._adviser else solution

    def finished(self, solution: Solution) -> dict[str, Any]:
        """The header, the log and the snapshots that `save` would write."""
        header = self._header_of(_summary(solution))
        snapshots = dict(self._history.snapshots())
        return {"header": header, "log": self._history.log(), "snapshots": snapshots}

    def save(self, solution: Solution) -> Record:
        arrays = {key: getattr(solution, key) for key in ARRAY_KEYS}
        return self._save(_summary(solution), self._kept, **arrays)

    def warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.append(text)
            self._observer.warn(text)

    def _solver(self) -> Reconstruction:
        return Reconstruction(
            self.problem,
            self._plan,
            self._job.config,
            spare_bytes=self._spare_bytes,
            place=self._job.place,
        )

    def _resumed(self) -> Reconstruction:
        earlier, state = read_result(self._item.output), read_state(self._item.output)
        note = f"{earlier.path}: resuming from iteration {earlier.summary['iterations']}"
        if earlier.finished and not state:
            return self._extended(earlier, note)
        self._observer.note(note)
        self._history.restore(earlier)
        solver = self._solver()
        try:
            try:
                solver.restore(state)
            except OtherVersion:
                solver.migrate(state, earlier.image, earlier.factors, earlier.fitted)
        except (StateError, KeyError) as error:
            raise InputError(
                f"{earlier.path}: cannot be resumed: its state is not whole ({error}). "
                "Use --force without --resume to start again"
            ) from None
        return solver

    def _extended(self, earlier: Result, note: str) -> Reconstruction:
        """A finished run keeps no state. A descent needs none but its image and calibration; a
        lifted iteration is nothing without its dual variable, which is as large as the data."""
        config, summary = self._job.config, earlier.summary
        is_descent = config.polish and self.problem.family == "intensity" and summary["rank"] == 1
        had_start = earlier.config.get("start") or earlier.config.get("calibration")
        if not is_descent or (summary["seconds"] < QUICK and not had_start):
            advice = "; checkpoint.keep spares that" * (summary["seconds"] >= QUICK)
            self._observer.note(f"{note}, once the earlier ones are repeated{advice}")
            self._to_repeat = summary["iterations"]
            return self._solver()
        self._observer.note(note)
        self._history.restore(earlier)
        self.problem = self.problem.take_up(earlier.image, earlier.fitted)
        solver = self._solver()
        solver.iteration, solver.passes = summary["iterations"], summary["passes"]
        solver.seconds += summary["seconds"]
        return solver

    def _iterate(self, solver: Reconstruction) -> None:
        config, saved_at = self._job.config, time.monotonic()
        # Any other run ends when it has converged, which nothing foretells.
        planned = None if config.polish or config.solver.tolerance else config.solver.iterations
        for row in solver.steps():
            iteration = row["iteration"]
            self._history.add_row(row)
            if config.snapshots.every and iteration % config.snapshots.every == 0:
                try:
                    self._history.add_snapshot(iteration, solver.factors())
                except TfprError as error:
                    self.warn(f"going on without a snapshot: {error}")
            self._observer.step(row, planned)
            if not self._job.writes:
                continue
            if iteration <= self._to_repeat:
                if stop_requested():
                    raise Interrupted(f"{self._item.output}: left as it was")
                continue
            if stop_requested():
                self._save_checkpoint(solver, row, "interrupted")
                raise Interrupted(
                    f"{self._item.output}: saved at iteration {iteration}; continue with --resume"
                )
            if 0 < config.checkpoint.every <= time.monotonic() - saved_at:
                try:
                    self._save_checkpoint(solver, row, "running")
                except TfprError as error:
                    self.warn(f"going on without a checkpoint: {error}")
                saved_at = time.monotonic()

    def _save_checkpoint(self, solver: Reconstruction, row: Mapping[str, Any], status: str) -> None:
        summary = {"status": status, "iterations": row["iteration"], "verdict": None}
        summary |= {key: row[key] for key in PROGRESS_KEYS}
        self._save(summary, solver.state(), **solver.arrays())

    def _header_of(self, summary: Record) -> Header:
        return replace(self._header, summary=self.labels | summary | {"warnings": self._warnings})

    def _save(self, summary: Record, state: State, **arrays: Any) -> Record:
        header = self._header_of(summary)
        log, snapshots = self._history.log(), self._history.snapshots()
        write_result(self._item.output, header, log=log, snapshots=snapshots, state=state, **arrays)
        return header.summary


def _summary(solution: Solution) -> Record:
    return {"status": "done"} | {key: getattr(solution, key) for key in SUMMARY_KEYS}
