"""The elements of a MAT file of version 5 to 7.

SciPy cannot list what a struct holds without loading all of it, stops at a string or a table, and
crashes on a damaged type code.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

SPARSE, NO_NUMBERS = "is sparse; save it with full()", "is no array of numbers"
MAX_ENTRIES, MAX_DEPTH = 200_000, 32

_HEADER_BYTES, _BLOCK_BYTES = 128, 2**20
_MATRIX, _COMPRESSED = 14, 15
_CELL_CLASS, _STRUCT_CLASS, _SPARSE_CLASS, _OPAQUE_CLASS = 1, 2, 5, 17
_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_CODES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4"), start=1))
_CODES |= {9: "f8", 12: "i8", 13: "u8"}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


@dataclass(frozen=True)
class Matrix:
    shape: tuple[int, ...]
    dtype: np.dtype  # of its class: MATLAB stores whole doubles as small integers
    variable: int  # where that starts in the file
    offset: int  # of the values, in the unpacked variable

    def read(self, path: Path) -> np.ndarray:
        with path.open("rb") as file:
            stream = _Variable(file, self.variable)
            stream.skip_to(self.offset)
            values = np.empty(math.prod(self.shape), self.dtype)
            for part in (values.real, values.imag) if self.dtype.kind == "c" else (values,):
                code, content = stream.element(8 * values.size)
                part[:] = np.frombuffer(content, stream.order + _CODES[code]).reshape(values.shape)
            stream.finish()
        return values.reshape(self.shape, order="F")


def walk(path: Path) -> Iterator[tuple[str, Matrix | str]]:
    """Each entry by its full name, with its place or with what it is instead of an array."""
    size, start, count = path.stat().st_size, _HEADER_BYTES, 0
    with path.open("rb") as file:
        while start < size:
            stream = _Variable(file, start)
            if (start := stream.end) > size:
                raise ValueError("a variable lies past the end")
            for name, found in _entries(stream, "", 0):
                check_nesting(count := count + 1, 0)
                if name:  # MATLAB's own store of objects has none
                    yield name, found


def check_nesting(count: int, depth: int) -> None:
    if count > MAX_ENTRIES or depth > MAX_DEPTH:
        raise ValueError(f"it has over {MAX_ENTRIES:,} entries, or over {MAX_DEPTH} levels of them")


def _entries(stream: "_Variable", name: str, depth: int) -> Iterator[tuple[str, Matrix | str]]:
    check_nesting(0, depth)
    code, length = stream.integers(stream.read(8))
    end = stream.offset + length
    if code != _MATRIX:
        raise ValueError("a part has an unknown type")
    if not length:
        yield name, NO_NUMBERS
        return
    flags = stream.integers(stream.element()[1])[0]
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE_CLASS else stream.integers(stream.element()[1])
    own_name = stream.element()[1].decode(errors="replace")
    name, count = name or own_name, math.prod(shape)
    if kind in _CLASSES:
        dtype = np.dtype(bool if flags & _LOGICAL_FLAG else _CLASSES[kind])
        dtype = np.result_type(dtype, np.complex64) if flags & _COMPLEX_FLAG else dtype
        yield name, Matrix(shape, dtype, stream.start, stream.offset)
    else:
        yield name, SPARSE if kind == _SPARSE_CLASS else NO_NUMBERS
    if kind in (_CELL_CLASS, _STRUCT_CLASS):
        fields = _fields(stream) if kind == _STRUCT_CLASS else [""]
        for at in range(1, count + 1 if fields else 0):
            index = f"{{{at}}}" if kind == _CELL_CLASS else f"({at})" * (count > 1)
            for field in fields:
                yield from _entries(stream, f"{name}{index}{field}", depth + 1)
    if depth:
        stream.skip_to(end)


def _fields(stream: "_Variable") -> list[str]:
    width, names = stream.integers(stream.element()[1])[0], stream.element(_BLOCK_BYTES)[1]
    padded = (names[at : at + width] for at in range(0, len(names), width or 1))
    return ["." + name.partition(b"\0")[0].decode(errors="replace") for name in padded]


class _Variable:
    """One variable's bytes, unpacked as they are read."""

    def __init__(self, file: IO[bytes], start: int) -> None:
        file.seek(_HEADER_BYTES - 2)
        self.order = {b"IM": "<", b"MI": ">"}[file.read(2)]
        file.seek(start)
        code, length = self.integers(file.read(8))
        self._inflater = zlib.decompressobj() if code == _COMPRESSED else None
        if not self._inflater:
            file.seek(start)
        self._file, self.start, self.end, self.offset = file, start, start + 8 + length, 0

    def integers(self, content: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{len(content) // 4}I", content)

    def element(self, most: int = 4096) -> tuple[int, bytes]:
        code, length = self.integers(tag := self.read(8))
        if code >> 16:  # short data sit in the tag
            code, content = code & 0xFFFF, tag[4 : 4 + (code >> 16)]
        elif length > most:
            raise ValueError("a part is longer than its shape allows")
        else:
            content = self.read(length)
            self.read(-length % 8)
        if code not in (*_CODES, 16):  # names may be UTF-8
            raise ValueError("a part has an unknown type")
        return code, content

    def read(self, count: int) -> bytes:
        content = self._some(count)
        if len(content) < count:
            raise ValueError("a part lies past the end")
        self.offset += count
        return content

    def skip_to(self, offset: int) -> None:
        if not self._inflater:
            self.offset = self._file.seek(self.start + offset) - self.start
        while self.offset < offset:
            self.read(min(offset - self.offset, _BLOCK_BYTES))

    def finish(self) -> None:
        """The checksum comes last."""
        while self._inflater and not self._inflater.eof:
            if not self._some(_BLOCK_BYTES) and not self._inflater.eof:
                raise ValueError("its compressed data do not end where they should")

    def _some(self, count: int) -> bytes:
        left = max(0, self.end - self._file.tell())
        if not self._inflater:
            return self._file.read(min(count, left))
        pieces = []
        while count and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(min(left, 2**16))
            left = self.end - self._file.tell()
            pieces.append(self._inflater.decompress(packed, count))
            count -= len(pieces[-1])
            if not packed and not pieces[-1]:
                break
        return b"".join(pieces)
