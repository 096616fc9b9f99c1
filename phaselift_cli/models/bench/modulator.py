"""The image and the masks on a grid that is finer than the modulator's pixels."""

from collections.abc import Callable, Collection
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from phaselift_cli.core.arrays import Array, Put, beside, namespace, padded, phasor, total
from phaselift_cli.models.base import Params

REACH = 3  # in pixels, of crosstalk and of interpolation
CURVE_TERMS = 4


class Upsampling:
    """Each pixel's share in the cells of its neighbours, along both axes. The border is mirrored.

    `shares` is (cell, neighbour), and `changes` is its derivative by some parameter.
    """

    def __init__(self, shape: tuple[int, ...], shares: np.ndarray, changes: np.ndarray) -> None:
        forth = {length: _banded(length, shares) for length in set(shape)}
        both = {
            n: (each, each.T.tocsr(), _banded(n, changes).T.tocsr()) for n, each in forth.items()
        }
        self._shares, self._back, self._changes = zip(*(both[n] for n in shape), strict=True)

    def forward(self, pixels: Array) -> Array:
        return _times(self._shares[0], _times(self._shares[1], pixels.T).T)

    def adjoint(self, gradient: Array) -> Array:
        return _times(self._back[1], _times(self._back[0], gradient).T).T

    def backward(self, gradient: Array, pixels: Array) -> tuple[Array, np.ndarray]:
        """The gradients by the pixels and by the parameter."""
        xp = namespace(pixels)
        half, changed = (_times(each[0], gradient).T for each in (self._back, self._changes))
        moved = _times(self._back[1], changed) + _times(self._changes[1], half)
        return _times(self._back[1], half).T, total(xp.real(moved.T * xp.conj(pixels)))


def _banded(length: int, shares: np.ndarray) -> "scipy.sparse.csr_array":
    cells, taps = shares.shape
    neighbours = np.pad(np.arange(length), REACH, "symmetric")
    columns = np.repeat(np.lib.stride_tricks.sliding_window_view(neighbours, taps), cells, axis=0)
    entries = np.tile(shares.astype(np.float32), (length, 1))
    starts = taps * np.arange(length * cells + 1)
    matrix = scipy.sparse.csr_array(
        (entries.ravel(), columns.ravel(), starts), (len(entries), length)
    )
    matrix.eliminate_zeros()
    return matrix


def _times(matrix: "scipy.sparse.csr_array", values: Array) -> Array:
    if not isinstance(values, np.ndarray):
        return namespace(values).matmul(beside(values, matrix.toarray()), values)
    values = np.ascontiguousarray(values)
    return (matrix @ values.view(np.float32)).view(values.dtype)


@lru_cache(maxsize=4)
def interpolation(shape: tuple[int, ...], cells: int, smoothness: float) -> Upsampling:
    """Between flat pixels at 0 and a smooth field at 1. Either keeps each pixel's mean."""
    edges = np.arange(-REACH, REACH + 2) - 0.5
    powers = np.linalg.solve(np.vander(edges), np.tri(len(edges), len(edges) - 1, -1))
    smooth = cells * np.diff(
        np.vander(np.linspace(-0.5, 0.5, cells + 1), len(edges)) @ powers, axis=0
    )
    flat = np.arange(-REACH, REACH + 1) == 0
    return Upsampling(shape, flat + smoothness * (smooth - flat), smooth - flat)


@lru_cache(maxsize=4)
def crosstalk(shape: tuple[int, ...], cells: int, width: float) -> Upsampling:
    """Each cell's mean of the pixels under a Gaussian blur, whose σ is `width` pixels."""
    width = max(width, 1e-6)
    apart = np.linspace(0, 1, cells + 1)[:, None] - np.arange(-REACH, REACH + 2)
    bell = np.exp(-((apart / width) ** 2) / 2) / np.sqrt(2 * np.pi)
    ramp = apart * scipy.special.ndtr(apart / width) + width * bell
    shares, changes = (-cells * np.diff(np.diff(each, axis=0)) for each in (ramp, bell))
    return Upsampling(shape, *(np.where(abs(each) > 1e-7, each, 0) for each in (shares, changes)))


class Holes:
    """Gives a pixel that no mask opens its neighbours' mean, so that interpolation sees no dent."""

    def __init__(self, covered: np.ndarray, holes: np.ndarray) -> None:
        self._covered = covered.astype(np.float32)
        self._shares = holes / np.maximum(self._around(self._covered), np.float32(0.1))

    @staticmethod
    def _around(values: Array) -> Array:
        wide = padded(values, [(1, 1)] * 2)
        rows = wide[:-2, :] + wide[1:-1, :] + wide[2:, :]
        return (rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]) / 9

    def forward(self, image: Array) -> Array:
        image = image * beside(image, self._covered)
        return image + beside(image, self._shares) * self._around(image)

    def adjoint(self, gradient: Array) -> Array:
        shared = self._around(beside(gradient, self._shares) * gradient)
        return beside(gradient, self._covered) * (gradient + shared)


