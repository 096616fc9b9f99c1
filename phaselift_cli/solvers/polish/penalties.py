"""Penalties on an image. Each returns its value, and its gradient for the conjugate image."""

import numpy as np

from phaselift_cli.core.pointwise import inner
from phaselift_cli.optics.detector import squared_modulus

STEEPEST, STEEP_WEIGHT = np.pi / 2, 4.0


def _differences(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    across, down = np.zeros_like(image), np.zeros_like(image)
    np.subtract(image[:, 1:], image[:, :-1], out=across[:, :-1])
    np.subtract(image[1:], image[:-1], out=down[:-1])
    return across, down


def _differences_adjoint(across: np.ndarray, down: np.ndarray) -> np.ndarray:
    result = -(across + down)
    result[:, 1:] += across[:, :-1]
    result[1:] += down[:-1]
    return result


def sobolev(image: np.ndarray, mu: tuple[float, float, float]) -> tuple[float, np.ndarray]:
    """u* H u."""
    across, down = _differences(image)
    gradient = mu[0] * image + _differences_adjoint(mu[1] * across, mu[2] * down)
    return inner(image, gradient), gradient


def total_variation(image: np.ndarray, corner: float) -> tuple[float, np.ndarray]:
    """Σ 2c (√(|∇u|² + c²) − c): like |∇u|² below the corner c, and linear above it."""
    across, down = _differences(image)
    squares = squared_modulus(across) + squared_modulus(down)
    damping = corner / np.sqrt(squares + corner**2)
    across *= damping
    down *= damping
    return 2 * inner(squares, damping / (1 + damping)), _differences_adjoint(across, down)


def bending(image: np.ndarray, level: float, corner: float) -> tuple[float, np.ndarray]:
    """The total variation of the steps in amplitude, and in phase times `level`. It spares a slow
    phase however many radians that spans, where a penalty on the image would flatten it. A vortex
    needs a step of a quarter turn, so steeper ones cost extra."""
    amplitude = np.abs(image)
    steps = _differences(amplitude + 1j * np.angle(image))
    for each in steps:
        each.imag = level * (each.imag - 2 * np.pi * np.rint(each.imag / (2 * np.pi)))
    value = 0.0
    across, down = np.zeros_like(image), np.zeros_like(image)
    parts = np.s_[:, :-1], np.s_[:-1, :]
    for step, slope, part in zip(steps, (across, down), parts, strict=True):
        more, slope[part] = total_variation(step[part], corner)
        excess = step.imag - np.clip(step.imag, -level * STEEPEST, level * STEEPEST)
        slope.imag += STEEP_WEIGHT * excess
        value += more + STEEP_WEIGHT * inner(excess, excess)
    polar = _differences_adjoint(across, down)
    amplitude = np.maximum(amplitude, 1e-6 * level)
    polar.imag *= level / amplitude
    return value, polar * image / amplitude


def roughness(image: np.ndarray, where: np.ndarray) -> float:
    """Compares neighbours within `where`: near 0 for a smooth image, 1 for white noise."""
    power, apart, together = squared_modulus(image), 0.0, 0.0
    for first, second in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        both = where[first] & where[second]
        apart += float(squared_modulus(image[first] - image[second]).sum(where=both))
        together += float((power[first] + power[second]).sum(where=both))
    return apart / together if together else 1.0
