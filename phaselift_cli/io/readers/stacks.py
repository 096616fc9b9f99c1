"""Seeing stored arrays as (frames, rows, columns), which some of them allow in two ways."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import check_memory, check_stack_shape, format_shape
from phaselift_cli.io.readers.base import StoredArray

LUMINANCE = np.array([0.2126, 0.7152, 0.0722])  # Rec. 709


@dataclass(frozen=True)
class Stack:
    name: str
    shape: tuple[int, ...]
    fetch: Callable[[], np.ndarray]
    white: int | None = None  # the level of white, if these are a picture's grey levels
    note: str = ""  # what this reading assumes

    def check_size(self) -> None:
        check_stack_shape(self.name, self.shape)

    def read(self) -> np.ndarray:
        self.check_size()
        return self.fetch()


def readings(arrays: Sequence[StoredArray], frame_axis: str = "auto") -> list[Stack]:
    """The ways to read the arrays as one stack, the likeliest first."""
    for array in arrays:
        array.check_size()
    if len(arrays) == 1:
        return _readings(arrays[0], frame_axis)
    return [_joined([_readings(array, frame_axis)[-1 if array.colour else 0] for array in arrays])]


def white_level(array: StoredArray) -> int | None:
    is_levels = array.origin == "picture" and array.dtype.kind == "u" and array.dtype.itemsize <= 2
    return int(np.iinfo(array.dtype).max) if is_levels else None


def grey(values: np.ndarray) -> np.ndarray:
    """Luminance, with anything transparent laid over black. Grey stored as colour stays exact."""
    has_alpha = values.shape[-1] in (2, 4)
    colours = values[..., :-1] if has_alpha else values
    levels = colours[..., 0] if (colours == colours[..., :1]).all() else colours @ LUMINANCE
    if has_alpha:
        alpha = values[..., -1] / (np.iinfo(values.dtype).max if values.dtype.kind == "u" else 1)
        return levels if (alpha == 1).all() else levels * alpha
    return levels


def _readings(array: StoredArray, frame_axis: str) -> list[Stack]:
    if array.colour:
        return _colour_readings(array)
    shape = list(array.shape)
    while len(shape) > 3 and 1 in shape:
        shape.remove(1)
    if len(shape) not in (2, 3):
        raise InputError(
            f"{array.name}: has shape {format_shape(array.shape)}; "
            "expected (rows, columns) or (frames, rows, columns)"
        )

    def stack(axis: int, note: str = "") -> Stack:
        full = shape if len(shape) == 3 else [1, *shape]
        return Stack(
            array.name,
            (full[axis], *(full[:2] if axis else full[1:])),
            lambda: np.moveaxis(array.read().reshape(full), axis, 0),
            white_level(array),
            note,
        )

    if len(shape) == 2:
        return [stack(0)]
    if frame_axis != "auto":
        return [stack(2 if frame_axis == "last" and array.origin != "picture" else 0)]
    usual, other = (2, 0) if array.origin == "matlab" else (0, 2)
    shortest_rest = min(shape[usual], shape[1])
    if shape[other] >= shortest_rest:
        return [stack(usual)]
    side = "last" if other else "first"
    note = f"{array.name}: took the {side} axis for the frames; data.frame_axis settles it"
    both = [stack(usual), stack(other, note)]
    return both[::-1] if 3 * shape[other] <= shortest_rest else both


def _colour_readings(array: StoredArray) -> list[Stack]:
    _, rows, columns, samples = array.shape
    found = []
    if array.may_be_frames:
        found.append(
            Stack(
                array.name,
                (samples, rows, columns),
                lambda: np.moveaxis(array.read()[0], -1, 0),
                white_level(array),
                f"{array.name}: is tagged as colour; took its {samples} channels for frames",
            )
        )
    if samples <= 4:
        found.append(
            Stack(array.name, array.shape[:3], lambda: grey(array.read()), white_level(array))
        )
    if not found:
        raise InputError(f"{array.name}: has several pages of {samples} channels each")
    return found


def _joined(parts: list[Stack]) -> Stack:
    first = parts[0]
    for part in parts:
        if part.shape[1:] != first.shape[1:]:
            raise InputError(
                f"{part.name}: has shape {format_shape(part.shape[1:])}, "
                f"but {first.name} has shape {format_shape(first.shape[1:])}"
            )
        if part.white != first.white:
            raise InputError(f"{part.name}: has another bit depth than {first.name}")
    name = f"{first.name} and {len(parts) - 1} more"
    shape = (sum(part.shape[0] for part in parts), *first.shape[1:])

    def fetch() -> np.ndarray:
        joined, start = np.empty(0), 0
        for part in parts:
            values = part.read()
            if not start:
                check_memory(name, shape[0] * values[0].nbytes)
                joined = np.empty(shape, values.dtype)
            joined = joined.astype(np.result_type(joined, values), copy=False)
            joined[start : start + len(values)] = values
            start += len(values)
        return joined

    return Stack(name, shape, fetch, first.white)
