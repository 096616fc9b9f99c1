"""Iterated projections between a far-field pattern and a support (Marchesini, Rev. Sci. Instrum.
78, 011301). `Projector` defines them, and `NativeProjector` does the same in C."""

import ctypes
import math
from ctypes import c_float, c_int64, c_void_p
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.core.layout import Layout
from phaselift_cli.core.native import Kernels, address, aligned_zeros, best_kernels
from phaselift_cli.core.native.fft import axis_of, frequency_order, suits_kernels
from phaselift_cli.engines.tiled import _Plan


class Update(NamedTuple):
    """With p the projection of x on the moduli, x becomes p where p + reflection (p − x) meets
    the constraints, and kept x + feedback p elsewhere."""

    kept: float
    feedback: float
    reflection: float


def hio(beta: float) -> Update:
    return Update(1, -beta, 0)


def raar(beta: float) -> Update:
    return Update(beta, 1 - 2 * beta, 1)


ERROR_REDUCTION = Update(0, 0, 0)


class Floors(NamedTuple):
    """The least real and imaginary part within the support. Infinity allows none."""

    real: float = -math.inf
    imaginary: float = -math.inf


class Stage(NamedTuple):
    """So many steps, and then shrink-wrap if there is a threshold."""

    update: Update
    steps: int
    floors: Floors = Floors()
    threshold: float = 0.0  # of the blurred modulus's peak
    sigma: float = 1.0  # of that blur, in pixels


@lru_cache(maxsize=64)
def gaussian_transfer(shape: tuple[int, ...], sigma: float) -> np.ndarray:
    rows, columns = (np.exp(-2 * (np.pi * sigma * np.fft.fftfreq(n)) ** 2) for n in shape)
    return np.outer(rows, columns).astype(np.float32)


class Projector:
    """Threads may share one."""

    def __init__(self, least: np.ndarray, most: np.ndarray) -> None:
        """Bounds on |FFT|², in the order of an FFT. They are equal where it is measured."""
        self._least, self._most, self.shape = least, most, least.shape

    def run(self, iterate: np.ndarray, support: np.ndarray, stage: Stage) -> np.ndarray:
        """Changes both arrays, and returns the last projection on the moduli."""
        kept, feedback, reflection = stage.update
        parts, inside = iterate.view(self._least.dtype), support.repeat(2, axis=1)
        floors = np.tile(np.array(stage.floors, parts.dtype), self.shape[1])
        for _ in range(stage.steps):
            field = scipy.fft.fft2(iterate)
            found = squared_modulus(field) + 1e-20
            field *= np.sqrt(np.minimum(np.maximum(found, self._least), self._most) / found)
            estimate = scipy.fft.ifft2(field, overwrite_x=True)
            moved = estimate.view(parts.dtype)
            tested = moved + reflection * (moved - parts) if reflection else moved
            parts *= kept
            parts += feedback * moved
            np.copyto(parts, moved, where=inside & (tested >= floors))
        if stage.threshold:
            half = gaussian_transfer(self.shape, stage.sigma)[:, : self.shape[1] // 2 + 1]
            blurred = scipy.fft.irfft2(scipy.fft.rfft2(np.abs(estimate)) * half, self.shape)
            np.greater(blurred, stage.threshold * blurred.max(), out=support)
        return estimate


class _Task(ctypes.Structure):
    _fields_ = (
        ("steps", c_int64),
        *((name, c_float) for name in (*Update._fields, *Floors._fields, "threshold")),
        *((name, c_void_p) for name in ("least", "most", "blur", "iterate", "estimate", "support")),
    )


class NativeProjector(Projector):
    def __init__(self, least: np.ndarray, most: np.ndarray, kernels: Kernels) -> None:
        self.shape, self._kernels = least.shape, kernels
        self._layout = Layout(kernels.lanes, *map(frequency_order, self.shape))
        self._least, self._most = self._packed(least), self._packed(most)
        self._blurs: dict[float, np.ndarray] = {}
        self._idle: list[tuple[_Plan, list[np.ndarray]]] = []  # one for each thread so far

    def _packed(self, frame: np.ndarray) -> np.ndarray:
        return self._layout.pack_frame(frame, aligned_zeros(self._layout.frame_size, np.float32))

    def _workspace(self) -> tuple[_Plan, list[np.ndarray]]:
        (rows, columns), lanes = self.shape, self._kernels.lanes
        plan = _Plan(1, rows, columns, 0, 1, *map(axis_of, self.shape))
        size = rows * -(-columns // lanes) * lanes
        sizes = 2 * size, 2 * size, size, self._kernels.library.work_floats(ctypes.byref(plan))
        arrays = [aligned_zeros(each, np.float32) for each in sizes]
        plan.image, plan.result = (each.ctypes.data for each in arrays[:2])
        return plan, arrays

    def run(self, iterate: np.ndarray, support: np.ndarray, stage: Stage) -> np.ndarray:
        try:
            plan, arrays = self._idle.pop()
        except IndexError:
            plan, arrays = self._workspace()
        if (blur := self._blurs.get(stage.sigma)) is None:
            blur = self._packed(gaussian_transfer(self.shape, stage.sigma))
            self._blurs[stage.sigma] = blur
        size, estimate = math.prod(self.shape), np.empty_like(iterate)
        task = _Task(
            *(stage.steps, *stage.update, *stage.floors, stage.threshold),
            *(each.ctypes.data for each in (self._least, self._most, blur)),
            *(address(each, np.complex64, size) for each in (iterate, estimate)),
            address(support, np.bool_, size),
        )
        room = (each.ctypes.data for each in arrays[2:])
        self._kernels.library.project(ctypes.byref(plan), ctypes.byref(task), *room)
        self._idle.append((plan, arrays))
        return estimate


def projector(least: np.ndarray, most: np.ndarray) -> Projector:
    """C where it applies: single precision, and no prime length above 127."""
    kernels = best_kernels()
    if kernels and least.dtype == np.float32 and suits_kernels(least.shape):
        return NativeProjector(least, most, kernels)
    return Projector(least, most)
