"""Limits on input. They lie well above real use, and are checked before memory is taken."""

import math

from phaselift_cli.core.resources import available_memory
from phaselift_cli.errors import InputError

MAX_FRAME_PIXELS = 2**28
MAX_FRAMES = 2**18
MAX_ELEMENTS = 2**32
MAX_EXPOSURE_RATIO = 10**9
MAX_TEXT_BYTES = 256 * 1024
MAX_TABLE_BYTES = 2**24
MAX_CONFIG_DEPTH = 16
MAX_CONFIG_VALUES = 25_000
MAX_COMPRESSION = 2000  # for arrays above LARGE_BYTES
LARGE_BYTES = 2**27
SMALL_BYTES = 2**20  # asking the system takes longer than reading so little


def format_shape(shape: tuple[int, ...]) -> str:
    return str(tuple(int(length) for length in shape))


def format_bytes(count: float) -> str:
    for unit in ("KiB", "MiB", "GiB", "TiB"):  # noqa: B007
        count /= 1024
        if count < 1000:
            break
    return f"{count:.1f} {unit}"


def check_stack_shape(name: str, shape: tuple[int, ...], is_held: bool = True) -> None:
    """Refuse a (frames, rows, columns) shape that is empty or past a limit. Frames that are
    read one by one, and not held, may have any number of values in all."""
    frames, rows, columns = shape
    if min(shape) < 1:
        raise InputError(f"{name}: the array is empty, with shape {format_shape(shape)}")
    for count, limit, unit in (
        (rows * columns, MAX_FRAME_PIXELS, "pixels in a frame"),
        (frames, MAX_FRAMES, "frames"),
        (math.prod(shape) * is_held, MAX_ELEMENTS, "values in all"),
    ):
        if count > limit:
            raise InputError(
                f"{name}: shape {format_shape(shape)} is too large: the limit is {limit:,} {unit}"
            )


def check_element_count(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ELEMENTS:
        raise InputError(
            f"{name}: shape {format_shape(shape)} is too large: "
            f"the limit is {MAX_ELEMENTS:,} values in all"
        )


def check_declared_size(name: str, shape: tuple[int, ...], size: int, stored: int | None) -> None:
    """Refuse a small file that declares a huge array."""
    if stored is not None and size > max(LARGE_BYTES, MAX_COMPRESSION * stored):
        raise InputError(
            f"{name}: shape {format_shape(shape)} is too large for the {stored:,} bytes that are "
            f"stored: the limit is a compression of {MAX_COMPRESSION} to 1"
        )


def check_range(reaches: str, peak: float, decades: int) -> None:
    """Refuse values too large or small to be squared. `reaches` is how the message begins."""
    if not 10.0**-decades < peak < 10.0**decades:
        raise InputError(f"{reaches} {peak:.3g}, outside the limits of 1e-{decades} to 1e{decades}")


def check_memory(name: str, needed: int) -> None:
    """Refuse work that the machine, or the container or batch job, has no memory for."""
    if needed > SMALL_BYTES and needed > (available := available_memory()):
        raise InputError(
            f"{name}: too large: it needs about {format_bytes(needed)} of memory, "
            f"and {format_bytes(available)} are available"
        )
