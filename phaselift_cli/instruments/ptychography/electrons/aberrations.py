"""A probe's aberrations, in Krivanek's notation: its spectrum is the aperture times exp(−i χ), with
χ = 2π / λ · Σ Cnm αⁿ⁺¹ cos(m (φ − φnm)) / (n + 1). So a positive C10 is overfocus."""

import numpy as np
import scipy.fft

from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.electrons.disc import Disc

ORDERS = {"C10": (1, 0), "C12": (1, 2), "C21": (2, 1), "C23": (2, 3), "C30": (3, 0)}


def aberrations(probe: np.ndarray, disc: Disc, angle: float, order: int = 3) -> dict[str, complex]:
    """Each as Cnm / λ · exp(i m φnm), with φ anticlockwise from the detector's columns. `angle` is
    that of a pixel. The fit is to the steps of the phase, which need no unwrapping."""
    mode = probes.centred(probes.orthogonal(probe))[0]
    spectrum, (rows, columns) = scipy.fft.fft2(scipy.fft.ifftshift(mode)), disc.offsets(mode.shape)
    radii, turns = np.hypot(rows, columns) / disc.radius, np.arctan2(-rows, columns)
    orders = {name: each for name, each in ORDERS.items() if each[0] <= order}
    terms = [
        radii ** (n + 1) * wave(m * turns) / (n + 1)
        for n, m in (*orders.values(), (0, 1))  # the last is a shift
        for wave in (np.cos, np.sin)
    ]
    spectrum *= radii < 1 - 0.7 / disc.radius
    steps = np.ravel([spectrum * np.roll(spectrum, 1, axis).conj() for axis in (0, 1)])
    design = np.transpose([np.ravel([t - np.roll(t, 1, axis) for axis in (0, 1)]) for t in terms])
    design, steps = design[steps != 0], steps[steps != 0]
    weights, sizes = np.abs(steps) ** 0.5, np.zeros(len(terms))
    sizes[0] = 2 * np.pi * probes.defocus_of(mode[None]) * disc.radius**2 / mode.size
    for _ in range(3):
        left = -np.angle(steps * np.exp(1j * design @ sizes))
        sizes += np.linalg.lstsq(design * weights[:, None], left * weights)[0]
    return {
        name: complex(*pair) / (2 * np.pi * (disc.radius * angle) ** (n + 1))
        for (name, (n, _)), pair in zip(orders.items(), sizes.reshape(-1, 2), strict=False)
    }
