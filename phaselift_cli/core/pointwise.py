"""The lifted iteration's work on data-sized arrays: in NumPy, and fused in C."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from phaselift_cli.core.native import Kernels, address
from phaselift_cli.core.threads import shared_out

RUN = 1 << 15


def chunks(size: int, length: int = RUN) -> Iterator[slice]:
    """Slices short enough that NumPy's temporaries stay in cache and take no memory."""
    return (slice(start, min(start + length, size)) for start in range(0, size, length))


def inner(a: np.ndarray, b: np.ndarray) -> float:
    """The real part of Σ conj(a) b, summed in double from short runs."""
    a, b = a.ravel(), b.ravel()
    if a.size <= RUN:
        return float(np.vdot(a, b).real)
    return sum(float(np.vdot(a[part], b[part]).real) for part in chunks(a.size))


class Weights(Protocol):
    """A flat array, or something that makes its slices on demand."""

    def __getitem__(self, part: slice, /) -> np.ndarray: ...

    def max(self) -> float: ...


def weighted_squares(weights: Weights, *arrays: np.ndarray) -> list[float]:
    sums = np.zeros(len(arrays))
    for part in chunks(arrays[0].size):
        factors = weights[part]
        sums += [inner(each[part], factors * each[part]) for each in arrays]
    return sums.tolist()


class Pointwise:
    def dual_ascent(
        self,
        dual: np.ndarray,
        weights: np.ndarray,
        now: np.ndarray,
        before: np.ndarray,
        data: np.ndarray,
        sigma: float,
        theta: float,
        alpha: float,
    ) -> None:
        """y ← (y + σK (now + θ (now − before) − g)) / (1 + σKα), in place."""
        for part in chunks(dual.size):
            step = sigma * weights[part]
            misfit = now[part] - data[part] + theta * (now[part] - before[part])
            dual[part] = (dual[part] + step * misfit) / (1 + step * alpha)

    def movement(
        self, weights: np.ndarray, now: np.ndarray, before: np.ndarray, data: np.ndarray
    ) -> tuple[float, float, float, float]:
        """‖now − before‖² and ‖now − g‖² with the weights; ‖now − g‖² and ‖√now − √g‖² where
        they are not zero."""
        change = weighted = misfit = amplitudes = 0.0
        for part in chunks(data.size):
            moved, missed = now[part] - before[part], (now[part] - data[part]) * (weights[part] > 0)
            change += inner(moved, weights[part] * moved)
            weighted += inner(missed, weights[part] * missed)
            misfit += inner(missed, missed)
            roots = [np.sqrt(np.maximum(each[part], 0)) for each in (now, data)]
            apart = (roots[0] - roots[1]) * (weights[part] > 0)
            amplitudes += inner(apart, apart)
        return change, weighted, misfit, amplitudes


class NativePointwise(Pointwise):
    _PIECES = 32  # fixed, so that sums round the same for any number of threads

    def __init__(self, kernels: Kernels, threads: int) -> None:
        self._library, self._threads = kernels.library, threads

    def _run(self, size: int, kernel: Callable[[int, int, int], object]) -> np.ndarray:
        """Calls kernel(start, stop, address of its sums) on pieces, and adds the sums up."""
        pieces = list(chunks(size, max(1 << 17, size // self._PIECES // 1024 * 1024)))
        sums = np.zeros((len(pieces), 8))  # a cache line each

        def work(index: int) -> None:
            kernel(pieces[index].start, pieces[index].stop, sums[index].ctypes.data)

        shared_out(work, range(len(pieces)), self._threads)
        return sums.sum(axis=0)

    def dual_ascent(
        self,
        dual: np.ndarray,
        weights: np.ndarray,
        now: np.ndarray,
        before: np.ndarray,
        data: np.ndarray,
        sigma: float,
        theta: float,
        alpha: float,
    ) -> None:
        arrays = [address(a, np.float32, dual.size) for a in (dual, weights, now, before, data)]
        kernel = self._library.dual_ascent
        self._run(
            dual.size, lambda start, stop, _: kernel(start, stop, *arrays, sigma, theta, alpha)
        )

    def movement(
        self, weights: np.ndarray, now: np.ndarray, before: np.ndarray, data: np.ndarray
    ) -> tuple[float, float, float, float]:
        arrays = [address(a, np.float32, data.size) for a in (weights, now, before, data)]
        kernel = self._library.movement
        sums = self._run(data.size, lambda start, stop, out: kernel(start, stop, *arrays, out))
        return float(sums[0]), float(sums[1]), float(sums[2]), float(sums[3])
