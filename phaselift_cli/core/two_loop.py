"""The direction of L-BFGS from its history: in NumPy, and for long vectors on all cores in C."""

import ctypes
from collections.abc import Sequence
from ctypes import c_double, c_int64, c_void_p
from functools import partial

import numpy as np
from scipy.linalg import get_blas_funcs

from phaselift_cli.core.native import Kernels, address, best_kernels
from phaselift_cli.core.pointwise import inner
from phaselift_cli.core.threads import run_as_team

LONG = 1 << 20  # bytes
_PIECES = 16
History = Sequence[tuple[np.ndarray, np.ndarray, float]]  # move, change and curvature; newest last


class _TwoLoop(ctypes.Structure):
    _fields_ = (
        *(("size", c_int64), ("count", c_int64), ("scale", c_double)),
        *((name, c_void_p) for name in ("gradient", "moves", "changes", "curvatures")),
        *((name, c_void_p) for name in ("direction", "products")),
    )


def aimed(gradient: np.ndarray, history: History, scale: float, threads: int = 1) -> np.ndarray:
    if history and gradient.nbytes >= LONG and gradient.real.dtype == np.float32:
        is_alike = all(move.dtype == change.dtype == gradient.dtype for move, change, _ in history)
        if is_alike and (kernels := best_kernels()):
            return compiled(kernels, gradient, history, scale, threads)
    direction, shares = -gradient, []
    add = get_blas_funcs("axpy", (direction,))
    for move, change, curvature in reversed(history):
        shares.append(inner(move, direction) / curvature)
        direction = add(change, direction, a=-shares[-1])
    direction *= scale
    for (move, change, curvature), share in zip(history, reversed(shares), strict=True):
        direction = add(move, direction, a=share - inner(change, direction) / curvature)
    return direction


def compiled(
    kernels: Kernels, gradient: np.ndarray, history: History, scale: float, threads: int
) -> np.ndarray:
    at = partial(address, dtype=gradient.dtype.type, size=gradient.size)
    moves, changes = np.array([(at(s), at(y)) for s, y, _ in history], np.uintp).T.copy()
    curvatures, direction = np.array([each[2] for each in history], float), np.empty_like(gradient)
    products = np.zeros((2 * len(history) + 1, _PIECES))
    arrays = moves, changes, curvatures, direction, products
    sizes = gradient.nbytes // 4, len(history)
    loop = _TwoLoop(*sizes, scale, at(gradient), *(each.ctypes.data for each in arrays))
    run_as_team(kernels.library.two_loop, loop, len(products), threads)
    return direction
