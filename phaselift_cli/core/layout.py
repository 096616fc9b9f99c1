"""The order in which a transform keeps the detector's pixels in its flat arrays."""

from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Layout:
    """Frame, strip of `lanes` rows, column, row within the strip. The last strip is padded."""

    lanes: int
    rows: np.ndarray  # the row of the frame that stands at each position
    columns: np.ndarray

    @classmethod
    def row_major(cls, frame_shape: tuple[int, ...]) -> Self:
        return cls(1, np.arange(frame_shape[0]), np.arange(frame_shape[1]))

    def matches(self, other: "Layout") -> bool:
        return all(np.array_equal(mine, vars(other)[name]) for name, mine in vars(self).items())

    @property
    def frame_size(self) -> int:
        return -(-len(self.rows) // self.lanes) * self.lanes * len(self.columns)

    def pack_frame(self, frame: np.ndarray) -> np.ndarray:
        ordered = frame[self.rows]
        if len(frame) % self.lanes:
            ordered = np.pad(ordered, ((0, -len(frame) % self.lanes), (0, 0)))
        strips = ordered.reshape(-1, self.lanes, len(self.columns)).transpose(0, 2, 1)
        return np.ascontiguousarray(strips).take(self.columns, axis=1).ravel()

    def unpack_frame(self, packed: np.ndarray) -> np.ndarray:
        strips = packed.reshape(-1, len(self.columns), self.lanes)
        ordered = strips.take(np.argsort(self.columns), axis=1).transpose(0, 2, 1)
        return ordered.reshape(-1, len(self.columns))[np.argsort(self.rows)]

    def pack(self, frames: np.ndarray) -> np.ndarray:
        if self.lanes == 1:
            return frames.flatten()
        return np.concatenate([self.pack_frame(frame) for frame in frames])

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        if self.lanes == 1:
            return packed.reshape(-1, len(self.rows), len(self.columns)).copy()
        return np.stack([self.unpack_frame(part) for part in packed.reshape(-1, self.frame_size)])


@dataclass(frozen=True, eq=False)
class PaddedLayout(Layout):
    """The detector sees only the middle of the transform's frames. The rest is packed as zeros."""

    margins: tuple[tuple[int, int], ...]

    @classmethod
    def around(cls, frame_shape: tuple[int, ...], whole: Layout) -> Self:
        spare = len(whole.rows) - frame_shape[0], len(whole.columns) - frame_shape[1]
        margins = tuple((each // 2, each - each // 2) for each in spare)
        return cls(whole.lanes, whole.rows, whole.columns, margins)

    def pack_frame(self, frame: np.ndarray) -> np.ndarray:
        return super().pack_frame(np.pad(frame, self.margins))

    def unpack_frame(self, packed: np.ndarray) -> np.ndarray:
        (top, bottom), (left, right) = self.margins
        return super().unpack_frame(packed)[top : -bottom or None, left : -right or None]

    def pack(self, frames: np.ndarray) -> np.ndarray:
        return np.concatenate([self.pack_frame(frame) for frame in frames])

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        return np.stack([self.unpack_frame(part) for part in packed.reshape(-1, self.frame_size)])
