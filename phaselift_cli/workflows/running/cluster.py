"""The same work on a Dask cluster whose workers share our file system."""

import asyncio
import json
import logging
import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from phaselift_cli.core.resources import Share, available_memory
from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.io.text import read_text
from phaselift_cli.workflows.reconstruct import Record, reconstruct
from phaselift_cli.workflows.running.batch import Attempt, Item, attempt
from phaselift_cli.workflows.running.interrupts import Interrupted, remote_stop
from phaselift_cli.workflows.running.job import Job, Observer, estimate
from phaselift_cli.workflows.running.parallel import Deliver, Work, lost
from phaselift_cli.workflows.running.shards import Shards

try:
    import distributed
except ImportError:
    raise InputError(
        "--scheduler needs Dask: install tfpr with its cluster extra, pip install '.[cluster]'"
    ) from None

CONNECT_SECONDS = 5
POLL_SECONDS = 1.0


class ClusterPool:
    def __init__(self, work: Work, address: str, notify: Callable[[str], None]) -> None:
        self._work = work
        self._client = _connect(address)
        self._stop = distributed.Event(f"tfpr-stop-{secrets.token_hex(8)}", self._client)
        self._futures: dict[
            Any, tuple[Item, Deliver]
        ] = {}  # Dask drops a task that nobody refers to
        self._notify = notify
        self._threads: int | None = None
        self._counted_at = -POLL_SECONDS

    def capacity(self) -> int:
        if time.monotonic() - self._counted_at >= POLL_SECONDS:  # workers come and go
            with suppress(Exception):  # a lost scheduler shows in the items under way
                threads = sum(self._client.nthreads().values())
                if threads == 0 and self._threads != 0:
                    self._notify("the scheduler has no workers; waiting for one")
                self._threads = threads
            self._counted_at = time.monotonic()
        return 2 * (self._threads or 1)

    def submit(self, item: Item, deliver: Deliver) -> None:
        if self._client.status != "running":
            deliver(lost(item, "the connection to the scheduler was lost"))
            return
        shared = Item(item.input.absolute(), item.output.absolute())
        future = self._client.submit(_task, self._work, shared, self._stop.name, pure=False)
        self._futures[future] = item, deliver
        future.add_done_callback(self._collect)

    def stop(self) -> None:
        with suppress(Exception):  # without a scheduler there is nobody to tell
            running = {key for keys in self._client.processing().values() for key in keys}
            self._stop.set()
            # Nobody may wait for a cancelled task: one that had just ended would never answer.
            for future in list(self._futures):
                is_waiting = future.key not in running and not future.done()
                if is_waiting and (claimed := self._futures.pop(future, None)):
                    claimed[1](Attempt(claimed[0], error=Interrupted()))
                    future.cancel()

    def close(self) -> None:
        if self._futures and self._client.status == "running":
            self.stop()
        with suppress(TimeoutError, OSError):  # the scheduler may be gone
            self._client.close(timeout=CONNECT_SECONDS)

    def _collect(self, future: Any) -> None:
        if not (claimed := self._futures.pop(future, None)):
            return
        item, deliver = claimed
        try:
            done = replace(future.result(), item=item)
        except distributed.KilledWorker:
            done = lost(item, "every worker that took it died; do they have enough memory?")
        except BaseException as error:  # cancellation is no Exception
            if self._client.status != "running":
                done = lost(item, "the connection to the scheduler was lost")
            elif future.cancelled():
                done = Attempt(item, error=Interrupted())
            else:
                done = lost(item, f"failed on the cluster: {type(error).__name__}: {error}")
        deliver(done)


@contextmanager
def spreading(job: Job, first: Item, address: str) -> Iterator[Callable[..., Record] | None]:
    """For scans that are too large for a worker: runs each here, with its frames on the workers."""
    need = attempt(partial(estimate, job), first).value
    if not (need and need.sizes.problem == "ptychography" and job.config.polish):
        yield None
        return
    with _connect(address) as client:
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        memory = min((each["memory_limit"] // each["nthreads"] for each in workers), default=0)
        threads = sum(each["nthreads"] for each in workers)

        def spread(item: Item, observer: Observer) -> Record:
            observer.note(f"{item.input}: too large for one worker, so {len(workers)} share it")
            item.output.parent.mkdir(parents=True, exist_ok=True)
            with TemporaryDirectory(".shards", ".tfpr-", item.output.absolute().parent) as folder:
                shards = Shards(client, Path(folder), threads, memory)
                return reconstruct(replace(job, place=shards), item, observer)

        yield spread if 0 < memory < need.sizes.memory.minimum_bytes else None


def on_worker(job: Job, item: Item) -> Record:
    """A worker runs as many tasks at once as it has threads, so each gets one core."""
    worker = distributed.get_worker()
    tasks, free = worker.state.nthreads, available_memory()
    memory = min(worker.memory_manager.memory_limit or free, free)
    return reconstruct(replace(job, share=Share(tasks, 1, memory // tasks)), item)


def _connect(given: str) -> Any:
    for name in list(logging.root.manager.loggerDict):
        if name.partition(".")[0] in ("distributed", "tornado", "asyncio"):  # they log tracebacks
            logger = logging.getLogger(name)
            logger.handlers, logger.propagate = [logging.NullHandler()], False
    address = _address_in(given)
    try:
        asyncio.run(asyncio.wait_for(_greet(address), CONNECT_SECONDS))
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception:  # whatever else may listen there fails in its own way
        raise TfprError(
            f"{given}: no Dask scheduler answered within {CONNECT_SECONDS} s; "
            "check the address, and that `dask scheduler` is running"
        ) from None


def _address_in(given: str) -> str:
    try:
        address = json.loads(read_text(Path(given)))["address"] if os.path.isfile(given) else given
        distributed.comm.get_address_host_port(address, strict=False)
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{given}: neither a scheduler's address (tcp://HOST:PORT) nor a scheduler file"
        ) from None
    return address


async def _greet(address: str) -> None:
    """A client's own timeout does not cover a port that accepts and then stays silent."""
    options = distributed.Security().get_connection_args("client")
    await (await distributed.comm.connect(address, **options)).close()


def _task(work: Work, item: Item, stop_name: str) -> Attempt:
    event = distributed.Event(stop_name)
    stopped, asked_at = event.is_set(), time.monotonic()

    def told_to_stop() -> bool:
        nonlocal stopped, asked_at
        if not stopped and time.monotonic() - asked_at >= POLL_SECONDS:
            stopped, asked_at = event.is_set(), time.monotonic()
        return stopped

    if stopped:
        return Attempt(item, error=Interrupted())
    token = remote_stop.set(told_to_stop)
    try:
        return attempt(work, item)
    finally:
        remote_stop.reset(token)
