"""One progress line on stderr: live on a terminal, and otherwise printed now and then."""

import os
import sys
import time
from array import array
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from phaselift_cli.text import printable, say
from phaselift_cli.workflows.running.job import Observer

if TYPE_CHECKING:
    import rich.progress

REDRAW_SECONDS = 0.1
FIRST_PLAIN_PAUSE = 2.0
LONGEST_PLAIN_PAUSE = 60.0
LEAST_TIMED = 4  # steps, before any time is foretold
STEADY = 1.5  # the factor within which the paces of the earlier and the later half must agree


class Pace:
    """The time left, if the steps so far have taken about equally long."""

    def __init__(self) -> None:
        self._ends = array("d", [0.0])  # on a clock that stands still during untypical steps
        self._last = time.monotonic()

    def tick(self, is_typical: bool = True) -> None:
        before, self._last = self._last, time.monotonic()
        if is_typical:
            self._ends.append(self._ends[-1] + self._last - before)

    def text(self, steps_to_come: int) -> str:
        count = len(self._ends) - 1
        if count < LEAST_TIMED or steps_to_come <= 0:
            return ""
        half = count // 2
        earlier, later = (
            self._ends[half] / half,
            (self._ends[-1] - self._ends[half]) / (count - half),
        )
        if not earlier / STEADY <= later <= earlier * STEADY:
            return ""
        return f", about {format_seconds(later * steps_to_come)} left"


class Progress(Observer):
    """Shows a lone run's iterations, or a batch's items and the iteration of the one in hand."""

    def __init__(self, is_batch: bool, total: int | None = None) -> None:
        self.total = total  # unknown while inputs still arrive
        self._is_batch = is_batch
        self._done = self._failed = 0
        self._started = time.monotonic()
        self._due = self._started + (FIRST_PLAIN_PAUSE if is_batch else 0)
        self._pause = FIRST_PLAIN_PAUSE
        self._pace = Pace()
        self._phase = ""
        self._live = _live_line() if _is_terminal() else None
        if self._live is not None:
            self._due = self._started

    def note(self, text: str) -> None:
        with self.aside():
            say(printable(text))

    def warn(self, text: str) -> None:
        if not self._is_batch:  # a batch tells each item's warnings with its name, as it ends
            self.note(f"warning: {text}")

    def step(self, row: Mapping[str, Any], planned_iterations: int | None) -> None:
        if planned_iterations and not self._is_batch:
            self._pace.tick(is_typical=row["phase"] == self._phase)
            self._phase = row["phase"]
        if time.monotonic() < self._due:
            return
        iteration = row["iteration"]
        text = f"iteration {iteration}, residual {row['residual']:.2e}, rank {row['rank']}"
        if self._is_batch:
            self._show_batch(f"; {text}")
            return
        left = self._pace.text((planned_iterations or 0) - iteration)
        text += left or f", {format_seconds(time.monotonic() - self._started)} so far"
        self._show(f"{row['phase']}: {text}", iteration, planned_iterations)

    def count(self, succeeded: bool, was_skipped: bool = False) -> None:
        self._pace.tick(is_typical=succeeded and not was_skipped)
        self._done += 1
        self._failed += not succeeded
        if self._is_batch and (self._live is not None or time.monotonic() >= self._due):
            self._show_batch()

    def start(self) -> None:
        """Call once the workers exist: the display has a thread, and they are forked."""
        if self._live is not None:
            if self._is_batch:
                self._show_batch()
            self._live.start()

    def stop(self) -> None:
        if self._live is not None:
            with suppress(OSError):
                self._live.stop()

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Take the line off the screen while something else is printed."""
        if self._live is None or not self._live.live.is_started:
            yield
            return
        self.stop()
        yield
        with suppress(OSError):
            self._live.start()

    def _show_batch(self, detail: str = "") -> None:
        done, total = self._done, self.total
        text = f"{done} items" if total is None else f"{done} of {total} items"
        if self._failed:
            text += f", {self._failed} failed"
        if total:
            text += self._pace.text(total - done)
        self._show(text + detail, done, total)

    def _show(self, text: str, done: int, total: int | None) -> None:
        if self._live is None:
            say(text)
            self._due = time.monotonic() + self._pause
            self._pause = min(2 * self._pause, LONGEST_PLAIN_PAUSE)
        else:
            self._live.update(self._live.task_ids[0], description=text, completed=done, total=total)
            self._due = time.monotonic() + REDRAW_SECONDS


def format_seconds(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _is_terminal() -> bool:
    return sys.stderr.isatty() and os.environ.get("TERM") not in ("dumb", "unknown")


def _live_line() -> "rich.progress.Progress":
    import rich.progress
    from rich.console import Console

    line = rich.progress.Progress(
        rich.progress.BarColumn(12),
        rich.progress.TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    line.add_task("", total=None)
    return line
