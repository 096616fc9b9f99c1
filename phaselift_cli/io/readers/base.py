"""What every reader gives, and the checks that all of them share."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.io.limits import check_declared_size, check_memory, format_shape
from phaselift_cli.io.store.atomic import cause_of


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

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biufc":
            raise InputError(f"{self.name}: holds {self.dtype} values, not numbers")

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def check_size(self) -> None:
        check_declared_size(self.name, self.shape, self.bytes, self.stored_bytes)

    def read(self) -> np.ndarray:
        """A fresh array, which the caller may change."""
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
        return f"it holds {', '.join(names[:12]) or 'no arrays'}{more}"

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
