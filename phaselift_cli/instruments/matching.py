"""Removes from an image what an instrument cannot see, so that it can be held against a truth."""

import numpy as np
import scipy  # its parts load on first use, and only scoring needs them

from phaselift_cli.problems.operator_problem import scaled_to

MEANINGS = {
    "phase": "the global phase",
    "factor": "a complex factor",
    "tilt": "a complex factor and a tilt",
    "defocus": "a complex factor, a tilt and a defocus",
}
CURVATURES = np.linspace(-12, 12, 25)  # tried as starts, in radians at the edge


def matched(image: np.ndarray, truth: np.ndarray, ambiguity: str) -> np.ndarray:
    """`ambiguity` is a key of MEANINGS."""
    image = np.asarray(image, complex)
    if ambiguity in ("tilt", "defocus") and (product := image.conj() * truth).any():
        image = image * np.exp(1j * _smooth_phase(product, ambiguity == "defocus"))
    if ambiguity == "phase":
        return image * np.exp(1j * np.angle(np.vdot(image, truth)))
    return scaled_to(image, truth)


def _smooth_phase(product: np.ndarray, is_curved: bool) -> np.ndarray:
    """The tilt, and curvature, that maximise |Σ product · exp(−i phase)|."""
    half = max(product.shape) / 2
    rows, columns = ((each - each.mean()) / half for each in np.indices(product.shape))
    terms = np.stack([rows, columns, rows**2 + columns**2][: 2 + is_curved])
    product = product / np.abs(product).sum()

    def peak(curvature: float) -> tuple[float, list[float]]:
        flattened = product * np.exp(-1j * curvature * terms[-1])
        spectrum = np.abs(scipy.fft.fft2(flattened, 2 * np.array(product.shape)))
        at = zip(np.unravel_index(spectrum.argmax(), spectrum.shape), spectrum.shape, strict=True)
        tilt = [2 * np.pi * half * np.fft.fftfreq(count)[index] for index, count in at]
        return float(spectrum.max()), [*tilt, curvature][: len(terms)]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        turned = product * np.exp(-1j * np.tensordot(weights, terms, 1))
        total = turned.sum()
        return -(abs(total) ** 2), -2 * (total.conj() * np.tensordot(terms, turned, 2)).imag

    _, start = max(map(peak, CURVATURES if is_curved else [0.0]))
    found = scipy.optimize.minimize(
        loss, np.array(start), jac=True, method="BFGS", options={"gtol": 1e-9}
    )
    return np.tensordot(found.x, terms, 1)
