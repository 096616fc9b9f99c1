"""NPY and NPZ. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable
from typing import IO

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import format_shape
from phaselift_cli.io.readers.base import ArrayFile, StoredArray


class NpyFile(ArrayFile):
    kind = "NPY"

    def _array(self, name: str) -> StoredArray:
        size = self.path.stat().st_size
        with self.path.open("rb") as stream:
            return _described(
                str(self.path), stream, size, size, lambda: np.load(self.path, allow_pickle=False)
            )


class NpzFile(ArrayFile):
    kind = "NPZ"

    def _names(self) -> list[str]:
        with zipfile.ZipFile(self.path) as archive:
            for entry in archive.infolist():
                archive.open(entry).close()  # compares the two copies of its name
            return [name[:-4] for name in archive.namelist() if name.endswith(".npy")]

    def _array(self, name: str) -> StoredArray:
        def fetch() -> np.ndarray:
            with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as stream:
                return np.lib.format.read_array(stream, allow_pickle=False)

        with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as stream:
            size = archive.getinfo(f"{name}.npy").file_size
            return _described(self.label(name), stream, size, self.path.stat().st_size, fetch)


def _described(
    name: str, stream: IO[bytes], size: int, stored: int, fetch: Callable[[], np.ndarray]
) -> StoredArray:
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name}: holds pickled Python objects, which are never loaded; save a numeric array"
        )
    declared, held = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if declared != held:
        raise InputError(
            f"{name}: damaged or cut short: shape {format_shape(shape)} takes {declared:,} bytes, "
            f"and the file holds {held:,}"
        )
    return StoredArray(name, shape, dtype, stored, fetch)
