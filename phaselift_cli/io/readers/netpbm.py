"""PGM and PPM, in which cameras save their counts. Pillow would stretch those to 8 or 16 bits."""

import math
import re
from functools import partial

import numpy as np

from phaselift_cli.io.limits import MAX_FRAMES
from phaselift_cli.io.readers.base import ArrayFile, Stated, StoredArray

_COMMENT = rb"#[^\r\n]*+"
_NUMBER = rb"(?:\s|" + _COMMENT + rb")++(\d{1,9})"
_HEADER = re.compile(rb"\s*P([2356])" + 3 * _NUMBER + rb"(?:" + _COMMENT + rb")?\s")
_HEADER_BYTES = 2**14


class NetpbmFile(ArrayFile):
    kind = "picture"

    def _array(self, name: str) -> StoredArray:
        size, starts = self.path.stat().st_size, list[int]()
        with self.path.open("rb") as stream:
            if not (first := _HEADER.match(stream.read(_HEADER_BYTES))):
                raise ValueError("its header is not whole")
            kind, columns, rows, white = map(int, first.groups())
            if not 0 < white < 2**16:
                raise ValueError(f"its white level is {white}")
            frame = (rows, columns) if kind in (2, 5) else (rows, columns, 3)
            dtype, is_text = np.dtype("u1" if white < 256 else ">u2"), kind < 4
            end = 0
            while end < size and len(starts) <= MAX_FRAMES:  # a camera may append its frames
                stream.seek(end)
                if not (rest := stream.read(_HEADER_BYTES)).strip():
                    break
                if not (header := _HEADER.match(rest)) or header.groups() != first.groups():
                    raise ValueError("what follows a picture is no picture of the same kind")
                starts.append(end + header.end())
                end = size if is_text else starts[-1] + math.prod(frame) * dtype.itemsize
        if end > size:
            raise ValueError("part of a picture is missing")
        shape = (len(starts), *frame)
        fetch = partial(self._text if is_text else self._binary, starts, shape, dtype)
        return StoredArray(
            str(self.path),
            shape,
            dtype,
            size,
            fetch,
            "picture",
            len(frame) == 3,
            stated=Stated(white),
        )

    def _binary(self, starts: list[int], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        values = np.empty(shape, dtype.newbyteorder("="))
        for frame, start in zip(values, starts, strict=True):
            frame[:] = np.fromfile(self.path, dtype, frame.size, offset=start).reshape(frame.shape)
        return values

    def _text(self, starts: list[int], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        words = re.sub(_COMMENT, b"", self.path.read_bytes()[starts[0] :]).split()
        return np.array(list(map(int, words)), dtype).reshape(shape)
