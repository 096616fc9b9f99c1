"""The part of `tfpr reconstruct` that needs numerical code, and so is loaded late."""

import glob
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from phaselift_cli.cli.console import Tally, emit, iter_inputs
from phaselift_cli.core.native import missing_kernels
from phaselift_cli.core.resources import Share
from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import Config, DataSource
from phaselift_cli.io.limits import format_bytes
from phaselift_cli.io.readers.suffixes import CONTAINER_SUFFIXES, parameter_file
from phaselift_cli.report.units import accuracy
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
from phaselift_cli.workflows.running.job import Job, Need, estimate
from phaselift_cli.workflows.running.progress import Progress, format_seconds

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
    completing = {parameter_file(Path(each)) for each in arguments}
    arguments = [each for each in arguments if Path(each) not in completing]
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
    if scheduler is None and (note := missing_kernels()):
        say(f"note: {note}")
    warns_as_it_goes = not is_batch and scheduler is None
    with running(planned.job, items, progress, jobs, scheduler) as attempts:
        progress.start()
        try:
            for each in attempts:
                with progress.aside():
                    _tell(each, tally, as_json, is_batch, warns_as_it_goes)
                    progress.count(each.error is None, bool((each.value or {}).get("skipped")))
                if each.value is not None:
                    verdicts[each.value["verdict"]] += 1
        finally:
            progress.stop()
    if verdicts.total() > 1:
        counts = ", ".join(f"{count} {verdict}" for verdict, count in sorted(verdicts.items()))
        say(f"{verdicts.total()} items done: {counts}")
    tally.finish()


def print_estimates(planned: Plan, jobs: int, as_json: bool) -> None:
    job = replace(planned.job, share=Share.of_machine(min(jobs, planned.total or jobs)))
    tally = Tally()
    for each in run_items(partial(estimate, job), planned.items):
        if each.value is None:
            _tell(each, tally, as_json)
            continue
        emit((_estimate_record if as_json else _describe_estimate)(each.item, each.value))
        tally.record(attempt(partial(each.value.check, job=job), each.item))
    tally.finish()


def _completes_frames(config: Config) -> bool:
    """Whether a bare stack of frames is a whole measurement with this config."""
    named = (
        getattr(config.data, key, None) for key in ("masks", "positions", "angles", "led_pitch")
    )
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
        for line in _describe_result(record, brief=brief, with_warnings=not warned):
            say(printable(line))
        emit(record if as_json else done.item.output)
    elif as_json and str(done.error):  # an item that never began has nothing to tell
        status = "interrupted" if isinstance(done.error, Interrupted) else "failed"
        emit(places | {"status": status, "error": str(done.error)})


def _describe_result(record: Mapping[str, Any], brief: bool, with_warnings: bool) -> Iterator[str]:
    """In a batch, a good result takes one line."""
    name, verdict = record["input"], record["verdict"]
    if record.get("skipped"):
        yield f"{name}: skipped, as {record['output']} is finished (verdict: {verdict})"
        return
    for warning in record["warnings"] if with_warnings else ():
        yield f"warning: {name}: {warning}"
    figures = (
        f"residual {record['residual']:.2e}, rank {record['rank']}, "
        f"{record['iterations']} iterations, {format_seconds(record['seconds'])}"
    )
    if record.get("amplitude_residual") and record["details"].get("calibration"):
        figures = f"amplitude residual {record['amplitude_residual']:.3g}, {figures}"
    fidelity = _describe_fidelity(record["details"])
    known = accuracy(record["details"], record.get("pixel_size"))
    lead = "".join(f"{key} {text}; " for key, text in known.items())
    if brief:
        yield f"{name}: {verdict}; {lead}{figures}; fidelity {fidelity}"
    else:
        yield from [f"{name}: {lead.removesuffix('; ')}"] * bool(lead)
        yield f"{figures}; stopped: {record['stop_reason']}"
        yield f"fidelity: {fidelity}"
        yield f"verdict: {verdict}"
    if not brief or verdict != "good":
        yield from (f"  {reason}" for reason in record["reasons"])
    if certificate := record["details"].get("certificate"):
        yield f"certificate: {certificate['meaning']}"


def _describe_estimate(item: Item, need: Need) -> str:
    plan = need.sizes.memory
    image, data = ("×".join(map(str, shape)) for shape in (need.sizes.image, need.sizes.data))
    return printable(
        f"{item.input}: image {image}, data {data}; "
        f"needs about {format_bytes(plan.bytes)} of memory "
        f"(at least {format_bytes(plan.minimum_bytes)}); "
        f"{'fits' if plan.fits else 'does not fit'} in {format_bytes(need.budget)}"
    )


def _estimate_record(item: Item, need: Need) -> dict[str, Any]:
    return {
        "input": item.input,
        "output": item.output,
        "status": "dry-run",
        "image_shape": need.sizes.image,
        "data_shape": need.sizes.data,
        "memory_bytes": need.sizes.memory.bytes,
        "minimum_bytes": need.sizes.memory.minimum_bytes,
        "budget_bytes": need.budget,
        "fits": need.sizes.memory.fits,
    }


def _describe_fidelity(details: Mapping[str, Any]) -> str:
    text = str(details.get("fidelity"))
    if details.get("alpha"):
        text += f", alpha {details['alpha']:.3g}"
    if details.get("noise"):
        text += f", noise {100 * details['noise']:.2g} % of the data"
    return text
