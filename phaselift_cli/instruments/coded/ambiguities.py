"""Masks under which different images give exactly the same patterns."""

import numpy as np
import scipy.fft

from phaselift_cli.core.pointwise import inner

SAME = 1 - 1e-4


def mask_ambiguity(
    masks: np.ndarray, image: np.ndarray, is_real: bool, period: tuple[int, ...] = ()
) -> str | None:
    """A sentence on another image that these masks cannot tell from `image`, if there is one.
    `period` is the shape of the frames, if they are a plain FFT."""
    lit = [mask for mask in masks if mask.any()]
    if not _overlap_joins_all(lit):
        return (
            "The masks fall into groups that share no pixel, so the phase between their parts of "
            "the image is unknown. Add a mask that overlaps them."
        )
    if all(_likeness(lit[0], mask) > SAME for mask in lit[1:]) and _has_twin(
        lit[0], image, is_real
    ):
        return (
            "With one mask, a mirrored twin of the image gives the same patterns, and it is "
            "about as plausible. Add a different mask."
        )
    for axis, name in enumerate(("columns", "rows")):
        if not is_striped(masks, axis):
            continue
        if period and period[axis] == image.shape[axis]:
            return (
                f"No mask varies along the {name}, and the frames are not oversampled, so an image "
                "that is rolled along them gives the same patterns. Add a mask that does vary so."
            )
        if _is_short(image * masks.any(axis=0), axis):
            return (
                f"No mask varies along the {name}, and the object does not fill them, so the data "
                "do not say where along them it lies. Add a mask that does vary so, or a support."
            )
    return None


def is_striped(masks: np.ndarray, axis: int) -> bool:
    """Whether no mask varies along this axis of the image."""
    lines = np.moveaxis(masks, axis + 1, 0)
    return len(lines) > 1 and all(np.allclose(each, lines[0], atol=0) for each in lines[1:])


def _is_short(image: np.ndarray, axis: int) -> bool:
    """Judged by the autocorrelation of each line, which all images that fit have in common."""
    lines = np.moveaxis(image, axis, 0).astype(complex)
    lags = np.abs(scipy.fft.ifft(np.abs(scipy.fft.fft(lines, 2 * len(lines), 0)) ** 2, axis=0)) ** 2
    return bool(lags[len(lines) // 2 : len(lines)].sum() < 3e-3 * lags[: len(lines)].sum())


def _likeness(a: np.ndarray, b: np.ndarray) -> float:
    a, b = (each / np.abs(each).max() for each in (a, b))  # a dim mask's squares would vanish
    return float(abs(np.vdot(a, b))) ** 2 / (inner(a, a) * inner(b, b))


def _overlap_joins_all(masks: list[np.ndarray]) -> bool:
    reached, apart = masks[0] != 0, masks[1:]
    while apart:
        touches = [bool(mask[reached].any()) for mask in apart]
        if not any(touches):
            return False
        for mask, touch in zip(apart, touches, strict=True):
            reached = reached | (mask != 0) if touch else reached
        apart = [mask for mask, touch in zip(apart, touches, strict=True) if not touch]
    return True


def _has_twin(mask: np.ndarray, image: np.ndarray, is_real: bool) -> bool:
    """The twin's exit wave is the conjugate of the image's, turned by 180°."""
    box = np.ix_(*(np.arange(found.min(), found.max() + 1) for found in np.nonzero(mask)))
    mask, image = mask[box], image[box]
    wave = (mask * image)[::-1, ::-1].conj()
    if inner(wave[mask == 0], wave[mask == 0]) > 0.01 * inner(wave, wave):
        return False  # it would need light where the mask is closed
    twin, image = (np.where(mask != 0, a, 0) for a in (wave / np.where(mask, mask, 1), image))
    if is_real and abs(np.sum(twin**2)) < 0.9 * inner(twin, twin):
        return False
    return _gradient_energy(twin) < 2 * _gradient_energy(image)


def _gradient_energy(image: np.ndarray) -> float:
    steps = [np.diff(image, axis=axis) for axis in (0, 1)]
    return sum(inner(step, step) for step in steps)
