"""Ctrl-C, SIGTERM and a closed terminal as a request to save and stop."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from phaselift_cli.errors import TfprError
from phaselift_cli.io.store.atomic import stop_signals_to

# Tools such as timeout(1) send one signal twice. That is not a person insisting.
ECHO_SECONDS = 0.5

_signal_times: list[float] = []
_deferring: ContextVar[bool] = ContextVar("deferring", default=False)
remote_stop: ContextVar[Callable[[], bool]] = ContextVar("remote_stop", default=lambda: False)


class Interrupted(TfprError):
    """A run that was told to stop. The message says what was saved."""

    exit_status = 130


def stop_requested() -> bool:
    return bool(_signal_times) or remote_stop.get()()


@contextmanager
def handling_signals() -> Iterator[None]:
    """Inside, SIGTERM and SIGHUP act as Ctrl-C does, and `stop_requested` remembers any."""
    try:
        with stop_signals_to(_on_signal):
            yield
    finally:
        _signal_times.clear()


@contextmanager
def deferred() -> Iterator[None]:
    """Inside, the code polls `stop_requested`; only a second Ctrl-C breaks in."""
    token = _deferring.set(True)
    try:
        yield
    finally:
        _deferring.reset(token)


def _on_signal(number: int, _frame: FrameType | None) -> None:
    _signal_times.append(time.monotonic())
    if len(_signal_times) == 1:
        if not _deferring.get():
            raise KeyboardInterrupt
    elif number == signal.SIGINT and _signal_times[-1] - _signal_times[0] > ECHO_SECONDS:
        raise KeyboardInterrupt
