"""Merlin's MIB: each frame has a header of text, and a .hdr file may describe the scan."""

import math
import re
from dataclasses import replace

import numpy as np

from phaselift_cli.io.limits import MAX_TEXT_BYTES
from phaselift_cli.io.readers.base import ArrayFile, Stated, StoredArray, Streamed, unsupported
from phaselift_cli.io.readers.raw import raw_frames

_TYPES = {"U08": ">u1", "U16": ">u2", "U32": ">u4"}
_RAW_TYPES = {1: "u1", 6: "u1", 12: ">u2"}  # by the counter's depth
CHIP, WORD = 256, 64  # pixels a side, and the bits whose pixels come in reverse


class MerlinFile(ArrayFile):
    kind = "Merlin MIB"

    def _stated(self, key: str) -> int:
        """In the .hdr file, or 0."""
        if not (path := self.path.with_suffix(".hdr")).is_file():
            return 0
        with path.open("rb") as stream:
            text = stream.read(MAX_TEXT_BYTES).replace(b"\0", b"").decode("latin-1")
        found = re.search(rf"(?i)\b{key}[^:\r\n]*:\s*(\d+)", text)
        return int(found[1]) if found else 0

    def _array(self, name: str) -> StoredArray:
        with self.path.open("rb") as stream:
            fields = stream.read(1024).decode("latin-1").split(",")
        header, _, columns, rows = map(int, fields[2:6])
        kind, is_raw = fields[6], fields[6] == "R64"
        # Newer software ends the header with the counter's depth.
        at = fields.index("MQ1A") + 3 if "MQ1A" in fields else 0
        depth = int(fields[at]) if at and fields[at].isdecimal() else self._stated("Counter Depth")
        if not (stored := _RAW_TYPES.get(depth) if is_raw else _TYPES.get(kind)):
            raise unsupported(self.path, f"MIB {kind} with a counter of {depth or 'unknown'} bits")
        is_packed, dtype = is_raw and depth == 1, np.dtype(stored)
        width = columns // 8 if is_packed else columns
        stride, size = header + rows * width * dtype.itemsize, self.path.stat().st_size
        if size % stride:
            raise ValueError(f"it ends within frame {size // stride + 1:,}")
        span = range(header, size + header)
        array = raw_frames(self.path, (size // stride, rows, width), dtype, span, stride)
        array = _unscrambled(array, is_packed) if is_raw else array
        # A counter of one bit has no level of its own for too much.
        array = replace(array, stated=Stated(saturation=2**depth - 1 if depth > 1 else None))
        lines = self._stated("ScanY"), self._stated("ScanX")
        if not all(lines) and (line := self._stated("Frames per Trigger")) > 1:
            lines = array.shape[0] // line, line
        return (
            array.in_lines(lines)
            if min(lines) > 1 and math.prod(lines) == array.shape[0]
            else array
        )


def _unscrambled(array: StoredArray, is_packed: bool) -> StoredArray:
    """As the chips send them. Those of a quad lie side by side, the last one first, and the lower
    two are turned by 180°."""

    def frame(stored: np.ndarray) -> np.ndarray:
        values = np.unpackbits(stored, axis=1) if is_packed else stored
        run = WORD if is_packed else WORD // 8 // stored.itemsize
        values = values.reshape(-1, run)[:, ::-1].reshape(len(stored), -1)
        if values.shape[1] != 4 * CHIP:
            return values
        fourth, third, second, first = np.split(values, 4, axis=1)
        return np.block([[first, second], [third[::-1, ::-1], fourth[::-1, ::-1]]])

    shape = array.shape[0], *frame(np.zeros(array.shape[1:], array.dtype)).shape
    fetch = Streamed.of(lambda: map(frame, array.frames()), shape, array.dtype)
    return replace(array, shape=shape, fetch=fetch)
