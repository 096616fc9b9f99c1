"""What the models need beyond the array API standard. NumPy and PyTorch get faster forms."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import scipy.fft

Array = Any  # of any library that follows the standard, on any of its devices
Put = Callable[[np.ndarray], Array]  # copies to a device
PUTS: dict[tuple[type, str], Put] = {}  # by library and device, for those that hold constants


def is_torch(array: Array) -> bool:
    return not hasattr(array, "__array_namespace__")


def namespace(array: Array) -> Any:
    return (
        import_module("array_api_compat.torch") if is_torch(array) else array.__array_namespace__()
    )


def widest(array: Array) -> Any:
    """Of the real types on its device. Apple's have no double precision."""
    xp = namespace(array)
    return xp.float32 if is_torch(array) and array.is_mps else xp.float64


def at_least(values: Array, floor: float) -> Array:
    return values.clamp(min=floor) if is_torch(values) else namespace(values).maximum(values, floor)


def fft_of(array: Array) -> Any:
    return scipy.fft if isinstance(array, np.ndarray) else namespace(array).fft


def beside(array: Array, values: np.ndarray) -> Array:
    """`values` on the device of `array`."""
    if isinstance(array, np.ndarray):
        return values
    if put := PUTS.get((type(array), str(array.device))):
        return put(values)
    return namespace(array).asarray(np.array(values, order="C"), device=array.device)


def to_host(array: Array) -> np.ndarray:
    if is_torch(array):
        return array.numpy(force=True)
    return np.asarray(array) if namespace(array) is np else np.from_dlpack(array)


def squared_modulus(field: Array) -> Array:
    if isinstance(field, np.ndarray | np.generic):
        return field.real**2 + field.imag**2
    if is_torch(field):
        return field.real.square().addcmul_(field.imag, field.imag)
    xp = namespace(field)
    return xp.real(field) ** 2 + xp.imag(field) ** 2


def phasor(phase: Array) -> Array:
    """exp(i phase), in the phase's precision. NumPy vectorises cos and sin, and not this exp."""
    if not isinstance(phase, np.ndarray):
        return namespace(phase).exp(1j * phase)
    result = np.empty(phase.shape, np.result_type(phase, np.complex64))
    result.real, result.imag = np.cos(phase), np.sin(phase)
    return result


def total(values: Array, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """A sum of real values, in double precision and on the host."""
    if is_torch(values):  # it sums in a tree, so the values' own precision is enough
        return to_host(values.sum(axis)).astype(float)
    return to_host(namespace(values).sum(values, axis=axis, dtype=widest(values)))


def padded(array: Array, margins: Sequence[Sequence[int]]) -> Array:
    """With zeros before and after each of the last two axes."""
    (top, bottom), (left, right) = margins
    *others, rows, columns = array.shape
    shape = (*others, top + rows + bottom, left + columns + right)
    out = namespace(array).zeros(shape, dtype=array.dtype, device=array.device)
    out[..., top : top + rows, left : left + columns] = array
    return out


def scatter_add(places: np.ndarray, values: Array, size: int) -> Array:
    """The sum of the real values at each place. The standard has no such call."""
    if isinstance(values, np.ndarray):
        return np.bincount(places, values, size).astype(values.dtype)
    if is_torch(values):
        return values.new_zeros(size).index_add_(0, beside(values, places), values)
    xp, order = namespace(values), np.argsort(places)
    ordered = xp.take(values, beside(values, order))
    sums = xp.cumulative_sum(ordered, dtype=xp.float64, include_initial=True)
    ends = xp.take(sums, beside(values, np.searchsorted(places[order], np.arange(size + 1))))
    return xp.astype(ends[1:] - ends[:-1], values.dtype)
