"""TIFF: single pictures, stacks, and frames that were appended one by one."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import format_shape
from phaselift_cli.io.readers.base import ArrayFile, StoredArray
from phaselift_cli.io.readers.pictures import ORIENTATION_TAG, upright, upright_shape

PHOTOMETRIC_TAG = 262


class TiffFile(ArrayFile):
    kind = "TIFF"

    def _array(self, name: str) -> StoredArray:
        size = self.path.stat().st_size
        with self._opened() as file:
            parts = _full_size_series(file)
            layouts = {(_frame_shape(part), part.dtype) for part in parts}
            if len(layouts) != 1:
                found = ", ".join(sorted(f"{format_shape(at)} {of}" for at, of in layouts)[:4])
                raise InputError(f"{self.path}: needs pages of one size and type, not: {found}")
            (frame_shape, dtype), page = layouts.pop(), parts[0].keyframe
            count = sum(math.prod(part.shape) for part in parts) // math.prod(frame_shape)
            orientation = int(page.tags.valueof(ORIENTATION_TAG, 1))
            has_palette = _has_palette(file, page)
            if page.photometric == PHOTOMETRIC.SEPARATED:
                raise InputError(f"{self.path}: is a CMYK picture; save it as grey or RGB")
        if has_palette:
            frame_shape, dtype = (*frame_shape, 3), np.dtype(np.uint16)

        def fetch() -> np.ndarray:
            with self._opened() as file:
                stacks = [_read(file, part, size) for part in _full_size_series(file)]
            return upright(stacks[0] if len(stacks) == 1 else np.vstack(stacks), orientation, 1)

        colour = len(frame_shape) == 3
        return StoredArray(
            str(self.path),
            upright_shape((count, *frame_shape), orientation, 1),
            dtype,
            size,
            fetch,
            "picture",
            colour=colour,
            may_be_frames=colour and count == 1 and not has_palette,
        )

    @contextmanager
    def _opened(self) -> Iterator[tifffile.TiffFile]:
        """tifffile logs damage and goes on with what is left."""
        errors: list[str] = []

        def catch(record: logging.LogRecord) -> bool:
            if record.levelno >= logging.ERROR or "failed to re" in record.getMessage().lower():
                errors.append(record.getMessage())
            return False

        logger = logging.getLogger("tifffile")
        logger.addFilter(catch)
        try:
            with tifffile.TiffFile(self.path) as file:
                yield file
        finally:
            logger.removeFilter(catch)
        if errors:
            raise ValueError(errors[0])


def _full_size_series(file: tifffile.TiffFile) -> list[Any]:
    if not file.series:
        raise ValueError("it holds no picture")
    return [part for part in file.series if not part.keyframe.is_reduced] or file.series


def _frame_shape(part: Any) -> tuple[int, ...]:
    page = part.keyframe
    samples = (page.samplesperpixel,) if page.samplesperpixel > 1 else ()
    return (page.imagelength, page.imagewidth, *samples)


def _has_palette(file: tifffile.TiffFile, page: Any) -> bool:
    # ImageJ's palette is a way to display the values, and no part of them.
    return page.photometric == PHOTOMETRIC.PALETTE and not file.is_imagej


def _read(file: tifffile.TiffFile, part: Any, file_size: int) -> np.ndarray:
    """A series as (frames, rows, columns), with any colours last."""
    for page in part.pages:
        if page is None or not page.dataoffsets or len(page.dataoffsets) < math.prod(page.chunked):
            raise ValueError("a page is missing")
        for offset, length in zip(page.dataoffsets, page.databytecounts, strict=True):
            if not (offset and length) or offset + length > file_size:
                raise ValueError("part of a page is missing")
    page, shape, values = part.keyframe, _frame_shape(part), part.asarray(maxworkers=1)
    if len(shape) == 3 and page.planarconfig == tifffile.PLANARCONFIG.SEPARATE:
        return np.moveaxis(values.reshape(-1, shape[2], *shape[:2]), 1, -1)
    values = values.reshape(-1, *shape)
    if _has_palette(file, page):
        palette = page.colormap.T
        if palette.max() < 256 or not (palette % 256).any():  # 8 bits, in either byte
            palette = np.maximum(palette % 256, palette // 256) * 257
        return palette[values.astype(np.intp)]
    # tifffile and ImageJ store the values as they are, even where they tag zero as white.
    is_inverted = (
        page.photometric == PHOTOMETRIC.MINISWHITE and PHOTOMETRIC_TAG in page.keyframe.tags
    )
    if is_inverted and values.dtype.kind in "bu" and not (file.is_shaped or file.is_imagej):
        return ~values if values.dtype == bool else 2**page.bitspersample - 1 - values
    return values
