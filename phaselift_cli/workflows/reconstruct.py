"""One measurement in, one result file out, which may continue an earlier result or checkpoint."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from phaselift_cli.core.resources import limit_blas_threads, reuse_freed_memory
from phaselift_cli.errors import InputError
from phaselift_cli.io.config.keys import dotted
from phaselift_cli.io.config.schema import Config
from phaselift_cli.io.frames.sources import source_files
from phaselift_cli.io.store.atomic import check_output, exclusive
from phaselift_cli.io.store.results import Header, holds_other_data, read_header
from phaselift_cli.workflows.problems import Loaded, Sizes, load_problem
from phaselift_cli.workflows.running.batch import Item
from phaselift_cli.workflows.running.interrupts import deferred
from phaselift_cli.workflows.running.job import Job, Observer, estimate
from phaselift_cli.workflows.running.run import Record, Run

# From a maker of runs, each on a problem of its own, and the output if it is to be continued.
Strategy = Callable[[Callable[[], Run], Header | None], Record]
# These say where files are and what is kept. The data themselves are compared by checksum.
BOOKKEEPING = {"data", "output", "snapshots", "checkpoint", "memory", "start", "calibration"}
BOOKKEEPING |= {"engine", "device"}  # they change only the rounding
# These decide only where a run ends, and what is computed then.
EXTENDING = ("solver.iterations", "solver.tolerance", "certificate", "uncertainty")
WAY_OUT = "or add --force to start again"


def _once(new_run: Callable[[], Run], earlier: Header | None) -> Record:
    run = new_run()
    return run.save(run.solve(resumes=earlier is not None))


def reconstruct(
    job: Job, item: Item, observer: Observer | None = None, strategy: Strategy = _once
) -> Record:
    limit_blas_threads()
    reuse_freed_memory()
    need = estimate(job, item)
    need.check(item, job)
    _check_output(job, item, need.sizes)
    with exclusive(item.output), ExitStack() as runs:
        earlier, extends = _find_earlier(job, item.output)
        load = partial(load_problem, job.source(item), job.config, job.cores)
        unused = [load()]
        if earlier is not None and not _has_same_data(job, item.output, earlier, unused[0]):
            earlier = None
        if earlier is not None and earlier.finished and not extends:
            return earlier.summary | {"skipped": earlier.run != job.run}

        def new_run() -> Run:
            loaded = unused.pop() if unused else load()
            run = Run(job, item, loaded, need.sizes.memory.spare, observer or Observer())
            runs.callback(run.close)
            return run

        with deferred():
            return strategy(new_run, earlier)


def _check_output(job: Job, item: Item, sizes: Sizes) -> None:
    sources = filter(
        None, (job.source(item), job.config.prior.support, job.config.start, job.config.calibration)
    )
    inputs = [path for source in sources for path in source_files(source)]
    # About the least that a checkpoint takes: the image, one factor, and the dual variable.
    size = 16 * math.prod(sizes.image) + 4 * math.prod(sizes.data)
    check_output(item.output, [*inputs, *filter(None, [job.config_path])], force=True, size=size)
    if job.into_folder and holds_other_data(item.output):  # an input further down the stream?
        raise InputError(
            f"{item.output}: is not a result and may be an input, so it is never replaced; "
            "choose another output folder"
        )


def _find_earlier(job: Job, output: Path) -> tuple[Header | None, bool]:
    """The output's header if it is to be continued, and whether the config extends its run."""
    if not output.exists():
        return None, False
    try:
        earlier = read_header(output)
        # A cluster repeats a task whose worker died: what this command wrote is its own.
        if job.resume or earlier.run == job.run:
            return earlier, _check_settings(output, earlier, job.config)
    except InputError:
        if job.resume and not job.force:
            raise
    if not job.force:
        raise InputError(
            f"{output}: already exists; pass --force to replace it, or --resume to continue it"
        )
    return None, False


def _has_same_data(job: Job, output: Path, earlier: Header, loaded: Loaded) -> bool:
    """Other data are an error, unless the job may start again."""
    if earlier.checksum != loaded.checksum:
        change = f"the data have changed since it was made from {earlier.input} (another checksum)"
    elif earlier.support_checksum != loaded.support_checksum:
        change = "prior.support has changed"
    else:
        return True
    if job.force:
        return False
    raise InputError(f"{output}: cannot be resumed: {change}. Restore the original, {WAY_OUT}")


def _check_settings(path: Path, earlier: Header, config: Config) -> bool:
    """Refuse settings that would have led to other iterates. Tell whether any extends the run."""
    before, now = _steering(_stored_config(path, earlier)), _steering(config)
    changed = [key for key in before | now if before.get(key) != now.get(key)]
    if clashes := [key for key in changed if key not in EXTENDING]:
        told = "; ".join(
            f"{key} was {_shown(before.get(key))} and is now {_shown(now.get(key))}"
            for key in clashes
        )
        raise InputError(
            f"{path}: cannot be resumed with another config: {told}. Restore that, {WAY_OUT}"
        )
    return bool(changed)


def _stored_config(path: Path, earlier: Header) -> Config:
    """Keys that an older version did not have take their defaults."""
    try:
        return Config.model_validate(
            {key: value for key, value in earlier.config.items() if key not in BOOKKEEPING}
        )
    except ValidationError:
        raise InputError(
            f"{path}: cannot be resumed: tfpr {earlier.version} made it with settings that "
            f"this version lacks. Upgrade tfpr, {WAY_OUT}"
        ) from None


def _steering(config: Config) -> dict[str, Any]:
    values = dict(dotted(config.model_dump(exclude=BOOKKEEPING)))
    del values["prior.support"]
    return values


def _shown(value: Any) -> str:
    return "unset" if value is None else str(value).lower()
