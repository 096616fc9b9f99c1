"""Arrays that a Python program holds, under names by which the loader takes them for files."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from phaselift_cli.io.readers.base import ArrayFile, StoredArray, Streamed

Held = Mapping[Path, Mapping[str, np.ndarray]]
held: ContextVar[Held | None] = ContextVar("held", default=None)


class MemoryFile(ArrayFile):
    kind = "arrays"

    def __init__(self, path: Path, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(path)
        self._arrays = arrays

    def _names(self) -> list[str]:
        return list(self._arrays)

    def _array(self, name: str) -> StoredArray:
        array = self._arrays[name]
        fetch = Streamed(array.copy, lambda: (array[at] for at in np.ndindex(array.shape[:-2])))
        return StoredArray(self.label(name), array.shape, array.dtype, None, fetch)


@contextmanager
def holding(files: Held) -> Iterator[None]:
    token = held.set(files)
    try:
        yield
    finally:
        held.reset(token)
