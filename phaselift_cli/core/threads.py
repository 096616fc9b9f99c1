"""Runs calls that release the interpreter lock on several cores."""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

CACHE_LINE = 8  # counters
BAND = 1 << 17  # pixels
T = TypeVar("T")
R = TypeVar("R")


@functools.cache
def _pool(helpers: int, process_id: int) -> ThreadPoolExecutor:
    # Keyed by process: a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(helpers, thread_name_prefix="tfpr")


def run_together(calls: Sequence[Callable[[], object]]) -> None:
    """The first call runs on this thread, each other on a thread of its own."""
    if len(calls) == 1:
        calls[0]()
        return
    others = [_pool(len(calls) - 1, os.getpid()).submit(call) for call in calls[1:]]
    try:
        calls[0]()
    finally:
        wait(others)  # they write to arrays that the caller is about to release
    for other in others:
        other.result()


def run_as_team(
    kernel: Callable[..., object], task: ctypes.Structure, stages: int, threads: int
) -> None:
    """Runs a C kernel whose threads share out the jobs of its stages, as in native/jobs.h."""
    counters = np.zeros((2 + 2 * stages, CACHE_LINE), np.int64)
    work = functools.partial(kernel, ctypes.byref(task), counters.ctypes.data)
    run_together([functools.partial(work, number) for number in range(threads)])


def shared_out(work: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    """`work` of each item, in their order."""
    done: dict[int, R] = {}

    def share(first: int) -> None:
        for index in range(first, len(items), threads):
            done[index] = work(items[index])

    run_together([functools.partial(share, at) for at in range(min(threads, len(items) or 1))])
    return [done[index] for index in range(len(items))]


def bands(shape: tuple[int, ...]) -> list[slice]:
    """An image's rows in runs that stay in cache. They are the same for any number of threads."""
    count = min(2 * round(shape[0] * shape[1] / (2 * BAND)) or 1, shape[0])
    return [slice(shape[0] * at // count, shape[0] * (at + 1) // count) for at in range(count)]
