"""A scan's frames as one series: from rasters, from chunks, or with the frame axis last."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import format_shape
from phaselift_cli.io.readers.base import ArrayFile, StoredArray, Streamed, squeezed, stacked
from phaselift_cli.io.readers.locations import Found
from phaselift_cli.io.scans.layouts import is_for_matlab, ptyd_chunks
from phaselift_cli.io.scans.pairs import Pairs
from phaselift_cli.io.scans.stem import datacubes

SCAN_FRAME_NAMES = ("ptychogram", "dp", "chunks/0/data")
_WEIGHTS = ("info/weight2d", "meta/weight2d", "common/weight2d")


def scan_member(file: ArrayFile, count: int, otherwise: Callable[[ArrayFile], str]) -> str:
    """By a scan format's name for them, or as the only real array with so many frames."""
    if name := next(filter(file.has, SCAN_FRAME_NAMES), None):
        return name
    try:
        return otherwise(file)
    except InputError:
        stacks = {
            name: squeezed(array.shape, 0)
            for name in file.names()
            if (array := file.array(name)).dtype.kind in "iuf"
        }
        stacks = {
            name: shape
            for name, shape in stacks.items()
            if len(shape) > 2 and 2 not in (shape[0], shape[-1])
        }
        fitting = [n for n, s in stacks.items() if count in (math.prod(s[:-2]), math.prod(s[2:]))]
        if len(cubes := datacubes(file)) > 1 and len(fitting) != 1:
            raise InputError(
                f"{file.path}: holds {len(cubes)} scans; name one, as in {file.label(cubes[-1])}"
            ) from None
        if len(found := fitting or cubes or list(stacks)) != 1:
            raise
        return found[0]


def whole_array(part: Found) -> StoredArray:
    """The first chunk of a .ptyd file stands for all."""
    file, member, array = part
    if is_for_matlab(file, member) and array.origin != "matlab" and len(array.shape) > 1:
        return _transposed(array)
    if member.lstrip("/") != "chunks/0/data":
        return array
    return stacked(file.label("chunks"), [file.array(f"{c}/data") for c in ptyd_chunks(file)])


def _transposed(array: StoredArray) -> StoredArray:
    def whole() -> np.ndarray:
        return array.read().swapaxes(-1, -2)

    fetch = Streamed(whole, lambda: map(np.transpose, array.frames()))
    shape = (*array.shape[:-2], *array.shape[:-3:-1])
    return replace(array, shape=shape, fetch=fetch if array.is_streamed else whole)


def ptyd_weights(file: ArrayFile) -> StoredArray | None:
    """Positive where a pixel is valid."""
    if not (names := [f"{chunk}/weights" for chunk in ptyd_chunks(file)]):
        return None
    parts = list(map(file.array, filter(file.has, names)))
    if len(parts) == len(names) and len(parts[0].shape) == 3:
        return stacked(file.label("chunks/*/weights"), parts)
    shared = (file.array(name) for name in _WEIGHTS if file.has(name))
    return next((array for array in shared if len(array.shape) == 2), None)


def in_series(array: StoredArray, pairs: Pairs, frame_axis: str) -> StoredArray:
    """As (frame, row, column). The count of the pairs tells which axes are the scan's."""
    shape = squeezed(array.shape, 0)
    if array.colour or array.origin == "picture" or len(shape) not in (2, 3, 4):
        return array
    scans = {"first": shape[:-2], "last": shape[2:]}
    usual = ["last", "first"] if array.origin == "matlab" else ["first", "last"]
    sides = usual if frame_axis == "auto" else [frame_axis]
    side = next((each for each in sides if math.prod(scans[each]) == len(pairs)), sides[0])
    scan, raster = scans[side], pairs.values.shape[:-1]
    if len(scan) == len(raster) == 2 and math.prod(scan) == len(pairs) and scan != raster:
        raise InputError(
            f"{array.name}: is a raster of {format_shape(scan)}, "
            f"but {pairs.name} is one of {format_shape(raster)}"
        )
    # MATLAB lists a raster column by column.
    is_by_columns = array.origin == "matlab" and len(scan) == 2 and len(raster) == 1
    series = (math.prod(scan), *(shape[-2:] if side == "first" else shape[:2]))

    def whole() -> np.ndarray:
        values = array.read().reshape(shape)
        values = values if side == "first" else np.moveaxis(values, (0, 1), (-2, -1))
        return (values.swapaxes(0, 1) if is_by_columns else values).reshape(series)

    is_streamed = array.is_streamed and side == "first" and series[1:] == array.shape[-2:]
    fetch = Streamed(whole, array.frames) if is_streamed and not is_by_columns else whole
    return replace(array, shape=series, fetch=fetch, origin="array")
