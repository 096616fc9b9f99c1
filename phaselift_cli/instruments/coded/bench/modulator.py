"""The image and the masks on a grid that is finer than the modulator's pixels."""

from collections.abc import Callable, Collection
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from phaselift_cli.optics.parameters import Values
from phaselift_cli.optics.stages import phasor

REACH = 3  # in pixels, of crosstalk and of interpolation
CURVE_TERMS = 4


class Spread:
    """Each pixel's share in the cells of its neighbours, along both axes. The border is mirrored.

    `shares` is (cell, neighbour), and `slopes` is its derivative by some parameter.
    """

    def __init__(self, shape: tuple[int, ...], shares: np.ndarray, slopes: np.ndarray) -> None:
        forth = {length: _banded(length, shares) for length in set(shape)}
        both = {
            n: (each, each.T.tocsr(), _banded(n, slopes).T.tocsr()) for n, each in forth.items()
        }
        self._shares, self._back, self._slopes = zip(*(both[n] for n in shape), strict=True)

    def forward(self, pixels: np.ndarray) -> np.ndarray:
        return _times(self._shares[0], _times(self._shares[1], pixels.T).T)

    def back(self, gradient: np.ndarray) -> np.ndarray:
        return _times(self._back[1], _times(self._back[0], gradient).T).T

    def pull(self, gradient: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, float]:
        """The gradients by the pixels and by the parameter."""
        half, changed = (_times(each[0], gradient).T for each in (self._back, self._slopes))
        slope = _times(self._back[1], changed) + _times(self._slopes[1], half)
        return _times(self._back[1], half).T, float(np.sum((slope.T * pixels.conj()).real))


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


def _times(matrix: "scipy.sparse.csr_array", values: np.ndarray) -> np.ndarray:
    values = np.ascontiguousarray(values)
    return (matrix @ values.view(np.float32)).view(values.dtype)


@lru_cache(maxsize=4)
def interpolation(shape: tuple[int, ...], cells: int, smoothness: float) -> Spread:
    """Between flat pixels at 0 and a smooth field at 1. Either keeps each pixel's mean."""
    edges = np.arange(-REACH, REACH + 2) - 0.5
    powers = np.linalg.solve(np.vander(edges), np.tri(len(edges), len(edges) - 1, -1))
    smooth = cells * np.diff(
        np.vander(np.linspace(-0.5, 0.5, cells + 1), len(edges)) @ powers, axis=0
    )
    flat = np.arange(-REACH, REACH + 1) == 0
    return Spread(shape, flat + smoothness * (smooth - flat), smooth - flat)


@lru_cache(maxsize=4)
def crosstalk(shape: tuple[int, ...], cells: int, width: float) -> Spread:
    """Each cell's mean of the pixels under a Gaussian blur, whose σ is `width` pixels."""
    width = max(width, 1e-6)
    apart = np.linspace(0, 1, cells + 1)[:, None] - np.arange(-REACH, REACH + 2)
    bell = np.exp(-((apart / width) ** 2) / 2) / np.sqrt(2 * np.pi)
    ramp = apart * scipy.special.ndtr(apart / width) + width * bell
    shares, slopes = (-cells * np.diff(np.diff(each, axis=0)) for each in (ramp, bell))
    return Spread(shape, *(np.where(abs(each) > 1e-7, each, 0) for each in (shares, slopes)))


class Holes:
    """Gives a pixel that no mask opens its neighbours' mean, so that interpolation sees no dent."""

    def __init__(self, covered: np.ndarray, holes: np.ndarray) -> None:
        self._covered = covered.astype(np.float32)
        self._shares = holes / np.maximum(self._around(self._covered), np.float32(0.1))

    def _around(self, values: np.ndarray) -> np.ndarray:
        return scipy.ndimage.uniform_filter(values, 3, mode="constant")

    def forward(self, image: np.ndarray) -> np.ndarray:
        image = image * self._covered
        return image + self._shares * self._around(image)

    def adjoint(self, gradient: np.ndarray) -> np.ndarray:
        return self._covered * (gradient + self._around(self._shares * gradient))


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

    modulated: np.ndarray
    turn: np.ndarray | None  # exp(i phase)
    phases: np.ndarray | None  # of the pixels


class Modulator:
    """blur(amplitude) · exp(i blur(response(phase))), to which the zero order is added."""

    def __init__(
        self, commands: Commands, shape: tuple[int, ...], cells: int, values: Values
    ) -> None:
        self._commands = commands
        self._stroke, self._curve = float(values["stroke"]), values["curve"].astype(np.float32)
        self._blur = crosstalk(shape, cells, float(values["crosstalk"]) if cells > 1 else 0)

    def _bends(self, commanded: np.ndarray) -> np.ndarray:
        """Departures from a straight response, which leave its ends alone."""
        low, high = self._commands.span
        share = (commanded - low) * (np.pi / (high - low or 1))
        return np.sin(np.multiply.outer(np.arange(1, CURVE_TERMS + 1, dtype=share.dtype), share))

    def response(self, commanded: np.ndarray) -> np.ndarray:
        bent = np.tensordot(self._curve, self._bends(commanded), 1) if self._curve.any() else 0
        return self._stroke * commanded + bent

    def mask(self, frame: int) -> Mask:
        _, amplitudes, commanded, _ = self._commands
        moduli = None if amplitudes is None else self._blur.forward(amplitudes[frame])
        if commanded is None:
            assert moduli is not None
            return Mask(moduli, None, None)
        phases = self.response(commanded[frame])
        turn = phasor(self._blur.forward(phases))
        return Mask(turn if moduli is None else moduli * turn, turn, phases)

    def slopes(
        self, frame: int, mask: Mask, gradient: np.ndarray, free: Collection[str]
    ) -> dict[str, np.ndarray]:
        """From the gradient by the mask."""
        _, amplitudes, commanded, _ = self._commands
        whole = complex(gradient.sum(axis=1).sum(dtype=complex))
        slopes = {"zero_order": np.array([whole.real, whole.imag]), "crosstalk": np.zeros(())}
        if amplitudes is not None and "crosstalk" in free:
            by_moduli = gradient if mask.turn is None else gradient * mask.turn.conj()
            slopes["crosstalk"] += self._blur.pull(by_moduli.real, amplitudes[frame])[1]
        if commanded is not None and mask.phases is not None:
            by_cells = (gradient * mask.modulated.conj()).imag
            by_phases, by_width = self._blur.pull(by_cells, mask.phases)
            slopes["crosstalk"] += by_width
            slopes["stroke"] = np.sum(by_phases * commanded[frame], dtype=float)
            if "curve" in free:
                slopes["curve"] = np.sum(self._bends(commanded[frame]) * by_phases, (1, 2), float)
        return slopes
