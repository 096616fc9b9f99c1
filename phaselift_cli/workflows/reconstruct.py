"""One measurement in, one result file out, with checkpoints on the way."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from phaselift_cli.core.resources import limit_blas_threads, reuse_freed_memory
from phaselift_cli.errors import InputError
from phaselift_cli.io.frames.sources import source_files
from phaselift_cli.io.store.atomic import check_output, exclusive
from phaselift_cli.io.store.results import Header, holds_other_data
from phaselift_cli.workflows.problems import Sizes, load_problem
from phaselift_cli.workflows.running.batch import Item
from phaselift_cli.workflows.running.interrupts import deferred
from phaselift_cli.workflows.running.job import Job, Observer, estimate
from phaselift_cli.workflows.running.resume import find_earlier, has_same_data
from phaselift_cli.workflows.running.run import Record, Run

# From a maker of runs, each on a problem of its own, and the output if it is to be continued.
Strategy = Callable[[Callable[[], Run], Header | None], Record]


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
        earlier, extends = find_earlier(job, item.output)
        load = partial(load_problem, job.source(item), job.config, job.cores)
        unused = [load()]
        if earlier is not None and not has_same_data(job, item.output, earlier, unused[0]):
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
