"""32-bit TIFF files with their scale, in ImageJ's dialect and in OME's."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from phaselift_cli.io.store.atomic import atomic_path
from phaselift_cli.io.store.picture import Pixel

OME_SUFFIXES = (".ome.tif", ".ome.tiff")
LARGEST_CLASSIC = 2**32 - 2**26  # bytes of pixels in a file with 32-bit offsets


class Planes(NamedTuple):
    """They are written as they come, so a stack need not fit in memory."""

    content: Iterable[np.ndarray]
    shape: tuple[int, ...]
    axes: str
    pixel: Pixel | None
    interval: float | None = None  # in seconds
    spacing: float | None = None  # along Z, in metres


def write_imagej(path: Path, planes: Planes, **metadata: Any) -> None:
    # ImageJ takes neither complex numbers nor float64, and would guess that a stack is channels.
    metadata |= {"finterval": planes.interval} if planes.interval else {}
    metadata |= {"spacing": float(f"{1e6 * planes.spacing:.12g}")} if planes.spacing else {}
    resolution = None
    if planes.pixel:
        metadata["unit"], resolution = "um", _resolution(1e-6, planes.pixel)
    _write(path, planes, metadata, imagej=True, resolution=resolution, truncate=_is_large(planes))


def write_ome(path: Path, planes: Planes, channels: Sequence[str], description: str = "") -> None:
    metadata: dict[str, Any] = {"Channel": {"Name": list(channels)}}
    metadata |= {"TimeIncrement": planes.interval} if planes.interval else {}
    metadata |= {"Description": description} if description else {}
    options: dict[str, Any] = {"ome": True, "bigtiff": _is_large(planes)}
    if planes.pixel:
        for axis, side in zip("YXZ", filter(None, (*planes.pixel, planes.spacing)), strict=False):
            metadata[f"PhysicalSize{axis}"] = float(f"{1e6 * side:.12g}")
            metadata[f"PhysicalSize{axis}Unit"] = "µm"
        options |= {"resolution": _resolution(1e-2, planes.pixel), "resolutionunit": 3}
    _write(path, planes, metadata, **options)


def _is_large(planes: Planes) -> bool:
    return 4 * int(np.prod(planes.shape)) > LARGEST_CLASSIC


def _resolution(unit: float, pixel: Pixel) -> tuple[tuple[int, int], ...] | None:
    """Along x and y, as fractions of signed 32-bit numbers, which is how some readers take them."""
    counts = [unit / side for side in pixel[::-1]]
    if not all(1e-9 < count < 2**30 for count in counts):
        return None
    near = (Fraction(count).limit_denominator(int(2**30 / max(count, 1))) for count in counts)
    return tuple(each.as_integer_ratio() for each in near)


def _write(path: Path, planes: Planes, metadata: dict[str, Any], **options: Any) -> None:
    with atomic_path(path) as temporary:
        tifffile.imwrite(
            temporary,
            (np.asarray(plane, np.float32) for plane in planes.content),
            shape=planes.shape,
            dtype=np.float32,
            photometric="minisblack",
            metadata={"axes": planes.axes, **metadata},
            **options,
        )
