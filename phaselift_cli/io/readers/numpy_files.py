"""NPY and NPZ. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import IO

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import MAX_FRAMES, format_shape
from phaselift_cli.io.readers.base import ArrayFile, StoredArray, Streamed, reading, stacked

MAGIC = b"\x93NUMPY"
_PICKLED = "holds pickled Python objects, which are never loaded; save a numeric array"


class NpyFile(ArrayFile):
    """Each `numpy.save` to an open file adds an array: arr_0, arr_1 and so on."""

    kind = "NPY"

    def has(self, name: str) -> bool:
        with reading(self.path):
            return not name or (len(self._saved) > 1 and name in self._saved)

    def _array(self, name: str) -> StoredArray:
        first, *others = parts = list(self._saved.values())
        if name:
            return self._saved[name]
        if not others:
            return replace(first, name=str(self.path))
        if len(first.shape) > 1 and all(
            (p.shape, p.dtype) == (first.shape, first.dtype) for p in others
        ):
            return stacked(str(self.path), parts)
        return first.remarking(
            f"took the first of {len(parts)} arrays; {others[0].name} is the next"
        )

    @cached_property
    def _saved(self) -> dict[str, StoredArray]:
        saved: dict[str, StoredArray] = {}
        size, start = self.path.stat().st_size, 0
        with self.path.open("rb") as stream:
            while start < size and len(saved) <= MAX_FRAMES:
                stream.seek(start)
                name = f"arr_{len(saved)}"
                array = _described(str(self.path), stream, size, partial(self._opened, start))
                held, start = size - stream.tell(), stream.tell() + array.bytes
                stream.seek(min(start, size))
                if stream.read(len(MAGIC)) != MAGIC:
                    _check_length(array, held)
                saved[name] = replace(array, name=self.label(name))
        return saved

    @contextmanager
    def _opened(self, start: int) -> Iterator[IO[bytes]]:
        with self.path.open("rb") as stream:
            stream.seek(start)
            yield stream


class NpzFile(ArrayFile):
    kind = "NPZ"

    def has(self, name: str) -> bool:
        with reading(self.path):
            return name in self._types

    @cached_property
    def _types(self) -> dict[str, np.dtype]:
        types = {}
        with zipfile.ZipFile(self.path) as archive:
            for entry in archive.infolist():
                with archive.open(entry) as stream:  # compares the two copies of its name
                    if entry.filename.endswith(".npy"):
                        types[entry.filename[:-4]] = _header(stream)[1]
            if not types and archive.namelist():
                raise InputError(f"{self.path}: is a ZIP archive without arrays; unpack it first")
        return types

    def _names(self) -> list[str]:
        return [name for name, dtype in self._types.items() if dtype.kind in "biufc"]

    def _passed_over(self) -> dict[str, str]:
        return {name: _PICKLED for name, dtype in self._types.items() if dtype.hasobject}

    def _array(self, name: str) -> StoredArray:
        @contextmanager
        def opened() -> Iterator[IO[bytes]]:
            with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as stream:
                yield stream

        with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as stream:
            array = _described(self.label(name), stream, self.path.stat().st_size, opened)
            _check_length(array, archive.getinfo(f"{name}.npy").file_size - stream.tell())
        return array


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype, bool]:
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, is_fortran, dtype = read_header(stream)
    if min(shape, default=0) < 0:
        raise ValueError("its shape is negative")
    return shape, dtype, is_fortran


def _described(
    name: str,
    stream: IO[bytes],
    stored: int,
    opened: Callable[[], AbstractContextManager[IO[bytes]]],
) -> StoredArray:
    shape, dtype, is_fortran = _header(stream)
    if dtype.hasobject:
        raise InputError(f"{name}: {_PICKLED}")

    def whole() -> np.ndarray:
        with opened() as again:
            return np.lib.format.read_array(again, allow_pickle=False)

    def frames() -> Iterator[np.ndarray]:
        with opened() as again:
            _header(again)
            for _ in range(math.prod(shape[:-2])):
                yield np.frombuffer(again.read(math.prod(shape[-2:]) * dtype.itemsize), dtype)

    fetch = whole if is_fortran or len(shape) < 3 else Streamed(whole, frames)
    return StoredArray(name, shape, dtype, stored, fetch)


def _check_length(array: StoredArray, held: int) -> None:
    if array.bytes != held:
        raise InputError(
            f"{array.name}: damaged or cut short: shape {format_shape(array.shape)} takes "
            f"{array.bytes:,} bytes, and the file holds {held:,}"
        )
