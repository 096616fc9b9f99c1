"""EDF, CBF and the other formats of X-ray detectors, through fabio."""

import gzip
import io
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.readers.base import (
    ArrayFile,
    Stated,
    StoredArray,
    Streamed,
    complaints_raised,
)

MAX_CBF_BYTES = 2**29  # it holds one frame
_CUTOFF = re.compile(r"(?i)(?:Count_cutoff|SATURATED_VALUE|CCD_IMAGE_SATURATION)\W{1,9}(\d{1,15})")
_DAMAGE = re.compile(r"(?i)incomplete|truncat|checksum|corrupt|padd|not enough|too short")


def cutoff_in(header: str) -> float | None:
    """The count at which a detector's header says that it saturates."""
    return (float(found[1]) or None) if (found := _CUTOFF.search(header)) else None


class DetectorFile(ArrayFile):
    def __init__(self, path: Path, kind: str, reader: str) -> None:
        super().__init__(path)
        self.kind, self._reader = kind, reader

    def _array(self, name: str) -> StoredArray:
        with self._opened() as file:
            first, count = self._frame(file, 0), int(file.nframes)
            shape, dtype, header = (count, *first.shape), np.dtype(first.dtype), dict(file.header)
        if len(shape) == 4 and count == 1:
            shape = shape[1:]

        def frames() -> Iterator[np.ndarray]:
            with self._opened() as file:
                for index in range(count):
                    yield from self._frame(file, index).data.reshape(-1, *shape[-2:])

        fetch = Streamed.of(frames, shape, dtype)
        dummy = float(header.get("Dummy") or 0)  # EDF's gap marker, unless it is 0
        text = "\n".join(f"{key} {value}" for key, value in header.items())
        stated = Stated(saturation=cutoff_in(text), gaps=(dummy,) if dummy else ())
        size = self.path.stat().st_size
        return StoredArray(str(self.path), shape, dtype, size, fetch, "picture", stated=stated)

    def _frame(self, file: Any, index: int) -> Any:
        """EDF's frames tell their shape before they are read. The other readers hold one frame."""
        if self._reader == "edf":
            return file.get_frame(index)
        return file.read(str(self.path), index) if index else file

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            import fabio
        except ImportError:
            raise InputError(
                f"{self.path}: is in the {self.kind} format, which needs fabio: `pip install fabio`"
            ) from None
        with (
            complaints_raised("fabio", _is_damage),
            fabio.factory(f"{self._reader}image") as reader,
        ):
            file = reader.read(_Ending(self.path) if self._reader == "cbf" else str(self.path))
            if file.incomplete_file:
                raise ValueError("part of a frame is missing")
            yield file


class _Ending(io.BytesIO):
    """In a broken CBF file, fabio would go on reading at the end for ever."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            super().__init__(stream.read(MAX_CBF_BYTES))
        self._empty_reads = 0

    def read(self, size: int | None = -1) -> bytes:
        content = super().read(size)
        self._empty_reads += not content
        if self._empty_reads > 100:
            raise ValueError("it ends before its frame does")
        return content


def _is_damage(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.WARNING and bool(_DAMAGE.search(record.getMessage()))
