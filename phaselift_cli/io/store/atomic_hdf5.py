"""Atomic HDF5 output that survives a full disk.

When a write fails, the HDF5 library cannot close its objects and takes the process down. So it
writes through a stream that never fails, and the failure is raised once the file is closed.
"""

import io
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from phaselift_cli.io.store.atomic import atomic_path, stop_signals_to

# The oldest layout with checksums on its metadata. Every reader since 2008 knows it.
LAYOUT = ("v108", "v108")


@contextmanager
def atomic_hdf5(target: Path) -> Iterator[h5py.File]:
    with (
        atomic_path(target) as temporary,
        _PatientStream(temporary, "w+") as stream,
        _signals_held(),
    ):
        try:
            with h5py.File(stream, "w", libver=LAYOUT) as file:
                yield file
        finally:
            if stream.failure is not None:
                raise stream.failure


class _PatientStream(io.FileIO):
    failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def _signals_held() -> Iterator[None]:
    """KeyboardInterrupt inside the stream would be one more failed write."""
    caught: list[int] = []
    try:
        with stop_signals_to(lambda number, _: caught.append(number)):
            yield
    finally:
        for each in set(caught):
            signal.raise_signal(each)
