"""The results that `evaluate --stack` sees, as one file with a time axis."""

from collections import defaultdict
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
from phaselift_cli.report.scores import Place, Scores


class Moment(NamedTuple):
    label: str
    start: int | None = None  # of its planes in the spool; None for a time without a picture
    place: Place | None = None
    doubt: str = ""  # `poor`, `missing` and the like

    @property
    def title(self) -> str:
        return f"{self.label} ({self.doubt})" if self.doubt else self.label


class Stack:
    """Pictures wait in a nameless file beside the target, so that memory stays flat.

    A failed or missing item is an empty picture, so that the later ones keep their times.
    """

    def __init__(self, target: Path, interval: float | None) -> None:
        self.target, self._interval = target, interval
        self._moments: list[Moment] = []
        self.first: Picture | None = None
        self._spool = TemporaryFile(dir=target.parent)  # noqa: SIM115

    def add(self, picture: Picture, scores: Scores, place: Place | None) -> None:
        first = self.first = self.first or picture
        name, doubt = scores.input, "" if scores.label == "good" else scores.label
        if picture.image.shape != first.image.shape:
            shapes = [format_shape(each.image.shape) for each in (picture, first)]
            raise InputError(f"{name}: its image is {shapes[0]}, but the stack's are {shapes[1]}")
        for what in ("pixel_size", "pixel_aspect", "wavelength"):
            sizes = [getattr(each, what) or 0.0 for each in (picture, first)]
            if abs(sizes[0] - sizes[1]) > 0.02 * sizes[1]:  # a fitted scale may move a little
                raise InputError(f"{name}: its {what} is not that of the stack's first image")
        with writing(self.target):
            start = self._spool.seek(0, 2)
            np.save(self._spool, picture.image)
            np.save(self._spool, np.asarray(picture.unwrapped, np.float32))
        self._moments.append(Moment(Path(name).name, start, place, doubt))

    def add_failure(self, name: str) -> None:
        self._moments.append(Moment(Path(name).name, doubt="failed"))

    def write(self) -> bool:
        """Tells whether there was a picture to write."""
        try:
            if self.first is not None:
                self._write(self.first, self._in_order())
        finally:
            with suppress(OSError):  # it flushes what a full disk has refused before
                self._spool.close()
        return self.first is not None

    def warnings(self) -> list[str]:
        return [f"{self.target}: {each}" for each in self._doubts()] if self.first else []

    def _doubts(self) -> list[str]:
        times = defaultdict[str, list[str]](list)
        for time, moment in enumerate(self._in_order()):
            is_blank = moment.start is None
            if moment.doubt:
                times[moment.doubt + ", and left blank" * is_blank].append(str(time))
        return [
            f"{doubt}: time {', '.join(each[:20])}{', ...' * (len(each) > 20)} (from 0)"
            for doubt, each in times.items()
        ]

    def _in_order(self) -> list[Moment]:
        """The results of one series stand at their times in it, and others as they were given."""
        given = [at for at, moment in enumerate(self._moments) if moment.start is not None]
        places = [place for at in given if (place := self._moments[at].place)]
        at_time = {moment.place.time: moment for moment in self._moments if moment.place}
        if len(at_time) < len(given) or len({place.first for place in places}) != 1:
            return self._moments
        earliest = min(places, key=lambda place: place.time)
        times = range(earliest.time - earliest.missed, max(at_time) + 1)
        known = [at_time.get(time) or Moment(f"time {time}", doubt="missing") for time in times]
        return [*self._moments[: given[0]], *known, *self._moments[given[-1] + 1 :]]

    def _write(self, first: Picture, moments: list[Moment]) -> None:
        titles = [*map(channel_title, first.channels)]
        shape = (len(moments), len(titles), *first.image.shape)
        planes = Planes(self._planes(first, moments), shape, "TCYX", first.pixel, self._interval)
        if self.target.name.lower().endswith(OME_SUFFIXES):
            return write_ome(self.target, planes, titles, "; ".join(self._doubts()))
        labels = [f"{moment.title}: {title}" for moment in moments for title in titles]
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
