"""TIFF: single pictures, stacks, frames that were appended one by one, and OME sets of files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import format_shape
from phaselift_cli.io.readers.base import (
    ArrayFile,
    Stated,
    StoredArray,
    Streamed,
    complaints_raised,
)
from phaselift_cli.io.readers.detectors import cutoff_in
from phaselift_cli.io.readers.pictures import ORIENTATION_TAG, upright, upright_shape

PHOTOMETRIC_TAG = 262
_LIGHTNESS_FIRST = (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB, PHOTOMETRIC.YCBCR)
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)


class TiffFile(ArrayFile):
    kind = "TIFF"

    def _array(self, name: str) -> StoredArray:
        with self._opened() as file:
            parts = _parts(file)
            layouts = {(_frame_shape(part.keyframe), part.dtype) for part in parts}
            if len(layouts) != 1:
                found = ", ".join(sorted(f"{format_shape(at)} {of}" for at, of in layouts)[:4])
                raise InputError(f"{self.path}: needs pages of one size and type, not: {found}")
            (frame_shape, dtype), page = layouts.pop(), parts[0].keyframe
            count = sum(math.prod(part.shape) for part in parts) // math.prod(frame_shape)
            orientation = int(page.tags.valueof(ORIENTATION_TAG, 1))
            if page.photometric == PHOTOMETRIC.SEPARATED:
                raise InputError(f"{self.path}: is a CMYK picture; save it as grey or RGB")
            white = 2**page.bitspersample - 1 if dtype.kind == "u" and dtype.itemsize <= 2 else None
            if (palette := _palette(file, page)) is not None:
                frame_shape, dtype = (*frame_shape, 3), palette.dtype
                white = int(np.iinfo(dtype).max)
            files = {Path(each.parent.filehandle.path) for part in parts for each in _pages(part)}
            colour, imagej = len(frame_shape) == 3, file.imagej_metadata or {}
            stated = Stated(white, cutoff_in(page.description), remarks=_remarks(file, parts))
            channels = _channels(page)

        def whole() -> np.ndarray:
            values, start = np.empty((count, *frame_shape), dtype), 0
            with self._opened() as file:
                for part in _parts(file):
                    frames = _read(file, part)
                    if len(frames) == count:
                        return upright(frames, orientation, 1)
                    values[start : start + len(frames)] = frames
                    start += len(frames)
            return upright(values, orientation, 1)

        def one_by_one() -> Iterator[np.ndarray]:
            with self._opened() as file:
                for part in _parts(file):
                    for frames in _in_pieces(file, part):
                        yield from upright(frames, orientation, 1)

        linked = frozenset({path.resolve() for path in files} - {self.path.resolve()})
        array = StoredArray(
            str(self.path),
            upright_shape((count, *frame_shape), orientation, 1),
            dtype,
            None if linked else self.path.stat().st_size,
            whole if colour else Streamed(whole, one_by_one),
            "picture",
            colour=colour,
            may_be_frames=colour and count == 1 and palette is None,
            channels=channels,
            stated=stated,
            linked=linked,
        )
        return _calibrated(array, imagej)

    @contextmanager
    def _opened(self) -> Iterator[tifffile.TiffFile]:
        with (
            complaints_raised("tifffile", lambda record: "failed to resh" in record.getMessage()),
            tifffile.TiffFile(self.path) as file,
        ):
            yield file


def _parts(file: tifffile.TiffFile) -> list[Any]:
    """The pages in their order; or tifffile's series, where a description says more than they do.

    A series takes all pages for like its first, and sorts unlike ones apart.
    """
    pages = [file.pages.get(at, cache=False).aspage() for at in range(len(file.pages))]
    if not pages:
        raise ValueError("it holds no picture")
    is_packed = len(pages) == 1 and (file.is_imagej or file.is_stk)
    if (
        is_packed
        or any('"truncated": true' in page.description for page in pages)
        or _is_whole_set(file)
    ):
        return [part for part in file.series if not part.keyframe.is_reduced] or file.series
    return [page for page in pages if not (page.is_reduced or page.is_mask)] or pages


def _is_whole_set(file: tifffile.TiffFile) -> bool:
    """OME's description orders the planes, which may lie in several files."""
    if file.is_ome:
        with suppress(Exception):
            return all(part.kind == "ome" and None not in part.pages for part in file.series)
    return False


def _pages(part: Any) -> Any:
    return part.pages if isinstance(part, tifffile.TiffPageSeries) else [part]


def _frame_shape(page: Any) -> tuple[int, ...]:
    samples = (page.samplesperpixel,) if page.samplesperpixel > 1 else ()
    return (page.imagelength, page.imagewidth, *samples)


