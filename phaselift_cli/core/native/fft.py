"""The tables of the transform in fft.h."""

import ctypes
from ctypes import c_int64, c_void_p
from functools import cache, lru_cache

import numpy as np

MAX_RADIX = 127


class Axis(ctypes.Structure):
    _fields_ = (("length", c_int64), ("radices", c_void_p), ("roots", c_void_p))


def radices(length: int) -> list[int] | None:
    """None if a prime is too large for the kernels."""
    found = []
    for radix in (4, 2, *range(3, MAX_RADIX + 1, 2)):
        while length % radix == 0:
            found.append(radix)
            length //= radix
    return found[::-1] if length == 1 else None


def suits_kernels(shape: tuple[int, ...]) -> bool:
    return all(radices(length) is not None for length in shape)


@lru_cache(maxsize=32)
def frequency_order(length: int) -> np.ndarray:
    """The frequency that the transform leaves at each position."""
    order = np.zeros(1, np.intp)
    for radix in reversed(radices(length) or []):
        order = (np.arange(radix)[:, None] + radix * order).ravel()
    return order


@cache  # never evicted: C holds their addresses
def _tables(length: int) -> tuple[np.ndarray, np.ndarray]:
    roots = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return np.array(radices(length), np.int64), roots


def axis_of(length: int) -> Axis:
    return Axis(length, *(each.ctypes.data for each in _tables(length)))
