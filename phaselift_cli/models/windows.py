"""Windows of an array at fractional corners, interpolated along each axis in turn."""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.arrays import Array, beside, is_torch, namespace, padded
from phaselift_cli.models import torch_windows

TAPS = 8
SLACK = 4  # pixels by which a window may leave its array
MARGIN = SLACK + TAPS // 2  # around an array, as far as the taps reach


class Windows(NamedTuple):
    corners: np.ndarray  # (frame, axis): where the first tap lies in the array with its margin
    weights: np.ndarray  # (frame, axis, weight or its derivative by the corner, tap)

    @property
    def taps(self) -> int:
        return self.weights.shape[-1]


def windows_at(corners: np.ndarray, taps: int) -> Windows:
    """One tap rounds. More give the best linear estimate for a Gaussian spectrum, which is exact
    at whole pixels. Eight are within 0.1 % up to 0.4 of Nyquist's frequency, and 1 % up to 0.6."""
    if taps == 1:
        weights = np.broadcast_to([[1.0], [0.0]], (*corners.shape, 2, 1))
        return Windows(np.rint(corners).astype(np.int64, order="C") + MARGIN, weights)
    first = np.floor(corners).astype(np.int64, order="C") + 1 - taps // 2
    nodes, variance = np.arange(taps), (0.4 + 0.2 * taps) ** 2
    distances = nodes - (corners - first)[..., None]
    near = np.exp(-(distances**2) / (2 * variance))
    among = np.exp(-((nodes - nodes[:, None]) ** 2) / (2 * variance))
    weights = np.stack([near, near * distances / variance], axis=-2) @ np.linalg.inv(among)
    return Windows(first + MARGIN, weights)


def with_margin(array: Array) -> Array:
    return padded(array, [(MARGIN, MARGIN)] * 2)


def without_margin(array: Array) -> Array:
    return array[..., MARGIN:-MARGIN, MARGIN:-MARGIN]


def wrapped(array: np.ndarray) -> np.ndarray:
    """With a margin that repeats it. A sampled pattern folds the probe's tails in just this way."""
    return np.pad(array, [(0, 0)] * (array.ndim - 2) + [(MARGIN, MARGIN)] * 2, "wrap")


def folded(array: np.ndarray) -> np.ndarray:
    """The adjoint of `wrapped`."""
    for _ in range(2):
        length = array.shape[-1] - 2 * MARGIN
        inner = array[..., MARGIN:-MARGIN].copy()
        for at in (*range(MARGIN), *range(MARGIN + length, 2 * MARGIN + length)):
            inner[..., (at - MARGIN) % length] += array[..., at]
        array = inner.swapaxes(-1, -2)
    return array


def _reaches(windows: Windows, frames: slice | np.ndarray, shape: tuple[int, ...]) -> list[tuple]:
    rows, columns = (length + windows.taps - 1 for length in shape[-2:])
    corners = windows.corners[frames].tolist()
    return [np.s_[..., top : top + rows, left : left + columns] for top, left in corners]


def _filtered(patches: Array, down: np.ndarray, across: np.ndarray) -> Array:
    """Each patch has taps of its own: `down` and `across` are (frame, tap)."""
    xp, taps = namespace(patches), down.shape[1]
    rows, columns = (length + 1 - taps for length in patches.shape[-2:])
    real = np.float32 if patches.dtype == xp.complex64 else np.float64
    shaped = np.array([down.T, across.T], real).reshape(2, taps, -1, *[1] * (patches.ndim - 1))
    weights = beside(patches, shaped)
    if is_torch(patches):
        return torch_windows.filtered(patches, weights)
    half = reduce(add, (weights[0, i, ...] * patches[..., i : i + rows, :] for i in range(taps)))
    return reduce(add, (weights[1, i, ...] * half[..., i : i + columns] for i in range(taps)))


def cut(
    array: Array,
    windows: Windows,
    frames: slice | np.ndarray,
    shape: tuple[int, ...],
    derivative: int = -1,
) -> Array:
    """Some frames' windows of an array with its margin, or their derivative along an axis."""
    if is_torch(array):
        sides = [length + windows.taps - 1 for length in shape[-2:]]
        patches = torch_windows.gathered(array, beside(array, windows.corners[frames]), *sides)
    else:
        patches = namespace(array).stack([array[at] for at in _reaches(windows, frames, shape)])
    down, across = (windows.weights[frames, axis, int(axis == derivative)] for axis in (0, 1))
    return patches if windows.taps == 1 else _filtered(patches, down, across)


def paste(array: Array, windows: Windows, frames: slice | np.ndarray, values: Array) -> None:
    """Adds the adjoint of `cut`."""
    reaches = _reaches(windows, frames, values.shape)
    if windows.taps > 1:
        down, across = (windows.weights[frames, axis, 0, ::-1] for axis in (0, 1))
        values = _filtered(padded(values, [(windows.taps - 1,) * 2] * 2), down, across)
    if is_torch(array):
        torch_windows.scatter(array, beside(array, windows.corners[frames]), values)
        return
    for number, at in enumerate(reaches):
        array[at] += values[number, ...]
