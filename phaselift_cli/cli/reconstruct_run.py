"""The part of `tfpr reconstruct` that needs numerical code, and so is loaded late."""

import glob
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from phaselift_cli.cli.console import Tally, emit, iter_inputs
from phaselift_cli.cli.summaries import (
    describe_estimate,
    describe_result,
    describe_verdicts,
    estimate_record,
)
from phaselift_cli.core.resources import Share
from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import Config, DataSource
from phaselift_cli.io.readers.suffixes import CONTAINER_SUFFIXES
from phaselift_cli.solvers.lifted.algorithms import check_combination
from phaselift_cli.text import printable, say
from phaselift_cli.workflows.reconstruct_batch import RESULT_SUFFIX, plan_results, running
from phaselift_cli.workflows.running.batch import (
    Attempt,
    Item,
    attempt,
    output_is_folder,
    run_items,
)
from phaselift_cli.workflows.running.interrupts import Interrupted
from phaselift_cli.workflows.running.job import Job, estimate
from phaselift_cli.workflows.running.progress import Progress

STACK_SUFFIXES = (*CONTAINER_SUFFIXES, ".tif", ".tiff", ".npy")  # masks lie elsewhere


@dataclass(frozen=True)
class Plan:
    job: Job
    items: Iterable[Item]
    total: int | None  # unknown for a pipe


def plan(job: Job, arguments: list[str], output: str | None) -> Plan:
    check_combination(job.config)
    data = job.config.data
    if output is None and job.config.output is not None:
        output = str(job.config.output)
    target = None if output is None else Path(os.path.expanduser(output))
    if not arguments and isinstance(data, DataSource) and data.intensities:
        return Plan(replace(job, inputs_from_config=True), [_mapped_item(job, data, output)], 1)
    if not arguments and not isinstance(data, Path):
        raise InputError(
            f"{job.config_path or '--set'}: names no data; add a line such as "
            "'data: measured.h5', or give the measurement on the command line"
        )
    arguments = arguments or [str(data)]
    suffixes = STACK_SUFFIXES if _completes_frames(job.config) else None
    for each in arguments if suffixes is None else ():
        if not os.path.lexists(each) and len(glob.glob(each)) > 1:
            raise InputError(
                f"{each}: matches several measurements; "
                "give their folder, or let the shell expand the pattern"
            )
    inputs = iter_inputs(arguments, suffixes or CONTAINER_SUFFIXES, skip=(RESULT_SUFFIX,))
    folder = output is not None and output_is_folder(os.path.expanduser(output), arguments)
    job = replace(job, into_folder=folder)
    if "-" in arguments:
        return Plan(job, plan_results(job, inputs, target), None)
    items = list(plan_results(job, inputs, target))
    return Plan(job, items, len(items))


def run(planned: Plan, jobs: int | None, scheduler: str | None, as_json: bool) -> None:
    is_batch = planned.total != 1
    if planned.total is not None and (jobs or not is_batch):
        jobs = min(jobs or 1, planned.total)
    progress, tally, verdicts = Progress(is_batch, planned.total), Tally(), Counter[str]()
    items = _counted(planned.items, progress)
    warns_as_it_goes = not is_batch and scheduler is None
    with running(planned.job, items, progress, jobs, scheduler) as attempts:
        progress.start()
        try:
            for each in attempts:
                with progress.aside():
                    _tell(each, tally, as_json, is_batch, warns_as_it_goes)
                    progress.count(each.error is None)
                if each.value is not None:
                    verdicts[each.value["verdict"]] += 1
        finally:
            progress.stop()
    if verdicts.total() > 1:
        say(describe_verdicts(verdicts))
    tally.finish()


def print_estimates(planned: Plan, jobs: int, as_json: bool) -> None:
    job = replace(planned.job, share=Share.of_machine(min(jobs, planned.total or jobs)))
    tally = Tally()
    for each in run_items(partial(estimate, job), planned.items):
        if each.value is None:
            _tell(each, tally, as_json)
            continue
        emit((estimate_record if as_json else describe_estimate)(each.item, each.value))
        tally.record(attempt(partial(each.value.check, job=job), each.item))
    tally.finish()


def _completes_frames(config: Config) -> bool:
    """Whether a bare stack of frames is a whole measurement with this config."""
    named = (getattr(config.data, key, None) for key in ("masks", "positions", "angles"))
    return any(named) or config.optics.has("defocus")


def _mapped_item(job: Job, data: DataSource, output: str | None) -> Item:
    """The frames may be many files, so the result is named after the config."""
    name = job.config_path if job.config_path and job.config_path.is_file() else Path("tfpr")
    if output is None:
        return Item(data.first, name.with_suffix(RESULT_SUFFIX))
    target = Path(os.path.expanduser(output))
    return Item(data.first, target / f"{name.stem}.h5" if output_is_folder(output, ()) else target)


def _counted(items: Iterable[Item], progress: Progress) -> Iterator[Item]:
    count = 0
    for count, item in enumerate(items, 1):  # noqa: B007
        yield item
    progress.total = count


def _tell(
    done: Attempt, tally: Tally, as_json: bool, brief: bool = False, warned: bool = False
) -> None:
    places = {"input": str(done.item.input), "output": str(done.item.output)}
    if tally.record(done) and done.value is not None:
        record = done.value | places
        for line in describe_result(record, brief=brief, with_warnings=not warned):
            say(printable(line))
        emit(record if as_json else done.item.output)
    elif as_json and str(done.error):  # an item that never began has nothing to tell
        status = "interrupted" if isinstance(done.error, Interrupted) else "failed"
        emit(places | {"status": status, "error": str(done.error)})
