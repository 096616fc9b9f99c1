"""The pictures of a series as one file with a time axis."""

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


class Moment(NamedTuple):
    label: str
    place: int | None = None  # of its planes in the spool; None for a time without a picture


class Stack:
    """Pictures wait in a nameless file beside the target, so that memory stays flat."""

    def __init__(self, target: Path) -> None:
        self.target = target
        self.first: Picture | None = None
        self._spool = TemporaryFile(dir=target.parent)  # noqa: SIM115

    def add(self, picture: Picture, name: str) -> Moment:
        first = self.first = self.first or picture
        if picture.image.shape != first.image.shape:
            shapes = [format_shape(each.image.shape) for each in (picture, first)]
            raise InputError(f"{name}: its image is {shapes[0]}, but the stack's are {shapes[1]}")
        for what in ("pixel_size", "wavelength"):
            sizes = [getattr(each, what) or 0.0 for each in (picture, first)]
            if abs(sizes[0] - sizes[1]) > 0.02 * sizes[1]:  # a fitted scale may move a little
                raise InputError(f"{name}: its {what} is not that of the stack's first image")
        with writing(self.target):
            place = self._spool.seek(0, 2)
            np.save(self._spool, picture.image)
            np.save(self._spool, np.asarray(picture.unwrapped, np.float32))
        return Moment(Path(name).name, place)

    def write(self, moments: list[Moment], interval: float | None) -> None:
        assert self.first is not None
        titles = [*map(channel_title, self.first.channels)]
        shape = (len(moments), len(titles), *self.first.image.shape)
        planes = Planes(self._planes(moments), shape, "TCYX", self.first.pixel_size, interval)
        if self.target.name.lower().endswith(OME_SUFFIXES):
            return write_ome(self.target, planes, titles)
        labels = [f"{moment.label}: {title}" for moment in moments for title in titles]
        ranges = np.array([(plane.min(), plane.max()) for plane in self._planes(moments)])
        ranges = ranges.reshape(-1, len(titles), 2)
        limits = np.stack([np.nanmin(ranges[..., 0], 0), np.nanmax(ranges[..., 1], 0)], 1)
        write_imagej(
            self.target, planes, mode="grayscale", Labels=labels, Ranges=limits.ravel().tolist()
        )

    def _planes(self, moments: list[Moment]) -> Iterator[np.ndarray]:
        """An unwrapped phase is shifted by the whole turns that bring it nearest to the last."""
        first, last = self.first, None
        assert first is not None
        for moment in moments:
            if moment.place is None:
                yield from (np.full(first.image.shape, np.nan) for _ in first.channels)
                continue
            self._spool.seek(moment.place)
            image, phase = np.load(self._spool), np.load(self._spool)
            if last is not None and (lit := image != 0).any():
                phase[lit] += 2 * np.pi * np.round(np.median((last - phase)[lit]) / (2 * np.pi))
            last = phase
            yield from map(Picture(image, phase, None, first.wavelength).channel, first.channels)

    def close(self) -> None:
        with suppress(OSError):  # it flushes what a full disk has refused before
            self._spool.close()
