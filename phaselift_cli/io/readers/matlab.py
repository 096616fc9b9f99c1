"""MAT files before version 7.3. Later ones are HDF5."""

import io
import math
import struct
import zlib
from functools import cached_property
from typing import IO

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.readers.base import ArrayFile, StoredArray

_TYPES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HEADER_BYTES = 128
_NUMBER_CODES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)
_COMPRESSED_CODE = 15
_SPARSE_CLASS = 5
_COMPLEX_FLAG = 0x800


class MatFile(ArrayFile):
    kind = "MAT"

    @cached_property
    def _variables(self) -> dict[str, tuple[int, tuple[int, ...], np.dtype]]:
        """The position, shape and type of each numeric variable."""
        import scipy.io  # slow to load, and most runs never need it

        with self.path.open("rb") as stream:
            found = enumerate(scipy.io.whosmat(stream))
        return {
            name: (at, shape, np.dtype(_TYPES[of]))
            for at, (name, shape, of) in found
            if of in _TYPES
        }

    def _names(self) -> list[str]:
        return list(self._variables)

    def _array(self, name: str) -> StoredArray:
        position, shape, dtype = self._variables[name]

        def fetch() -> np.ndarray:
            import scipy.io

            with self.path.open("rb") as stream:
                is_version_5 = scipy.io.matlab.matfile_version(stream)[0] == 1
                safe = (
                    _checked(stream, position, shape, self.label(name)) if is_version_5 else stream
                )
                values = scipy.io.loadmat(safe, variable_names=[name])[name]
            # MATLAB stores whole doubles as small integers, whose maximum would pass for a gap.
            # `mat_dtype=True` would undo that too, but drops imaginary parts.
            return values if np.iscomplexobj(values) else values.astype(dtype, copy=False)

        return StoredArray(
            self.label(name), shape, dtype, self.path.stat().st_size, fetch, origin="matlab"
        )


def _checked(stream: IO[bytes], position: int, shape: tuple[int, ...], name: str) -> IO[bytes]:
    """One variable as a file of its own. scipy trusts its type codes, and crashes on a bad one."""
    stream.seek(0)
    header = stream.read(_HEADER_BYTES)
    tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
    for _ in range(position):
        stream.seek(tag.unpack(stream.read(tag.size))[1], io.SEEK_CUR)
    code, length = tag.unpack(stream.read(tag.size))
    most = 16 * math.prod(shape) + 4096
    content = stream.read(min(length, 2 * most))
    if code == _COMPRESSED_CODE:
        inflater = zlib.decompressobj()
        content = inflater.decompress(content, most)
        if not inflater.eof:
            raise ValueError("its compressed data do not end where they should")
    else:
        content = tag.pack(code, length) + content
    flags, offset = tag.unpack_from(content, 2 * tag.size)[0], 3 * tag.size
    if flags & 0xFF == _SPARSE_CLASS:
        raise InputError(f"{name}: is sparse; save it with full()")
    for _ in range(4 if flags & _COMPLEX_FLAG else 3):  # shape, name, real and imaginary part
        code, length = tag.unpack_from(content, offset)
        offset += tag.size + (0 if code >> 16 else -(-length // 8) * 8)  # short data sit in the tag
        if code & 0xFFFF not in _NUMBER_CODES or offset >= len(content) + 8:
            raise ValueError("a part has an unknown type, or lies past the end")
    return io.BytesIO(header + content)
