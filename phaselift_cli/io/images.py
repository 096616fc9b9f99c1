"""One real or complex image, from any supported file."""

from pathlib import Path

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import check_memory, check_stack_shape, format_shape
from phaselift_cli.io.readers.base import finite, squeezed
from phaselift_cli.io.readers.kinds import open_file
from phaselift_cli.io.readers.locations import expand, find_array
from phaselift_cli.io.readers.stacks import grey

_SIMULATED = ("intensities", "truth")
_USUAL_NAMES = ("image", "truth", "entry_1/image_1/data")


def read_image(path: Path) -> np.ndarray:
    """A float64 or complex128 image. Grey levels run from 0 to 1; arrays keep their values."""
    return _read(path)[0]


def is_only_a_truth(path: Path) -> bool:
    """Whether `read_image` would fall back on the truth of a simulated measurement."""
    location = expand(path)[0]
    file = open_file(location.path)
    return not (location.member or file.has("image")) and all(map(file.has, _SIMULATED))


def read_modes(path: Path) -> np.ndarray:
    """An image as `read_image` gives it, or a complex array of (mode, row, column)."""
    array = find_array(expand(path)[0], _USUAL_NAMES)
    if len(array.shape) != 3 or array.dtype.kind != "c" or 1 in array.shape:
        return read_image(path)
    check_stack_shape(array.name, array.shape)
    check_memory(array.name, 6 * array.bytes)
    return finite(array.read().astype(complex), array.name)


def read_phase(path: Path, white: float) -> np.ndarray:
    """Radians. Grey levels run from 0 to `white`; other arrays hold radians already."""
    values, is_levels = _read(path)
    if np.iscomplexobj(values):
        raise InputError(f"{path}: a phase must be real, and this array is complex")
    return values * white if is_levels else values


def _read(path: Path) -> tuple[np.ndarray, bool]:
    location, *others = expand(path)
    if others:
        raise InputError(f"{path}: names {len(others) + 1} files; expected one image")
    array = find_array(location, _USUAL_NAMES)
    shape = squeezed(array.shape, 2 + array.colour)
    is_colour = len(shape) == 3 and array.dtype.kind != "c" and shape[2] <= 4
    if is_colour and not array.colour:  # a plain array: its shape alone must tell
        is_colour = shape[2] >= 3 and shape[0] > 4 and array.origin != "picture"
    if len(shape) != 2 and not is_colour:
        raise InputError(f"{array.name}: has shape {format_shape(array.shape)}; expected one image")
    check_stack_shape(array.name, (1, *shape[:2]))
    check_memory(array.name, array.bytes + 16 * shape[0] * shape[1])
    values = array.read().reshape(shape)
    with np.errstate(all="ignore"):
        values = grey(values[..., : array.channels]) if is_colour else values
        values = np.ascontiguousarray(values, complex if np.iscomplexobj(values) else float)
    values, white = finite(values, array.name), array.stated.white
    return (values / white if white else values), white is not None
