"""The order in which a transform keeps the detector's pixels in its flat arrays."""

import math
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Self

import numpy as np

_GROUP_PIXELS, _SMALL = 1 << 16, 1 << 14


@dataclass(frozen=True, eq=False)
class Layout:
    """Frame, strip of `lanes` rows, column, row within the strip. The last strip is padded."""

    lanes: int
    rows: np.ndarray  # the row of the frame that stands at each position
    columns: np.ndarray

    @classmethod
    def row_major(cls, frame_shape: tuple[int, ...]) -> Self:
        return cls(1, np.arange(frame_shape[0]), np.arange(frame_shape[1]))

    @property
    def whole(self) -> "Layout":
        """The order alone, with any margin as a part of the frame."""
        return Layout(self.lanes, self.rows, self.columns)

    def matches(self, other: "Layout") -> bool:
        return all(map(np.array_equal, astuple(self), astuple(other)))

    @property
    def frame_size(self) -> int:
        return -(-len(self.rows) // self.lanes) * self.lanes * len(self.columns)

    def _groups(self) -> Iterator[tuple[np.ndarray, slice]]:
        """Rows of whole strips, few enough to stay in cache, and where they lie when packed."""
        width = len(self.columns)
        count = self.lanes * max(1, _GROUP_PIXELS // (self.lanes * width))
        for top in range(0, len(self.rows), count):
            yield self.rows[top : top + count], slice(top * width, (top + count) * width)

    def pack_frame(self, frame: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        packed = np.empty(self.frame_size, frame.dtype) if out is None else out
        for rows, at in self._groups():
            ordered = frame[rows]
            if len(rows) % self.lanes:
                ordered = np.pad(ordered, ((0, -len(rows) % self.lanes), (0, 0)))
            strips = ordered.reshape(-1, self.lanes, len(self.columns)).transpose(0, 2, 1)
            packed[at] = np.ascontiguousarray(strips).take(self.columns, axis=1).ravel()
        return packed

    def unpack_frame(self, packed: np.ndarray) -> np.ndarray:
        width, places = len(self.columns), np.argsort(self.columns)
        frame = np.empty((len(self.rows), width), packed.dtype)
        for rows, at in self._groups():
            strips = packed[at].reshape(-1, width, self.lanes).take(places, axis=1)
            frame[rows] = strips.transpose(0, 2, 1).reshape(-1, width)[: len(rows)]
        return frame

    def _places(self) -> np.ndarray:
        """Where each pixel of a frame lies when packed."""
        return self.unpack_frame(np.arange(self.frame_size))

    _kept_places = cached_property(_places)  # for small frames, whose stacks go in one call

    def places_of(self, pixels: np.ndarray) -> np.ndarray:
        """Where flat indices of (frame, row, column) lie when packed."""
        frame, pixel = np.divmod(pixels, (places := self._places()).size)
        return frame * self.frame_size + places.ravel()[pixel]

    def pixels_at(self, places: np.ndarray) -> np.ndarray:
        """The inverse of `places_of`."""
        pixels = np.arange(math.prod(shape := self._places().shape)).reshape(shape)
        frame, place = np.divmod(places, self.frame_size)
        return frame * pixels.size + self.pack_frame(pixels)[place]

    def pack(self, frames: np.ndarray) -> np.ndarray:
        if self.lanes == 1:
            return frames.flatten()
        if self.frame_size > _SMALL:
            return np.concatenate([self.pack_frame(frame) for frame in frames])
        packed = np.zeros((len(frames), self.frame_size), frames.dtype)
        for row, frame in zip(packed, frames, strict=True):
            row[self._kept_places] = frame
        return packed.ravel()

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        rows = packed.reshape(-1, self.frame_size)
        if self.lanes == 1:
            return rows.reshape(-1, len(self.rows), len(self.columns)).copy()
        if self.frame_size > _SMALL:
            return np.stack([*map(self.unpack_frame, rows)])
        return rows.take(self._kept_places, axis=1)


@dataclass(frozen=True, eq=False)
class PaddedLayout(Layout):
    """The detector sees only the middle of the transform's frames. The rest is packed as zeros."""

    margins: tuple[tuple[int, int], ...]

    @classmethod
    def around(cls, frame_shape: tuple[int, ...], whole: Layout) -> Self:
        spare = len(whole.rows) - frame_shape[0], len(whole.columns) - frame_shape[1]
        margins = tuple((each // 2, each - each // 2) for each in spare)
        return cls(whole.lanes, whole.rows, whole.columns, margins)

    def pack_frame(self, frame: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return super().pack_frame(np.pad(frame, self.margins), out)

    def unpack_frame(self, packed: np.ndarray) -> np.ndarray:
        (top, bottom), (left, right) = self.margins
        return super().unpack_frame(packed)[top : -bottom or None, left : -right or None]
