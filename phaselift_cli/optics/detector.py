"""What a fit makes of the detector: each pixel's role, the loss, and its slope."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

Slopes = Mapping[str, np.ndarray]


class Role(IntEnum):
    """What a fit does with a detector pixel."""

    UNUSED = 0
    FITTED = 1
    HELD_OUT = 2


class LossKind(IntEnum):
    AMPLITUDE = 0  # (√p − √g)²
    GAUSSIAN = 1  # (p − g)² / 2
    POISSON = 2  # the Kullback-Leibler divergence of g + shift from p + shift


@dataclass(frozen=True)
class Loss:
    kind: LossKind = LossKind.AMPLITUDE
    shift: float = 0.0


class Fit(NamedTuple):
    """A gradient c of `loss` is such that a change d adds 2 Re⟨c, d⟩, for real values too."""

    gradient: np.ndarray  # of the image
    loss: float
    held_out_loss: float
    squared_misfit: float  # Σ (p − g)² over all pixels in use
    amplitude_misfit: float  # Σ (√p − √g)² over the same, with negative g taken as 0
    slopes: Slopes = MappingProxyType({})  # the gradient of each free parameter

    @classmethod
    def of(cls, gradient: np.ndarray, sums: np.ndarray, slopes: Slopes) -> "Fit":
        loss, held_out, squared, amplitude = sums.tolist()
        return cls(gradient, loss, held_out, squared, amplitude, slopes)


class Reflection(NamedTuple):
    image: np.ndarray
    squared_misfit: float
    amplitude_misfit: float


def squared_modulus(field: np.ndarray) -> np.ndarray:
    return field.real**2 + field.imag**2


def modulus_ratio(measured: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(measured, 0) / (fitted + 1e-20))


def total(values: np.ndarray, where: np.ndarray | bool = True) -> float:
    return float(np.sum(values * where, dtype=np.float64))


def misfits(fitted: np.ndarray, data: np.ndarray, used: np.ndarray) -> tuple[float, float]:
    """The squared misfits of the intensities and of the amplitudes."""
    apart = np.sqrt(np.maximum(fitted, 0)) - np.sqrt(np.maximum(data, 0))
    return total((fitted - data) ** 2, used), total(apart**2, used)


def slope_of(loss: Loss, p: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The loss's derivative by each fitted intensity."""
    if loss.kind == LossKind.AMPLITUDE:
        return 1 - modulus_ratio(g, p)
    if loss.kind == LossKind.GAUSSIAN:
        return p - g
    return (p - np.maximum(g, -loss.shift)) / (p + loss.shift)


def _loss_and_slope(loss: Loss, p: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if loss.kind == LossKind.AMPLITUDE:
        slope = slope_of(loss, p, g)
        return (p + 1e-20) * slope**2, slope
    if loss.kind == LossKind.GAUSSIAN:
        return (p - g) ** 2 / 2, p - g
    excess, mean = np.maximum(g, -loss.shift).astype(np.float64) - p, p + loss.shift
    ratio = np.maximum(excess / mean, 1e-12 - 1)
    return (mean + excess) * np.log1p(ratio) - excess, (-ratio).astype(p.dtype)


def compare(
    fitted: np.ndarray, data: np.ndarray, roles: np.ndarray, loss: Loss
) -> tuple[np.ndarray, np.ndarray]:
    """The loss's derivative by each intensity, and the four sums of a `Fit`."""
    losses, slope = _loss_and_slope(loss, fitted, data)
    is_fitted = roles == Role.FITTED
    sums = [total(losses, is_fitted), total(losses, roles == Role.HELD_OUT)]
    return slope * is_fitted, np.array([*sums, *misfits(fitted, data, roles != Role.UNUSED)])
