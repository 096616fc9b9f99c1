"""Feeding a stream of items to a pool of workers, a few at a time."""

import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Protocol

from phaselift_cli.errors import TfprError
from phaselift_cli.workflows.running.batch import Attempt
from phaselift_cli.workflows.running.interrupts import Interrupted, deferred, stop_requested

POLL_SECONDS = 0.1


class Task(Protocol):
    @property
    def input(self) -> Path:
        """It names the task in messages."""


Work = Callable[[Any], Any]
Deliver = Callable[[Attempt], None]


class Pool(Protocol):
    def capacity(self) -> int:
        """How many items to keep under way."""

    def submit(self, item: Any, deliver: Deliver) -> None:
        """Start an item. `deliver` is called once, from any thread, whatever happens to it."""

    def stop(self) -> None:
        """Ask the items under way to save and stop."""

    def close(self) -> None: ...


def run_parallel(pool: Pool, items: Iterable[Task]) -> Generator[Attempt, None, None]:
    """Yield each item as it ends, also while the next input has yet to arrive."""
    events: SimpleQueue[Task | Attempt | Exception] = SimpleQueue()
    demand = threading.Semaphore(0)
    threading.Thread(target=_feed, args=(iter(items), demand, events), daemon=True).start()
    running, asked, stopping = 0, False, False
    end: Exception | None = None
    with deferred():
        while running or not (end or stopping):
            if stop_requested() and not stopping:
                stopping = True
                pool.stop()
            if not (asked or end or stopping) and running < pool.capacity():
                asked = True
                demand.release()
            with suppress(Empty):
                event = events.get(timeout=POLL_SECONDS)
                if isinstance(event, Attempt):
                    running -= 1
                    yield event if stop_requested() else _failed_if_stopped(event)
                elif isinstance(event, Exception):
                    end = event
                elif not stopping:
                    running, asked = running + 1, False
                    pool.submit(event, events.put)
    if stop_requested():
        raise KeyboardInterrupt
    if end is not None and not isinstance(end, StopIteration):
        raise end


def lost(item: Task, cause: str) -> Attempt:
    return Attempt(item, error=TfprError(f"{item.input}: {cause}"))


def _failed_if_stopped(done: Attempt) -> Attempt:
    """Someone stopped one worker and not the command, which goes on with work undone."""
    if not isinstance(done.error, Interrupted):
        return done
    return lost(done.item, f"its worker was told to stop. {done.error}".strip())


def _feed(items: Iterator[Task], demand: threading.Semaphore, events: SimpleQueue) -> None:
    """Runs in a thread, as waiting for stdin must not hold back finished items."""
    try:
        while demand.acquire():
            events.put(next(items))
    except Exception as end:
        events.put(end)
