"""The results that `evaluate --stack` sees, as one file with a time axis."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import format_shape
from phaselift_cli.io.store.atomic import writing
from phaselift_cli.io.store.picture import Picture, channel_title
from phaselift_cli.io.store.tiffs import OME_SUFFIXES, Planes, write_imagej, write_ome
from phaselift_cli.report.scores import Place


class Moment(NamedTuple):
    label: str
    start: int | None = None  # of its planes in the spool; None for a time without a picture
    place: Place | None = None


class Stack:
    """Pictures wait in a nameless file beside the target, so that memory stays flat.

    A failed item keeps its time, as an empty picture, so that the later ones keep theirs.
    """

    def __init__(self, target: Path, interval: float | None) -> None:
        self.target, self._interval = target, interval
        self._moments: list[Moment] = []
        self.first: Picture | None = None
        self._spool = TemporaryFile(dir=target.parent)  # noqa: SIM115

    def add(self, picture: Picture, name: str, place: Place | None) -> None:
        first = self.first = self.first or picture
        if picture.image.shape != first.image.shape:
            shapes = [format_shape(each.image.shape) for each in (picture, first)]
            raise InputError(f"{name}: its image is {shapes[0]}, but the stack's are {shapes[1]}")
        for what in ("pixel_size", "wavelength"):
            sizes = [getattr(each, what) or 0.0 for each in (picture, first)]
            if abs(sizes[0] - sizes[1]) > 0.02 * sizes[1]:  # a fitted scale may move a little
                raise InputError(f"{name}: its {what} is not that of the stack's first image")
        with writing(self.target):
            start = self._spool.seek(0, 2)
            np.save(self._spool, picture.image)
            np.save(self._spool, np.asarray(picture.unwrapped, np.float32))
        self._moments.append(Moment(Path(name).name, start, place))

    def add_failure(self, name: str) -> None:
        self._moments.append(Moment(f"{Path(name).name} (failed)"))

    def write(self) -> bool:
        """Tells whether there was a picture to write."""
        try:
            if self.first is not None:
                self._write(self.first, self._in_order())
        finally:
            with suppress(OSError):  # it flushes what a full disk has refused before
                self._spool.close()
        return self.first is not None

    def _in_order(self) -> list[Moment]:
        """The results of one series go by its order, and others as they were given."""
        placed = [(moment.place, moment) for moment in self._moments if moment.place]
        indices = {place.time for place, _ in placed}
        if len(indices) < len(self._moments) or len({place.first for place, _ in placed}) > 1:
            return self._moments
        return [
            each
            for place, moment in sorted(placed, key=lambda pair: pair[0].time)
            for each in (*[Moment("failed")] * place.missed, moment)
        ]

    def _write(self, first: Picture, moments: list[Moment]) -> None:
        titles = [*map(channel_title, first.channels)]
        shape = (len(moments), len(titles), *first.image.shape)
        planes = Planes(
            self._planes(first, moments), shape, "TCYX", first.pixel_size, self._interval
        )
        if self.target.name.lower().endswith(OME_SUFFIXES):
            return write_ome(self.target, planes, titles)
        labels = [f"{moment.label}: {title}" for moment in moments for title in titles]
        ranges = np.array([(plane.min(), plane.max()) for plane in self._planes(first, moments)])
        ranges = ranges.reshape(-1, len(titles), 2)
        limits = np.stack([np.nanmin(ranges[..., 0], 0), np.nanmax(ranges[..., 1], 0)], 1)
        write_imagej(
            self.target, planes, mode="grayscale", Labels=labels, Ranges=limits.ravel().tolist()
        )

    def _planes(self, first: Picture, moments: list[Moment]) -> Iterator[np.ndarray]:
        """An unwrapped phase is shifted by the whole turns that bring it nearest to the last."""
        last = None
        for moment in moments:
            if moment.start is None:
                yield from (np.full(first.image.shape, np.nan) for _ in first.channels)
                continue
            self._spool.seek(moment.start)
            image, phase = np.load(self._spool), np.load(self._spool)
            if last is not None and (lit := image != 0).any():
                phase[lit] += 2 * np.pi * np.round(np.median((last - phase)[lit]) / (2 * np.pi))
            last = phase
            yield from map(Picture(image, phase, None, first.wavelength).channel, first.channels)
