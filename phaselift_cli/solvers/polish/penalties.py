"""Penalties on an image. Each returns its value, and its gradient for the conjugate image."""

from functools import partial

import numpy as np

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.core.native import Kernels, best_kernels
from phaselift_cli.core.pointwise import inner
from phaselift_cli.problems.intensity import IntensityProblem, Prior
from phaselift_cli.solvers.settings import Settings

TV_CORNER = 0.03  # of the image's root mean square
STEEPEST, STEEP_WEIGHT = np.pi / 2, 4.0
NEIGHBOURS = (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])  # down, and across


def penalty_name(problem: IntensityProblem, settings: Settings) -> str:
    space, tv = settings.space.kind, settings.prior.tv
    is_open = tv is None and settings.fidelity.alpha is None and space == "sobolev"
    return problem.penalty if is_open or problem.penalty == "l2" else "tv" if tv else space


def penalty_of(problem: IntensityProblem, settings: Settings) -> Prior:
    name, mu = penalty_name(problem, settings), settings.space.mu
    level = (problem.total_light / problem.covered_count) ** 0.5
    if name == "bending" and not problem.is_real:
        return partial(bending, level=level, corner=TV_CORNER * level)
    if name in ("tv", "bending"):
        return partial(total_variation, corner=TV_CORNER * level)
    if name == "l2":
        return partial(sobolev, mu=(1, 0, 0))
    # The data fix the image's energy. Only an α that the user gives has to act on all of H.
    return partial(sobolev, mu=mu if settings.fidelity.alpha else (0, *mu[1:]))


def differences(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    across, down = np.zeros_like(image), np.zeros_like(image)
    np.subtract(image[:, 1:], image[:, :-1], out=across[:, :-1])
    np.subtract(image[1:], image[:-1], out=down[:-1])
    return across, down


def differences_adjoint(across: np.ndarray, down: np.ndarray) -> np.ndarray:
    result = -(across + down)
    result[:, 1:] += across[:, :-1]
    result[1:] += down[:-1]
    return result


def sobolev(image: np.ndarray, mu: tuple[float, float, float]) -> tuple[float, np.ndarray]:
    """u* H u."""
    across, down = differences(image)
    gradient = mu[0] * image + differences_adjoint(mu[1] * across, mu[2] * down)
    return inner(image, gradient), gradient


def total_variation(image: np.ndarray, corner: float) -> tuple[float, np.ndarray]:
    """Σ 2c (√(|∇u|² + c²) − c): like |∇u|² below the corner c, and linear above it."""
    if image.real.dtype == np.float32 and image.size and (kernels := best_kernels()):
        return compiled_variation(kernels, image, corner)
    across, down = differences(image)
    squares = squared_modulus(across) + squared_modulus(down)
    damping = corner / np.sqrt(squares + corner**2)
    across *= damping
    down *= damping
    return 2 * inner(squares, damping / (1 + damping)), differences_adjoint(across, down)


def compiled_variation(
    kernels: Kernels, image: np.ndarray, corner: float
) -> tuple[float, np.ndarray]:
    image, parts = np.ascontiguousarray(image), image.itemsize // 4
    gradient, work = np.empty_like(image), np.zeros(parts * (2 * image.shape[1] + 1), np.float32)
    arguments = image.ctypes.data, *image.shape, parts, corner, gradient.ctypes.data
    return kernels.library.total_variation(*arguments, work.ctypes.data), gradient


def bending(image: np.ndarray, level: float, corner: float) -> tuple[float, np.ndarray]:
    """The total variation of the steps in amplitude, and in phase times `level`. It spares a slow
    phase however many radians that spans, where a penalty on the image would flatten it. A vortex
    needs a step of a quarter turn, so steeper ones cost extra."""
    amplitude, phase, value, polar = np.abs(image), np.angle(image), 0.0, np.zeros_like(image)
    for ahead, behind in NEIGHBOURS:
        turns = phase[ahead] - phase[behind]
        turns -= 2 * np.pi * np.rint(turns / (2 * np.pi))
        steps = np.empty(turns.shape, image.dtype)
        steps.real, steps.imag = amplitude[ahead] - amplitude[behind], level * turns
        more, gradient = total_variation(steps, corner)
        excess = level * (turns - turns.clip(-STEEPEST, STEEPEST))
        gradient.imag += STEEP_WEIGHT * excess
        value += more + STEEP_WEIGHT * inner(excess, excess)
        polar[ahead] += gradient
        polar[behind] -= gradient
    inverse = 1 / np.maximum(amplitude, 1e-6 * level)
    polar.real *= inverse
    polar.imag *= level * inverse**2
    return value, polar * image


def roughness(image: np.ndarray, where: np.ndarray) -> float:
    """Compares neighbours within `where`: near 0 for a smooth image, 1 for white noise."""
    power, apart, together = squared_modulus(image), 0.0, 0.0
    for first, second in NEIGHBOURS:
        both = where[first] & where[second]
        apart += float(squared_modulus(image[first] - image[second]).sum(where=both))
        together += float((power[first] + power[second]).sum(where=both))
    return apart / together if together else 1.0
