"""What every reader gives, and the checks that all of them share."""

import logging
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.io.limits import (
    check_declared_size,
    check_element_count,
    check_memory,
    format_shape,
)
from phaselift_cli.io.store.atomic import cause_of


@dataclass(frozen=True)
class Stated:
    """What a file says about the values of an array."""

    white: int | None = None  # the level of white, if these are a picture's grey levels
    saturation: float | None = None  # counts from here up mean nothing
    least: float | None = None  # and so do those below this
    most: float | None = None  # the highest count that is sound
    gaps: tuple[float, ...] = ()  # values that stand for no measurement
    remarks: tuple[str, ...] = ()  # what the reader assumed, for the user


@dataclass(frozen=True)
class Streamed:
    """A `fetch` that can also give the frames one by one, without holding them all."""

    whole: Callable[[], np.ndarray]
    frames: Callable[[], Iterator[np.ndarray]]

    def __call__(self) -> np.ndarray:
        return self.whole()

    @classmethod
    def of(
        cls, frames: Callable[[], Iterator[np.ndarray]], shape: tuple[int, ...], dtype: np.dtype
    ) -> "Streamed":
        def whole() -> np.ndarray:
            values = np.empty(shape, dtype)
            for place, frame in zip(values.reshape(-1, *shape[-2:]), frames(), strict=True):
                place[:] = frame
            return values

        return cls(whole, frames)


@dataclass(frozen=True)
class StoredArray:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    stored_bytes: int | None  # None if the values lie in other files
    fetch: Callable[[], np.ndarray]
    origin: Literal["array", "matlab", "picture"] = "array"
    colour: bool = False  # the last axis holds grey or RGB, and perhaps alpha
    may_be_frames: bool = False  # the colours may be frames that a writer tagged as RGB
    channels: int | None = None  # how many of them make the picture, if not all
    stated: Stated = Stated()
    linked: frozenset[Path] = frozenset()  # the files that hold its values, if there are others

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biufc":
            raise InputError(f"{self.name}: holds {self.dtype} values, not numbers")

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def is_streamed(self) -> bool:
        return isinstance(self.fetch, Streamed)

    def check_size(self) -> None:
        if not self.is_streamed:
            check_element_count(self.name, self.shape)
        check_declared_size(self.name, self.shape, self.bytes, self.stored_bytes)

    def read(self) -> np.ndarray:
        """A fresh array, which the caller may change."""
        check_element_count(self.name, self.shape)
        self.check_size()
        check_memory(self.name, self.bytes)
        with reading(self.name):
            values = self.fetch()
        if values.shape != self.shape:
            raise InputError(
                f"{self.name}: damaged: it declares shape {format_shape(self.shape)} "
                f"but holds {format_shape(values.shape)}"
            )
        return np.require(values, values.dtype.newbyteorder("="), "W")

    def frames(self) -> Iterator[np.ndarray]:
        """Each plane of the last two axes."""
        if not isinstance(self.fetch, Streamed):
            yield from self.read().reshape(-1, *self.shape[-2:])
            return
        self.check_size()
        frames = self.fetch.frames()
        try:
            for _ in range(math.prod(self.shape[:-2])):
                with reading(self.name):
                    frame = next(frames).reshape(self.shape[-2:])
                yield frame.astype(frame.dtype.newbyteorder("="), copy=False)
        finally:
            with reading(self.name):
                if isinstance(frames, Generator):  # it holds its file open
                    frames.close()

    def mapped(self, change: Callable[[np.ndarray], np.ndarray], dtype: type) -> "StoredArray":
        """With a change to each value."""

        def whole() -> np.ndarray:
            return change(self.fetch())

        fetch = Streamed(whole, lambda: map(change, self.frames())) if self.is_streamed else whole
        return replace(self, dtype=np.dtype(dtype), fetch=fetch)

    def in_lines(self, scan: tuple[int, ...]) -> "StoredArray":
        """A series of frames, with the axes of the scan that it is."""
        shape = (*scan, *self.shape[-2:])
        fetch = Streamed.of(self.frames, shape, self.dtype)
        return replace(self, shape=shape, fetch=fetch, origin="array")

    def remarking(self, remark: str) -> "StoredArray":
        return replace(self, stated=replace(self.stated, remarks=(*self.stated.remarks, remark)))

    def calibrated(self, scale: float, offset: float) -> "StoredArray":
        """The values that the stored ones stand for. Stated gaps become NaN."""

        def change(stored: np.ndarray) -> np.ndarray:
            values = stored * np.float64(scale) + offset
            values[np.isin(stored, self.stated.gaps)] = np.nan
            return values

        remark = f"applied the file's calibration: {scale:g} × stored value + {offset:g}"
        stated = Stated(remarks=(*self.stated.remarks, remark))
        return replace(self.mapped(change, np.result_type(self.dtype, float).type), stated=stated)


