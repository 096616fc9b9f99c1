"""What a run gathers on its way: the log, and snapshots of the factors."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import SpooledTemporaryFile, gettempdir
from typing import Any

import numpy as np

from phaselift_cli.io.store.atomic import writing
from phaselift_cli.io.store.results import Arrays, Result

SNAPSHOT_BYTES_IN_MEMORY = 2**24


class History:
    """Large snapshots wait in a nameless file beside the output, so that memory stays bounded."""

    def __init__(self, output: Path | None) -> None:
        self._output = output or Path(gettempdir()) / "snapshots"
        self._columns: dict[str, list[Any]] = {}
        self._rows = 0
        folder = str(self._output.parent)
        self._spool = SpooledTemporaryFile(SNAPSHOT_BYTES_IN_MEMORY, dir=folder)  # noqa: SIM115
        self._snapshots: dict[int, dict[str, int]] = {}  # where each array starts

    def close(self) -> None:
        with suppress(OSError):  # it flushes what a full disk has refused before
            self._spool.close()

    def restore(self, earlier: Result) -> None:
        self._columns = {name: list(column) for name, column in earlier.log.items()}
        self._rows = len(earlier.log["iteration"])
        for iteration in earlier.snapshot_iterations:
            self.add_snapshot(iteration, earlier.snapshot(iteration))

    def add_row(self, row: Mapping[str, Any]) -> None:
        """A column that some rows lack holds zeros there."""
        for name in row.keys() - self._columns.keys():
            self._columns[name] = [_zero_like(row[name])] * self._rows
        for name, column in self._columns.items():
            value = row[name] if name in row else _zero_like(column[0])
            column.append(value.copy() if isinstance(value, np.ndarray) else value)
        self._rows += 1

    def add_snapshot(self, iteration: int, factors: Arrays) -> None:
        places = {}
        with writing(self._output):
            self._spool.seek(0, 2)
            for name, array in factors.items():
                places[name] = self._spool.tell()
                np.save(self._spool, array)
            self._spool.flush()
        self._snapshots[iteration] = places

    def log(self) -> Arrays:
        return {name: _stacked(column) for name, column in self._columns.items()}

    def snapshots(self) -> Iterator[tuple[int, Arrays]]:
        for iteration, places in self._snapshots.items():
            yield iteration, {name: self._load(place) for name, place in places.items()}

    def _load(self, place: int) -> np.ndarray:
        self._spool.seek(place)
        return np.load(self._spool)


def _zero_like(value: Any) -> Any:
    return np.zeros_like(value)[()]


def _stacked(column: list[Any]) -> np.ndarray:
    if np.ndim(column[0]) == 0:
        return np.array(column)
    table = np.zeros((len(column), max(1, *map(len, column))))
    for row, values in zip(table, column, strict=True):
        row[: len(values)] = values
    return table
