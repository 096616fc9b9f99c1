"""Gathers the results that `evaluate --stack` sees, in the order of time."""

from pathlib import Path

from phaselift_cli.errors import InputError
from phaselift_cli.io.store.picture import Picture
from phaselift_cli.io.store.stack import Moment, Stack
from phaselift_cli.report.scores import Place


def check_stack_name(target: Path) -> None:
    if target.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"{target}: --stack writes a TIFF file; name it .tif, or .ome.tif")


class Timeline:
    """A failed item keeps its time, as an empty picture, so that the later ones keep theirs."""

    def __init__(self, target: Path, interval: float | None) -> None:
        self._stack, self._interval = Stack(target), interval
        self._entries: list[tuple[Moment, Place | None]] = []

    def add(self, picture: Picture, name: str, place: Place | None) -> None:
        self._entries.append((self._stack.add(picture, name), place))

    def add_failure(self, name: str) -> None:
        self._entries.append((Moment(f"{Path(name).name} (failed)"), None))

    def write(self) -> bool:
        """Tells whether there was a picture to write."""
        try:
            if self._stack.first is not None:
                self._stack.write(self._moments(), self._interval)
        finally:
            self._stack.close()
        return self._stack.first is not None

    def _moments(self) -> list[Moment]:
        """The results of one series go by its order, and others as they were given."""
        placed = [(place, moment) for moment, place in self._entries if place]
        indices = {place.time for place, _ in placed}
        if len(indices) < len(self._entries) or len({place.first for place, _ in placed}) > 1:
            return [moment for moment, _ in self._entries]
        return [
            each
            for place, moment in sorted(placed, key=lambda pair: pair[0].time)
            for each in (*[Moment("failed")] * place.missed, moment)
        ]
