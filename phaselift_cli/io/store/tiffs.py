"""32-bit TIFF files with their scale, in ImageJ's dialect and in OME's."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from phaselift_cli.io.store.atomic import atomic_path

OME_SUFFIXES = (".ome.tif", ".ome.tiff")
LARGEST_CLASSIC = 2**32 - 2**26  # bytes of pixels in a file with 32-bit offsets


class Planes(NamedTuple):
    """They are written as they come, so a stack need not fit in memory."""

    content: Iterable[np.ndarray]
    shape: tuple[int, ...]
    axes: str
    pixel_size: float | None  # in metres
    interval: float | None = None  # in seconds


def write_imagej(path: Path, planes: Planes, **metadata: Any) -> None:
    # ImageJ takes neither complex numbers nor float64, and would guess that a stack is channels.
    metadata |= {"finterval": planes.interval} if planes.interval else {}
    resolution = None
    if planes.pixel_size:
        metadata["unit"], resolution = "um", _resolution(1e-6 / planes.pixel_size)
    _write(path, planes, metadata, imagej=True, resolution=resolution, truncate=_is_large(planes))


def write_ome(path: Path, planes: Planes, channels: Sequence[str]) -> None:
    metadata: dict[str, Any] = {"Channel": {"Name": list(channels)}}
    metadata |= {"TimeIncrement": planes.interval} if planes.interval else {}
    options: dict[str, Any] = {"ome": True, "bigtiff": _is_large(planes)}
    if planes.pixel_size:
        for axis in "XY":
            metadata[f"PhysicalSize{axis}"] = float(f"{1e6 * planes.pixel_size:.12g}")
            metadata[f"PhysicalSize{axis}Unit"] = "µm"
        options |= {"resolution": _resolution(1e-2 / planes.pixel_size), "resolutionunit": 3}
    _write(path, planes, metadata, **options)


def _is_large(planes: Planes) -> bool:
    return 4 * int(np.prod(planes.shape)) > LARGEST_CLASSIC


def _resolution(pixels: float) -> tuple[tuple[int, int], tuple[int, int]] | None:
    """As a fraction of signed 32-bit numbers, which is how some readers take it."""
    if not 1e-9 < pixels < 2**30:
        return None
    near = Fraction(pixels).limit_denominator(int(2**30 / max(pixels, 1)))
    return near.as_integer_ratio(), near.as_integer_ratio()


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
