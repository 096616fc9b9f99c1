"""The methods that tfpr is compared with, all in single precision.

Gerchberg-Saxton and RAAR get tfpr's own tuned transform and spectral start. The solvephase
methods get a pruned SciPy FFT. Each method shows its iterates to a watcher, who may stop it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
from solvephase.algorithms.wirtinger import wirtinger
from solvephase.backend import get_backend
from solvephase.operators import LinearOperator

from phaselift_cli.core.stall import Stall
from phaselift_cli.instruments.coded.plan import CodedPlan
from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.models.base import IMAGE
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.polish.raar import Raar, with_spectral_image
from phaselift_cli.solvers.settings import Settings

ITERATIONS = 1000
SOLVEPHASE = ("raf", "taf", "twf", "wf", "lbfgs")

# Takes a function that gives the image, and the passes so far. Returns whether to stop.
Watcher = Callable[[Callable[[], np.ndarray], int], bool]
Method = Callable[[np.ndarray, np.ndarray, int, Watcher], np.ndarray]


def unwatched(image: Callable[[], np.ndarray], passes: int) -> bool:
    return False


def tfpr(
    masks: np.ndarray, frames: np.ndarray, threads: int, watch: Watcher, **settings: Any
) -> np.ndarray:
    run = Reconstruction(
        MaskedFourier(masks, frames, threads=threads), CodedPlan, Settings(**settings)
    )
    for row in run.steps():
        if watch(run.image, row["passes"]):
            break
    return run.image()


def gerchberg_saxton(
    masks: np.ndarray, frames: np.ndarray, threads: int, watch: Watcher, thorough: bool = False
) -> np.ndarray:
    problem = MaskedFourier(masks, frames, threads=threads)
    image, stall = with_spectral_image(problem, thorough)[IMAGE], Stall(30, 0.9999)
    scale = problem.tensor_scale**0.5
    for _ in range(ITERATIONS):
        # Both projections at once: a gradient step on the amplitude loss.
        fit = problem.engine.evaluate({IMAGE: image})
        image -= problem.least_squares(fit.gradients[IMAGE], image)
        stall.observe(fit.loss)
        if stall.stalled or watch(partial(np.multiply, image, scale), problem.passes):
            break
    return image * scale


def raar(
    masks: np.ndarray, frames: np.ndarray, threads: int, watch: Watcher, thorough: bool = False
) -> np.ndarray:
    problem = MaskedFourier(masks, frames, threads=threads)
    solver = Raar(problem.at(with_spectral_image(problem, thorough)), beta=0.9)
    scale = problem.tensor_scale**0.5
    for _ in range(ITERATIONS):
        residual = solver.advance().residual
        if residual < 1e-6 or watch(partial(np.multiply, solver.image, scale), problem.passes):
            break
    return solver.image * scale


class PaddedMasks(LinearOperator):
    """The masked, padded transform as solvephase wants it: with an orthonormal FFT."""

    def __init__(self, masks: np.ndarray, frames_shape: tuple[int, ...], threads: int) -> None:
        self.backend = get_backend("cpu", "single")
        self.masks = masks.astype(np.complex64 if np.iscomplexobj(masks) else np.float32)
        self.conjugates = self.masks.conj()
        self.in_shape, self.out_shape = masks.shape[1:], frames_shape
        self.options = {"norm": "ortho", "workers": threads}
        self.passes = 0

    def forward(self, x: np.ndarray) -> np.ndarray:
        self.passes += 1
        field = x[..., None, :, :] * self.masks
        for axis in (-2, -1):
            field = scipy.fft.fft(
                field, self.out_shape[axis], axis, overwrite_x=True, **self.options
            )
        return field

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        self.passes += 1
        rows, columns = self.in_shape
        half = scipy.fft.ifft(y, axis=-1, **self.options)[..., :columns]
        field = scipy.fft.ifft(half, axis=-2, overwrite_x=True, **self.options)[..., :rows, :]
        return (field * self.conjugates).sum(axis=-3)

    def gram_diagonal(self) -> np.ndarray:
        return (np.abs(self.masks) ** 2).sum(axis=0)

    def frobenius_norm_squared(self, *, probes: int = 0, seed: Any = 0) -> float:
        return float(self.gram_diagonal().sum())


def solvephase(
    masks: np.ndarray, frames: np.ndarray, threads: int, watch: Watcher, method: str
) -> np.ndarray:
    operator = PaddedMasks(masks, frames.shape, threads)
    return wirtinger(
        operator,
        (frames / frames[0].size).astype(np.float32),
        method=method,
        iterations=ITERATIONS,
        seed=0,
        check_every=5,
        callback=lambda _, image, __: watch(lambda: image, operator.passes),
    ).x


BASELINES: dict[str, Method] = {
    "GS": gerchberg_saxton,
    "RAAR": raar,
    **{name: partial(solvephase, method=name) for name in SOLVEPHASE},
}
