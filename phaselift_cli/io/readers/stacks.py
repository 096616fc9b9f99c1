"""Seeing stored arrays as (frames, rows, columns), which some of them allow in two ways."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import check_memory, check_stack_shape, format_shape
from phaselift_cli.io.readers.base import Stated, StoredArray, Streamed, squeezed

LUMINANCE = np.array([0.2126, 0.7152, 0.0722])  # Rec. 709
CHANNELS = ("red", "green", "blue")


@dataclass(frozen=True)
class Stack:
    name: str
    shape: tuple[int, ...]
    fetch: Callable[[], np.ndarray]
    stated: Stated = field(default_factory=Stated)
    note: str = ""  # what this reading assumes
    found: list[str] = field(default_factory=list)  # what `fetch` had to assume

    def check_size(self) -> None:
        if len(self.shape) == 3:  # else a short list, such as positions
            check_stack_shape(self.name, self.shape, not isinstance(self.fetch, Streamed))

    def frames(self) -> Iterator[np.ndarray]:
        self.check_size()
        return self.fetch.frames() if isinstance(self.fetch, Streamed) else iter(self.fetch())

    def read(self, notes: list[str] | None = None) -> np.ndarray:
        self.check_size()
        values = self.fetch()
        if notes is not None:
            notes += self.remarks()
        return values

    def remarks(self) -> list[str]:
        """Once it has been read."""
        said = dict.fromkeys([*self.stated.remarks, *self.found])
        return [f"{self.name}: {each}" for each in said]


def readings(
    arrays: Sequence[StoredArray], frame_axis: str = "auto", channel: str = "auto"
) -> list[Stack]:
    """The ways to read the arrays as one stack, the likeliest first."""
    for array in arrays:
        array.check_size()
    if len(arrays) == 1:
        return _readings(arrays[0], frame_axis, channel)
    if all(array.colour and array.shape[-1] <= 4 for array in arrays):  # one channel for all
        colours = _joined([_in_colour(array) for array in arrays])
        return [_in_one_channel(colours, channel)]
    parts = [_readings(array, frame_axis, channel)[-1 if array.colour else 0] for array in arrays]
    return [_joined(parts)]


def over_black(values: np.ndarray) -> np.ndarray:
    """Grey or RGB, without the alpha that may follow."""
    if values.shape[-1] not in (2, 4):
        return values
    opaque = np.iinfo(values.dtype).max if values.dtype.kind == "u" else 1
    colours, alpha = values[..., :-1], values[..., -1:]
    return colours if (alpha == opaque).all() else colours * (alpha / opaque)


def grey(values: np.ndarray) -> np.ndarray:
    """Luminance, with anything transparent laid over black. Grey stored as colour stays exact."""
    colours = over_black(values)
    return colours[..., 0] if (colours == colours[..., :1]).all() else colours @ LUMINANCE


def _readings(array: StoredArray, frame_axis: str, channel: str) -> list[Stack]:
    if array.colour:
        return _colour_readings(array, channel)
    shape = squeezed(array.shape, 3)
    if len(shape) not in (2, 3):
        raise InputError(
            f"{array.name}: has shape {format_shape(array.shape)}; "
            "expected (rows, columns) or (frames, rows, columns)"
        )

    def stack(axis: int, note: str = "") -> Stack:
        full = shape if len(shape) == 3 else (1, *shape)

        def whole() -> np.ndarray:
            return np.moveaxis(array.read().reshape(full), axis, 0)

        is_streamed = array.is_streamed and not axis and full[1:] == array.shape[-2:]
        return Stack(
            array.name,
            (full[axis], *(full[:2] if axis else full[1:])),
            Streamed(whole, array.frames) if is_streamed else whole,
            array.stated,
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


def _colour_readings(array: StoredArray, channel: str) -> list[Stack]:
    _, rows, columns, samples = array.shape
    found = []
    if array.may_be_frames and channel == "auto":
        found.append(
            Stack(
                array.name,
                (samples, rows, columns),
                lambda: np.moveaxis(array.read()[0], -1, 0),
                array.stated,
                f"{array.name}: is tagged as colour; took its {samples} channels for frames",
            )
        )
    if samples <= 4:
        found.append(_in_one_channel(_in_colour(array), channel))
    if not found:
        raise InputError(f"{array.name}: has several pages of {samples} channels each")
    return found


def _in_colour(array: StoredArray) -> Stack:
    """Three channels, laid over black."""

    def fetch() -> np.ndarray:
        values = array.read()[..., : array.channels]
        is_padded = values.shape[-1] == 4 and not values[..., 3].any()  # as in a camera's RGBX
        values = over_black(values[..., :3] if is_padded else values)
        return np.broadcast_to(values, (*array.shape[:3], 3))

    return Stack(array.name, array.shape[:3], fetch, array.stated)


def _in_one_channel(colours: Stack, channel: str) -> Stack:
    """Modulators take their levels from one channel, and a laser may light just one."""
    found: list[str] = []

    def fetch() -> np.ndarray:
        values = colours.read()
        if channel in CHANNELS:
            return values[..., CHANNELS.index(channel)].copy()
        if (values == values[..., :1]).all():
            return values[..., 0].copy()
        used = [at for at in range(3) if np.ptp(values[..., at].astype(np.float32))]
        if channel == "auto" and used and (values[..., used] == values[..., used[:1]]).all():
            found.append(f"took the {CHANNELS[used[0]]} channel, as the others add nothing")
            return values[..., used[0]].copy()
        if channel == "auto":
            found.append("mixed its colours to grey; data.channel takes red, green or blue alone")
        return values @ LUMINANCE

    return replace(colours, fetch=fetch, found=found)


def _joined(parts: list[Stack]) -> Stack:
    first = parts[0]
    for part in parts:
        if part.shape[1:] != first.shape[1:]:
            raise InputError(
                f"{part.name}: has shape {format_shape(part.shape[1:])}, "
                f"but {first.name} has shape {format_shape(first.shape[1:])}"
            )
        if part.stated.white != first.stated.white:
            raise InputError(f"{part.name}: has another bit depth than {first.name}")
    name = f"{first.name} and {len(parts) - 1} more"
    shape = (sum(part.shape[0] for part in parts), *first.shape[1:])
    found: list[str] = []

    def frames() -> Iterator[np.ndarray]:
        for part in parts:
            for at, frame in enumerate(part.frames()):
                found.extend(part.found * (not at))
                yield frame

    def whole() -> np.ndarray:
        joined, start = np.empty(0), 0
        for part in parts:
            values = part.read()
            found.extend(part.found)
            if not start:
                check_memory(name, shape[0] * values[0].nbytes)
                joined = np.empty((shape[0], *values.shape[1:]), values.dtype)
            joined = joined.astype(np.result_type(joined, values), copy=False)
            joined[start : start + len(values)] = values
            start += len(values)
        return joined

    cutoffs = [part.stated.saturation for part in parts if part.stated.saturation]
    stated = Stated(
        first.stated.white,
        min(cutoffs, default=None),
        first.stated.least,
        first.stated.most,
        tuple({gap for part in parts for gap in part.stated.gaps}),
        tuple(dict.fromkeys(remark for part in parts for remark in part.stated.remarks)),
    )
    return Stack(name, shape, Streamed(whole, frames), stated, found=found)
