"""Worker processes on this machine. Each has a pipe of its own, so one's death harms no other."""

import _thread
import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from queue import SimpleQueue
from typing import Any

from phaselift_cli.workflows.running.batch import Attempt, attempt, libraries_silent
from phaselift_cli.workflows.running.interrupts import Interrupted, handling_signals, stop_requested
from phaselift_cli.workflows.running.parallel import Deliver, Task, Work, lost


class LocalPool:
    def __init__(self, work: Work, jobs: int) -> None:
        self._work = work
        self._stopping = False
        self._workers = [_Worker(work) for _ in range(jobs)]
        self._idle: SimpleQueue[int] = SimpleQueue()
        for slot in range(jobs):
            self._idle.put(slot)
        self._waiters = ThreadPoolExecutor(jobs)

    def capacity(self) -> int:
        return len(self._workers) + 1  # with one in hand, no worker waits for the next input

    def submit(self, item: Task, deliver: Deliver) -> None:
        self._waiters.submit(lambda: deliver(self._run(item)))

    def stop(self) -> None:
        self._stopping = True
        for worker in self._workers:
            worker.stop()

    def close(self) -> None:
        self.stop()
        try:
            self._waiters.shutdown(cancel_futures=True)
        finally:
            for worker in self._workers:
                worker.process.kill()
                worker.process.join()

    def _run(self, item: Task) -> Attempt:
        slot = self._idle.get()
        try:
            if not self._stopping and not self._workers[slot].process.is_alive():
                self._workers[slot] = _Worker(self._work)
            if self._stopping:
                return Attempt(item, error=Interrupted())
            return self._workers[slot].run(item)
        except (EOFError, OSError) as error:
            if self._stopping or stop_requested():
                return Attempt(item, error=Interrupted())
            return lost(item, self._workers[slot].cause_of_death() or str(error))
        finally:
            self._idle.put(slot)


class _Worker:
    def __init__(self, work: Work) -> None:
        # Forking saves each worker the imports, but is safe only before there are threads.
        can_fork = sys.platform == "linux" and threading.active_count() == 1
        context: Any = multiprocessing.get_context("fork" if can_fork else "spawn")
        self._pipe, far_end = context.Pipe()
        told_to_stop, self._stop = context.Pipe(duplex=False)
        self.process = context.Process(target=_serve, args=(work, far_end, told_to_stop))
        self.process.start()
        far_end.close()
        told_to_stop.close()

    def stop(self) -> None:
        """By a message: on Windows, `terminate` would end it before it had saved."""
        with suppress(OSError):
            self._stop.send_bytes(b"stop")

    def run(self, item: Task) -> Attempt:
        self._pipe.send(item)
        done = self._pipe.recv()
        if isinstance(done.error, Interrupted):
            self.process.join()  # it is on its way out, and must not be given another item
        return done

    def cause_of_death(self) -> str:
        self.process.join(timeout=5)
        status = self.process.exitcode
        if status is None:
            return ""
        if status >= 0:
            return f"its worker ended with status {status}"
        return f"its worker was killed by signal {-status}; if memory ran out, lower --jobs"


def _serve(work: Work, pipe: Connection, told_to_stop: Connection) -> None:
    parent = multiprocessing.parent_process()
    ends: list[Any] = [told_to_stop, *([parent.sentinel] if parent else [])]
    with (
        suppress(KeyboardInterrupt, EOFError, ConnectionError),
        handling_signals(),
        libraries_silent(),
    ):
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent passes Ctrl-C on
        threading.Thread(target=_stop_on, args=(ends,), daemon=True).start()
        while not stop_requested() and wait([pipe, *ends]) == [pipe]:
            pipe.send(attempt(work, pipe.recv()))
    os._exit(0)  # a late second signal must not meet Python's shutdown


def _stop_on(ends: list[Any]) -> None:
    wait(ends)
    _thread.interrupt_main(signal.SIGTERM)
