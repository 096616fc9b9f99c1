"""Which results a `reconstruct` command makes, and where they are computed."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from phaselift_cli.core.resources import Share, available_memory, usable_cores
from phaselift_cli.errors import InputError
from phaselift_cli.io.store.results import read_header
from phaselift_cli.solvers.memory import PROGRAM_BYTES
from phaselift_cli.workflows.problems import load_problem
from phaselift_cli.workflows.reconstruct import reconstruct
from phaselift_cli.workflows.running.batch import Attempt, Item, attempt, plan_items, run_items
from phaselift_cli.workflows.running.job import Job, Observer, estimate
from phaselift_cli.workflows.running.parallel import Pool, run_parallel
from phaselift_cli.workflows.series import Series

RESULT_SUFFIX = ".result.h5"  # of a result that lies beside its input


def plan_results(job: Job, inputs: Iterable[Path], output: Path | None) -> Iterator[Item]:
    return plan_items(
        inputs,
        output,
        folder=job.into_folder,
        suffix=RESULT_SUFFIX if output is None else ".h5",
        made_from=_made_from,
        has_moved=lambda item: bool(attempt(partial(_holds_same_data, job), item).value),
    )


@contextmanager
def running(
    job: Job, items: Iterable[Item], observer: Observer, jobs: int | None, scheduler: str | None
) -> Iterator[Iterator[Attempt]]:
    """The items as they end. `jobs=None` runs as many at once as cores and memory allow."""
    if job.series:
        yield run_items(Series(job, observer).reconstruct, items)
        return
    if jobs is None or scheduler:
        items = iter(items)
        first = list(itertools.islice(items, 1))
        jobs = jobs or (_jobs_that_fit(job, first[0]) if first else 1)
        items = itertools.chain(first, items)
    if scheduler and first:
        from phaselift_cli.workflows.running.cluster import spreading

        with spreading(job, first[0], scheduler) as spread:
            if spread:
                yield run_items(partial(spread, observer=observer), items)
                return
    if scheduler is None and jobs == 1:
        yield run_items(partial(reconstruct, job, observer=observer), items)
        return
    with (
        closing(_open_pool(job, jobs, scheduler, observer.note)) as pool,
        closing(run_parallel(pool, items)) as attempts,
    ):
        yield attempts


def _open_pool(job: Job, jobs: int, scheduler: str | None, notify: Callable[[str], None]) -> Pool:
    if scheduler is not None:
        from phaselift_cli.workflows.running.cluster import ClusterPool, on_worker

        return ClusterPool(partial(on_worker, job), scheduler, notify)
    from phaselift_cli.workflows.running.local_pool import LocalPool

    if jobs * PROGRAM_BYTES > available_memory():
        raise InputError(f"--jobs {jobs}: this machine lacks the memory for so many; try auto")
    return LocalPool(partial(reconstruct, replace(job, share=Share.of_machine(jobs))), jobs)


def _jobs_that_fit(job: Job, sample: Item) -> int:
    need = attempt(partial(estimate, job), sample).value
    each = need.sizes.memory.bytes if need else PROGRAM_BYTES
    return max(1, min(usable_cores() // (job.threads or 1), available_memory() // each))


def _holds_same_data(job: Job, item: Item) -> bool:
    loaded = load_problem(job.source(item), job.config, threads=1)
    return loaded.checksum == read_header(item.output).checksum


def _made_from(target: Path) -> Path | None:
    try:
        return Path(read_header(target).input)
    except InputError:
        return None
