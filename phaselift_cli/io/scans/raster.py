"""The positions of a raster, from its step and the shape of its frames."""

import math
from collections.abc import Sequence

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import DataSource, sides
from phaselift_cli.io.limits import MAX_FRAMES, format_shape
from phaselift_cli.io.readers.base import StoredArray, squeezed
from phaselift_cli.io.scans.pairs import Pairs

STEP = "optics.scan_step"


def raster(
    arrays: Sequence[StoredArray], source: DataSource, steps: Sequence[float], remarks: list[str]
) -> Pairs:
    """In metres, line by line. One step serves both axes."""
    first = arrays[0]
    scans = [_scan_axes(each, source.frame_axis) for each in arrays]
    count = sum(map(math.prod, scans))
    if count > MAX_FRAMES:
        raise InputError(f"{first.name}: has {count:,} frames: the limit is {MAX_FRAMES:,}")
    if source.scan_shape:
        shape = sides(source.scan_shape)
    elif len(scans) == 1 and len(scans[0]) == 2:
        shape = scans[0][0], scans[0][1]
    elif (side := math.isqrt(count)) ** 2 == count > 1:
        shape = side, side
        remarks.append(f"took the scan for a square of {side}×{side}; data.scan_shape settles it")
    else:
        raise InputError(
            f"{first.name}: has {count:,} frames, and does not say how many make a line of the "
            "scan; set data.scan_shape: [lines, frames in each]"
        )
    if math.prod(shape) != count:
        raise InputError(
            f"{first.name}: has {count:,} frames, but a scan of {format_shape(shape)} has "
            f"{math.prod(shape):,}; check data.scan_shape"
        )
    places = np.moveaxis(np.indices(shape), 0, -1) * np.array(steps)
    return Pairs(STEP, places, "m", tuple(remarks))


def _scan_axes(array: StoredArray, frame_axis: str) -> tuple[int, ...]:
    shape = squeezed(array.shape[: 3 if array.colour else None], 2)
    if len(shape) > 4:
        raise InputError(f"{array.name}: has shape {format_shape(array.shape)}; expected 4 axes")
    is_last = frame_axis == "last" or (frame_axis == "auto" and array.origin == "matlab")
    return shape[2:] if is_last and array.origin != "picture" else shape[:-2]
