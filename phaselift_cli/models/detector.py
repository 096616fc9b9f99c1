"""The detector of every instrument: gain[frame] · light + background, and the loss against data."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.arrays import Array, at_least, namespace, total, widest
from phaselift_cli.models.base import Block, Gauge, Model, Params, without_mean

GAINS, BACKGROUND = "gains", "background"


class Role(IntEnum):
    """What a fit does with a detector pixel."""

    UNUSED = 0
    FITTED = 1
    HELD_OUT = 2


class LossKind(IntEnum):
    AMPLITUDE = 0  # (√p − √g)²
    GAUSSIAN = 1  # (p − g)² / 2
    POISSON = 2  # the Kullback-Leibler divergence of g + shift from p + shift


class Loss(NamedTuple):
    kind: int = LossKind.AMPLITUDE
    shift: float = 0.0


AMPLITUDES = Loss()


class Evaluation(NamedTuple):
    by_frame: np.ndarray  # (frame, the four sums of `compare`)
    gradients: Params  # of the loss, by the image and each free parameter

    @property
    def loss(self) -> float:
        return float(self.by_frame[:, 0].sum())

    @property
    def held_out_loss(self) -> float:
        return float(self.by_frame[:, 1].sum())

    @property
    def squared_misfit(self) -> float:
        """Σ (p − g)² over all pixels in use."""
        return float(self.by_frame[:, 2].sum())

    @property
    def amplitude_misfit(self) -> float:
        """Σ (√p − √g)² over the same, with negative g taken as 0."""
        return float(self.amplitude_misfits.sum())

    @property
    def amplitude_misfits(self) -> np.ndarray:
        """Of each frame."""
        return self.by_frame[:, 3]


def gains_block(count: int, gauge: Gauge | None = without_mean) -> Block:
    return Block(np.ones(count), 0.01, (0.02, 50), by_frame=True, gauge=gauge)


def background_block(size: int | tuple[int, ...]) -> Block:
    """For so many of a model's `background_shapes`, or for each pixel of a frame's shape."""
    bounds = (0, np.inf) if isinstance(size, tuple) else None
    return Block(np.zeros(size), 1e-3, bounds, in_counts=True)


def background_of(model: Model, p: Params) -> np.ndarray | None:
    """One frame of it, unless it is zero."""
    if BACKGROUND not in model.blocks or not p[BACKGROUND].any():
        return None
    terms, shapes = p[BACKGROUND].astype(model.real_type), model.background_shapes
    return terms if shapes is None else np.tensordot(terms, shapes, 1)


def background_gradient(model: Model, weights: np.ndarray) -> np.ndarray:
    """From the loss's derivative by each pixel, summed over the frames."""
    shapes = model.background_shapes
    return (weights if shapes is None else np.tensordot(shapes, weights, 2)) / 2


def _positive(values: Array, floor: float = 0.0) -> Array:
    return at_least(values, floor)


def modulus_ratio(measured: Array, fitted: Array) -> Array:
    return namespace(fitted).sqrt(_positive(measured) / (fitted + 1e-20))


def _sum_where(values: Array, where: Array) -> np.ndarray:
    xp = namespace(values)
    return total(values * xp.astype(where, values.dtype), -1)


def misfits(fitted: Array, data: Array, used: Array) -> tuple[np.ndarray, np.ndarray]:
    """The squared misfits of the intensities and of the amplitudes, along the last axis."""
    xp = namespace(fitted)
    apart = xp.sqrt(_positive(fitted)) - xp.sqrt(_positive(data))
    return _sum_where((fitted - data) ** 2, used), _sum_where(apart**2, used)


def loss_and_derivative(loss: Loss, p: Array, g: Array) -> tuple[Array, Array]:
    """Of each pixel, for the fitted intensity p and the measured one g."""
    xp = namespace(p)
    if loss.kind == LossKind.AMPLITUDE:
        derivative = 1 - modulus_ratio(g, p)
        return (p + 1e-20) * derivative**2, derivative
    if loss.kind == LossKind.GAUSSIAN:
        return (p - g) ** 2 / 2, p - g
    excess, mean = xp.astype(_positive(g, -loss.shift), widest(p)) - p, p + loss.shift
    ratio = _positive(excess / mean, 1e-12 - 1)
    return (mean + excess) * xp.log1p(ratio) - excess, xp.astype(-ratio, p.dtype)


def compare(fitted: Array, data: Array, roles: Array, loss: Loss) -> tuple[Array, np.ndarray]:
    """The loss's derivative by each intensity; and along the last axis, the loss of the fitted
    pixels, that of the held-out ones, and the two `misfits`."""
    losses, derivative = loss_and_derivative(loss, fitted, data)
    is_fitted = roles == int(Role.FITTED)
    sums = _sum_where(losses, is_fitted), _sum_where(losses, roles == int(Role.HELD_OUT))
    weights = derivative * namespace(fitted).astype(is_fitted, derivative.dtype)
    return weights, np.stack([*sums, *misfits(fitted, data, roles != int(Role.UNUSED))], axis=-1)
