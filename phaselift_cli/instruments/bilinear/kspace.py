"""From k-space as it is stored to the model's, where both origins lie at [0, 0]."""

import numpy as np
from scipy.fft import fftfreq, ifft2, ifftshift

CLEAR = 0.7  # of the likeness across the image's edge to that across its middle


def to_corner(kspace: np.ndarray, sampling: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Scanners put zero frequency in the middle, and count places from the image's middle."""
    power = np.sum(np.abs(kspace * sampling) ** 2, axis=0)
    axes = [axis for axis in (-2, -1) if _is_central(power.sum(axis=-3 - axis))]
    kspace, sampling = ifftshift(kspace, axes), ifftshift(sampling, axes)
    edge, middle = _likeness_across(kspace * sampling)
    if not axes:
        doubt = (
            "the object seems to lie across the image's edges; if kspace came from a scanner, "
            "store it as the scanner did, with zero frequency in the middle"
        )
        return kspace, sampling, [doubt] * (middle < 0.3 * CLEAR * edge)
    note = "took the middle of kspace for zero frequency"
    if edge < CLEAR * middle:
        return kspace, sampling, [f"{note}, and the image's corner for its origin"]
    for axis in axes:
        length = kspace.shape[axis]
        turns = np.exp(-2j * np.pi * fftfreq(length) * (length // 2))
        kspace = kspace * (turns if axis == -1 else turns[:, None])
    return kspace, sampling, [f"{note}, and the image's middle for its origin, as scanners do"]


def _is_central(profile: np.ndarray) -> bool:
    wave = np.cos(2 * np.pi * np.arange(len(profile)) / len(profile))
    return len(profile) >= 8 and profile @ wave < -0.3 * profile.sum()


def _likeness_across(kspace: np.ndarray) -> tuple[float, float]:
    """Of the coarse coil images on two sides of the edges, and on two sides of the middle.

    At the true edge there is air, or the coils that see one side do not see the other.
    """
    rows, columns = (np.exp(-((fftfreq(n) * n / 5) ** 2)) for n in kspace.shape[1:])
    images, likeness = ifft2(kspace * rows[:, None] * columns), np.zeros(2)
    for axis in (1, 2):
        step = kspace.shape[axis] // 10
        for at, place in enumerate((0, kspace.shape[axis] // 2)):
            before, after = (images.take(place + side, axis) for side in (-1 - step, step))
            likeness[at] += np.abs(np.sum(before.conj() * after, axis=0)).sum()
    return float(likeness[0]), float(likeness[1])