def _channels(page: Any) -> int | None:
    """Only plain alpha counts: premultiplied colours lie over black already."""
    if page.photometric in _LIGHTNESS_FIRST and page.compression not in _JPEG:
        return 1
    colours = 1 if page.photometric <= PHOTOMETRIC.MINISBLACK else 3
    if page.samplesperpixel == colours + 1 and page.extrasamples:
        return colours + (page.extrasamples[0] == EXTRASAMPLE.UNASSALPHA)
    return None


def _palette(file: tifffile.TiffFile, page: Any) -> np.ndarray | None:
    # ImageJ's palette is a way to display the values, and no part of them.
    if page.photometric != PHOTOMETRIC.PALETTE or file.is_imagej:
        return None
    high, low = np.divmod(page.colormap.T, 256)
    is_8_bit = not high.any() or not low.any() or (high == low).all()
    return np.maximum(high, low).astype(np.uint8) if is_8_bit else page.colormap.T


def _is_inverted(file: tifffile.TiffFile, page: Any) -> bool | None:
    """None unless zero is tagged as white. ImageJ, and tifffile for booleans, do not mean it."""
    if page.photometric != PHOTOMETRIC.MINISWHITE or PHOTOMETRIC_TAG not in page.tags:
        return None
    is_meant = not (file.is_imagej or (file.is_shaped and page.dtype == bool))
    return is_meant and page.dtype.kind in "bu"


def _remarks(file: tifffile.TiffFile, parts: list[Any]) -> tuple[str, ...]:
    page, remarks = parts[0].keyframe, []
    if (is_inverted := _is_inverted(file, page)) is not None:
        how = (
            "inverted it, as a viewer does"
            if is_inverted
            else "kept the values, as its writer does"
        )
        remarks.append(f"is tagged as WhiteIsZero; {how}")
    if page.compression in _JPEG:
        remarks.append("has JPEG compression, which has changed the values")
    if file.is_ome and not isinstance(parts[0], tifffile.TiffPageSeries):
        remarks.append("took this file's own pages, as its OME set is not whole")
    return tuple(remarks)


def _read(file: tifffile.TiffFile, part: Any) -> np.ndarray:
    """A page or a series as (frames, rows, columns), with any colours last."""
    for page in _pages(part):
        if page is None or not page.dataoffsets or len(page.dataoffsets) < math.prod(page.chunked):
            raise ValueError("a page is missing")
        for offset, length in zip(page.dataoffsets, page.databytecounts, strict=True):
            if not (offset and length) or offset + length > page.parent.filehandle.size:
                raise ValueError("part of a page is missing")
    page, values = part.keyframe, part.asarray(maxworkers=1)
    shape = _frame_shape(page)
    if len(shape) == 3 and page.planarconfig == tifffile.PLANARCONFIG.SEPARATE:
        return np.moveaxis(values.reshape(-1, shape[2], *shape[:2]), 1, -1)
    values = values.reshape(-1, *shape)
    if (palette := _palette(file, page)) is not None:
        return palette[values.astype(np.intp)]
    if _is_inverted(file, page):
        return ~values if values.dtype == bool else 2**page.bitspersample - 1 - values
    return values


def _in_pieces(file: tifffile.TiffFile, part: Any) -> Iterator[np.ndarray]:
    """A series page by page; or frame by frame, if all follow its only page."""
    pages, shape = _pages(part), _frame_shape(part.keyframe)
    count = math.prod(part.shape) // math.prod(shape)
    if len(pages) == count:
        yield from (_read(file, page) for page in pages)
    elif part.dataoffset is None or _is_inverted(file, part.keyframe):
        yield _read(file, part)
    else:
        size, dtype = math.prod(shape), part.dtype.newbyteorder(file.byteorder)
        for at in range(count):
            file.filehandle.seek(part.dataoffset + at * size * dtype.itemsize)
            yield file.filehandle.read_array(dtype, size).reshape(1, *shape)


def _calibrated(array: StoredArray, imagej: dict[str, Any]) -> StoredArray:
    """ImageJ's function 0 is a straight line. It saves signed 16 bits as one, too."""
    if "cf" not in imagej:
        return array
    if imagej["cf"] != 0:
        return array.remarking("kept the stored values, though ImageJ has a calibration curve")
    scale, offset = float(imagej.get("c1", 1)), float(imagej.get("c0", 0))
    if (scale, offset, array.dtype) == (1, -(2**15), np.uint16):
        signed = array.mapped(lambda stored: (stored ^ 2**15).view(np.int16), np.int16)
        return replace(signed, stated=replace(array.stated, white=None))
    return array if (scale, offset) == (1, 0) else array.calibrated(scale, offset)
