"""Limits on input. They lie well above real use, and are checked before memory is taken."""

import math

import psutil

from phaselift_cli.errors import InputError

MAX_FRAME_PIXELS = 2**28
MAX_FRAMES = 10_000
MAX_ELEMENTS = 2**32
MAX_TEXT_BYTES = 256 * 1024
MAX_CONFIG_DEPTH = 16


def format_shape(shape: tuple[int, ...]) -> str:
    return str(tuple(int(length) for length in shape))


def check_stack_shape(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a (frames, rows, columns) shape that is empty or past a limit."""
    frames, rows, columns = shape
    if min(shape) < 1:
        raise InputError(f"{name}: the array is empty, with shape {format_shape(shape)}")
    for count, limit, unit in (
        (rows * columns, MAX_FRAME_PIXELS, "pixels in a frame"),
        (frames, MAX_FRAMES, "frames"),
        (math.prod(shape), MAX_ELEMENTS, "values in all"),
    ):
        if count > limit:
            raise InputError(
                f"{name}: shape {format_shape(shape)} is too large: the limit is {limit:,} {unit}"
            )


def check_memory(name: str, needed: int) -> None:
    available = psutil.virtual_memory().available
    if needed > available:
        raise InputError(
            f"{name}: too large: it needs about {needed / 2**30:.1f} GiB of memory, "
            f"and {available / 2**30:.1f} GiB are available"
        )