def has_phases(masks: np.ndarray) -> bool:
    """Masks of ±1 come from a phase modulator too."""
    first = masks[0]
    return np.iscomplexobj(first) or bool(first.min() < 0 and np.ptp(np.abs(first)) == 0)


class Commands(NamedTuple):
    """What was sent to the modulator: masks = strength · amplitudes · exp(i phases)."""

    strengths: np.ndarray  # of each frame
    amplitudes: np.ndarray | None  # real; None if all are 1
    phases: np.ndarray | None  # not wrapped; None if all are 0
    span: tuple[float, float] = (0.0, 0.0)  # of the phases

    @classmethod
    def of(cls, masks: np.ndarray, phases: np.ndarray | None = None) -> "Commands":
        strengths = np.array([np.abs(mask).max() for mask in masks], np.float32)
        unit = masks / np.where(strengths > 0, strengths, 1)[:, None, None]
        if phases is None and not has_phases(masks):
            return cls(strengths, unit.astype(np.float32), None)
        phases = (np.angle(unit) + 1e-5) % (2 * np.pi) - 1e-5 if phases is None else phases
        moduli = np.abs(unit).astype(np.float32)
        amplitudes = None if moduli.min() > 1 - 1e-5 else moduli
        span = float(phases.min()), float(phases.max())
        return cls(strengths, amplitudes, phases.astype(np.float32), span)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one mask."""
        return next(each.shape[1:] for each in (self.amplitudes, self.phases) if each is not None)

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> "Commands":
        """With the masks turned, or some of them picked."""
        amplitudes, phases = (
            None if a is None else change(a) for a in (self.amplitudes, self.phases)
        )
        return self._replace(amplitudes=amplitudes, phases=phases)


class Mask(NamedTuple):
    """One frame's mask on the cells, and what its gradients need."""

    modulated: Array
    turn: Array | None  # exp(i phase)
    phases: Array | None  # of the pixels


class Modulator:
    """blur(amplitude) · exp(i blur(response(phase))), to which the zero order is added."""

    def __init__(
        self, commands: Commands, shape: tuple[int, ...], cells: int, values: Params
    ) -> None:
        self._commands = commands
        self._stroke, self._curve = float(values["stroke"]), values["curve"].astype(np.float32)
        self._blur = crosstalk(shape, cells, float(values["crosstalk"]) if cells > 1 else 0)

    def _bends(self, commanded: Array) -> list[Array]:
        """Departures from a straight response, which leave its ends alone."""
        low, high = self._commands.span
        share = (commanded - low) * (np.pi / (high - low or 1))
        return [namespace(share).sin(order * share) for order in range(1, CURVE_TERMS + 1)]

    def response(self, commanded: Array) -> Array:
        bends = self._bends(commanded) if self._curve.any() else []
        terms = zip(self._curve.tolist(), bends, strict=False)
        return sum((size * bend for size, bend in terms), self._stroke * commanded)

    def mask(self, frame: int, put: Put = np.asarray) -> Mask:
        _, amplitudes, commanded, _ = self._commands
        moduli = None if amplitudes is None else self._blur.forward(put(amplitudes[frame]))
        if commanded is None:
            return Mask(moduli, None, None)
        phases = self.response(put(commanded[frame]))
        turn = phasor(self._blur.forward(phases))
        return Mask(turn if moduli is None else moduli * turn, turn, phases)

    def backward(self, frame: int, mask: Mask, gradient: Array, free: Collection[str]) -> Params:
        """From the gradient by the mask."""
        (_, amplitudes, commanded, _), xp = self._commands, namespace(gradient)
        rows = xp.sum(gradient, axis=1)
        found = {"zero_order": np.array([total(xp.real(rows)), total(xp.imag(rows))])}
        found["crosstalk"] = np.zeros(())
        if amplitudes is not None and "crosstalk" in free:
            by_moduli = xp.real(gradient if mask.turn is None else gradient * xp.conj(mask.turn))
            found["crosstalk"] += self._blur.backward(by_moduli, beside(rows, amplitudes[frame]))[1]
        if commanded is not None:
            by_cells = xp.imag(gradient * xp.conj(mask.modulated))
            by_phases, by_width = self._blur.backward(by_cells, mask.phases)
            levels = beside(rows, commanded[frame])
            found["crosstalk"] += by_width
            found["stroke"] = total(by_phases * levels)
            if "curve" in free:
                found["curve"] = np.array([total(by_phases * each) for each in self._bends(levels)])
        return found
