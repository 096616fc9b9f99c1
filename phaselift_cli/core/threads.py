"""Runs calls that release the interpreter lock on several cores."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait


@functools.cache
def _pool(helpers: int, process_id: int) -> ThreadPoolExecutor:
    # Keyed by process: a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(helpers, thread_name_prefix="tfpr")


def run_together(calls: Sequence[Callable[[], object]]) -> None:
    """The first call runs on this thread, each other on a thread of its own."""
    others = [_pool(len(calls) - 1, os.getpid()).submit(call) for call in calls[1:]]
    try:
        calls[0]()
    finally:
        wait(others)  # they write to arrays that the caller is about to release
    for other in others:
        other.result()
