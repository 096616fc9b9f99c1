"""The steps of the built-in operators, on the host or on a device, where all arrays are complex."""

from collections.abc import Iterable
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from phaselift_cli.core.arrays import Array, beside, fft_of, namespace


def constant(values: np.ndarray, like: Array) -> Array:
    """On the device of `like`, whose matrix products want one type."""
    if isinstance(like, np.ndarray):
        return values
    return namespace(like).astype(beside(like, values), like.dtype, copy=False)


def conjugate(values: Array) -> Array:
    return namespace(values).conj(values)


def fft2(values: Array, shape: tuple[int, ...] | None = None, **options: Any) -> Array:
    return fft_of(values).fftn(values, s=shape, axes=(-2, -1), **options)


def ifft2(values: Array, **options: Any) -> Array:
    return fft_of(values).ifftn(values, axes=(-2, -1), **options)


def masked(masks: np.ndarray, image: Array) -> Array:
    return beside(image, masks) * image


def unmasked(masks: np.ndarray, frames: Array) -> Array:
    """The adjoint of `masked`, for frames that may be larger."""
    rows, columns = masks.shape[1:]
    products = conjugate(beside(frames, masks)) * frames[:, :rows, :columns]
    return namespace(frames).sum(products, axis=0)


class Selection:
    """Picks entries along an axis. They count from 1, and 0 picks a zero."""

    def __init__(self, sources: np.ndarray, length: int, axis: int) -> None:
        self._sources, self._axis = sources, axis
        order = np.argsort(sources, kind="stable")
        turns = np.arange(len(order)) - np.searchsorted(sources[order], sources[order])
        turns, places = turns[is_picked := sources[order] > 0], order[is_picked]
        self.repeats = int(turns.max()) + 1
        self._places = np.zeros((self.repeats, length), np.int64)  # of each entry's copies
        self._places[turns, sources[places] - 1] = places + 1

    def _summed(self, values: Array, picks: Iterable[np.ndarray]) -> Array:
        xp = namespace(values)
        zero = xp.zeros_like(values[*[slice(None)] * self._axis, :1, ...])
        whole = xp.concat([zero, values], axis=self._axis)
        return reduce(add, (xp.take(whole, beside(values, at), axis=self._axis) for at in picks))

    def forward(self, values: Array) -> Array:
        return self._summed(values, [self._sources])

    def adjoint(self, values: Array) -> Array:
        return self._summed(values, self._places)
