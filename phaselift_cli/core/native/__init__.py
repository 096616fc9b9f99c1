"""Loads the optional C kernels, in the widest build that the processor runs."""

import ctypes
import functools
import importlib.util
import os
from collections.abc import Callable
from ctypes import c_double, c_float, c_int64, c_void_p
from dataclasses import dataclass

import numpy as np

_HUGE_PAGE = 2 << 20
_TEAM: list[type] = [c_void_p, c_void_p, c_int64]
_RANGE = [c_int64, c_int64]
_ARGUMENTS: dict[str, list[type]] = {
    "sweep": [c_void_p] * 3,
    "work_floats": [c_void_p],
    "scan_sweep": _TEAM,
    "scan_work_floats": [c_void_p] * 2,
    "two_loop": _TEAM,
    "project": [c_void_p] * 4,
    "load_image": [c_void_p] * 2,
    "read_result": [c_void_p] * 2,
    "dual_ascent": [*_RANGE, *[c_void_p] * 5, *[c_float] * 3],
    "movement": [*_RANGE, *[c_void_p] * 5],
    "compare_frame": [c_int64, *[c_void_p] * 3, c_int64, c_float, c_void_p, c_void_p],
    "total_variation": [c_void_p, *[c_int64] * 3, c_float, c_void_p, c_void_p],
    "zoom_columns": [c_void_p, c_void_p, c_int64, c_void_p, c_void_p],
    "resample": [c_void_p] * 3,
    "resample_back": [c_void_p] * 3,
    "resample_derivatives": [c_void_p] * 4,
}


@dataclass(frozen=True)
class Kernels:
    library: ctypes.CDLL
    lanes: int


@functools.cache
def _build(lanes: int) -> Kernels | None:
    spec = importlib.util.find_spec(f"{__name__}._lanes{lanes}")
    if spec is None or spec.origin is None:
        return None
    try:
        library = ctypes.CDLL(spec.origin)
    except OSError:  # built for another system
        return None
    for name, arguments in _ARGUMENTS.items():
        getattr(library, name).argtypes = arguments
    library.work_floats.restype = library.scan_work_floats.restype = c_int64
    library.total_variation.restype = c_double
    return Kernels(library, lanes)


def usable_builds() -> list[Kernels]:
    """Every build that exists and runs here, widest first."""
    portable = _build(4)
    widest = portable.library.widest_lanes() if portable else 0
    return [build for lanes in (16, 8, 4) if lanes <= widest and (build := _build(lanes))]


def best_kernels() -> Kernels | None:
    """None if no compiler was at hand on installation, or if TFPR_NATIVE=0 is set."""
    if os.environ.get("TFPR_NATIVE") == "0":
        return None
    return next(iter(usable_builds()), None)


def missing_kernels() -> str | None:
    """What a run without them should say."""
    if best_kernels():
        return None
    cause = "TFPR_NATIVE=0 is set" if usable_builds() else "this installation lacks them"
    return f"running without the compiled kernels, as {cause}; NumPy does their work more slowly"


def engine_name() -> str:
    if kernels := best_kernels():
        return f"native (compiled kernels, {kernels.lanes} lanes)"
    return "numpy (no compiled kernels)"


def address(array: np.ndarray | None, dtype: type, size: int) -> int | None:
    """Where C finds an array, after checking what C cannot."""
    if array is None:
        return None
    if array.dtype != dtype or array.size != size or not array.flags.c_contiguous:
        raise ValueError(f"expected {size} contiguous {np.dtype(dtype)}, got {array.dtype}")
    return array.ctypes.data


def aligned_zeros(size: int, dtype: type) -> np.ndarray:
    return aligned_array(size, dtype, np.zeros)


def aligned_array(size: int, dtype: type, make: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """Starts on a cache line, so that no vector load straddles two. A large array starts on a
    huge page, which spares most of its page faults."""
    itemsize = np.dtype(dtype).itemsize
    boundary = _HUGE_PAGE if size * itemsize >= _HUGE_PAGE else 64
    buffer = make(size + boundary // itemsize, dtype)
    start = (-buffer.ctypes.data % boundary) // itemsize
    return buffer[start : start + size]