def squeezed(shape: Sequence[int], axes: int) -> tuple[int, ...]:
    """Without its first axes of length 1, as far as it has more than `axes`."""
    kept = list(shape)
    while len(kept) > axes and 1 in kept:
        kept.remove(1)
    return tuple(kept)


def unsupported(path: Path, name: str) -> InputError:
    cure = "unpack it" if "zip" in name else "save its values as TIFF, NPY or HDF5"
    return InputError(f"{path}: the {name} format is unsupported; {cure}")


def finite(values: np.ndarray, name: str) -> np.ndarray:
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise InputError(f"{name}: {bad:,} values are NaN or infinite")
    return values


def stacked(name: str, parts: Sequence[StoredArray]) -> StoredArray:
    """Frames, or stacks of them, as one stack. Of MATLAB's frames, the last axis counts them."""
    first, is_last = parts[0], parts[0].origin == "matlab"
    if odd := [part for part in parts if part.shape[-2:] != first.shape[-2:]]:
        raise InputError(f"{odd[0].name}: has frames of another shape than {first.name}")
    counts = [math.prod(part.shape[:-2]) for part in parts]
    frame, dtype = first.shape[-2:], np.result_type(*{part.dtype for part in parts})

    def whole() -> np.ndarray:
        values = np.empty((sum(counts), *frame), dtype)
        for part, place in zip(parts, np.split(values, np.cumsum(counts)[:-1]), strict=True):
            place[:] = part.read().reshape(place.shape)
        return np.moveaxis(values, 0, -1) if is_last else values

    def frames() -> Iterator[np.ndarray]:
        return (each.astype(dtype, copy=False) for part in parts for each in part.frames())

    fetch = whole if is_last else Streamed(whole, frames)
    shape = (*frame, sum(counts)) if is_last else (sum(counts), *frame)
    linked = frozenset().union(*(part.linked for part in parts))
    return replace(
        first, name=name, shape=shape, dtype=dtype, stored_bytes=None, fetch=fetch, linked=linked
    )


class ArrayFile(ABC):
    """A file of named arrays. A format with room for one array calls it ''."""

    kind: str

    def __init__(self, path: Path) -> None:
        self.path = path

    def names(self) -> list[str]:
        with reading(self.path):
            return self._names()

    def has(self, name: str) -> bool:
        return name in self.names()

    def array(self, name: str) -> StoredArray:
        if not self.has(name):
            raise InputError(f"{self.path}: has no array {name!r}; {self.listing()}")
        with reading(self.label(name)):
            return self._array(name)

    def label(self, name: str) -> str:
        return f"{self.path}:{name}" if name else str(self.path)

    def listing(self) -> str:
        names = self.names()
        if names == [""]:
            return "this format holds one array, without a name"
        more = f" and {len(names) - 12} more" if len(names) > 12 else ""
        with reading(self.path):
            others = [f"{name} {why}" for name, why in self._passed_over().items()]
        return "; ".join([f"it holds {', '.join(names[:12]) or 'no arrays'}{more}", *others[:3]])

    def _passed_over(self) -> Mapping[str, str]:
        """The entries that are no arrays of numbers, and what each is instead."""
        return {}

    def _names(self) -> list[str]:
        return [""]

    @abstractmethod
    def _array(self, name: str) -> StoredArray: ...


@contextmanager
def reading(name: object) -> Iterator[None]:
    """On a damaged file, the format libraries raise nearly every kind of exception."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (TfprError, BrokenPipeError):
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"{name}: {cause_of(error)}") from None
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise InputError(f"{name}: damaged or cut short: {cause}") from None


@contextmanager
def complaints_raised(
    library: str, is_damage: Callable[[logging.LogRecord], bool]
) -> Iterator[None]:
    """Some libraries log damage and go on with what is left."""
    complaints: list[str] = []

    class Listener(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.levelno >= logging.ERROR or is_damage(record):
                complaints.append(record.getMessage())

    logger, listener = logging.getLogger(library), Listener()
    logger.addHandler(listener)
    propagates, logger.propagate = logger.propagate, False
    try:
        yield
    finally:
        logger.removeHandler(listener)
        logger.propagate = propagates
    if complaints:
        raise ValueError(complaints[0])
