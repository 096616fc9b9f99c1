"""Random coding masks."""

import numpy as np

MASK_KINDS = ("rademacher", "gaussian", "binary", "phase", "octanary")


def draw_masks(kind: str, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Masks of `shape` (count, rows, columns) with independent entries.

    rademacher  ±√2 with probability 1/4 each, otherwise 0
    gaussian    real, standard normal
    binary      0 or 1, equally likely
    phase       modulus 1, uniform phase
    octanary    one of ±1, ±i, times √2/2 with probability 4/5 or √3 with probability 1/5
                (Candès, Li and Soltanolkotabi)
    """
    match kind:
        case "rademacher":
            return np.sqrt(2) * rng.choice([-1.0, 0.0, 0.0, 1.0], shape)
        case "gaussian":
            return rng.standard_normal(shape)
        case "binary":
            return rng.choice([0.0, 1.0], shape)
        case "phase":
            return np.exp(2j * np.pi * rng.random(shape))
        case "octanary":
            moduli = rng.choice([np.sqrt(0.5), np.sqrt(3)], shape, p=[0.8, 0.2])
            return moduli * rng.choice(np.array([1, -1, 1j, -1j]), shape)
    raise ValueError(f"unknown mask kind {kind!r}; the kinds are {', '.join(MASK_KINDS)}")


def covered_pixels(masks: np.ndarray, valid: np.ndarray | None = None) -> np.ndarray:
    """The pixels that some mask lets through. A frame with no valid pixel covers nothing."""
    covered = np.zeros(masks.shape[1:], dtype=bool)
    for frame, mask in enumerate(masks):
        if valid is None or valid[frame].any():
            covered |= mask != 0
    return covered


def aperture(masks: np.ndarray) -> np.ndarray | None:
    """The area within which the masks are open, if they are closed around it. Gaps inside can be
    filled in, but nothing tells what lies beyond."""
    covered = covered_pixels(masks)
    border = np.concatenate([covered[0], covered[-1], covered[:, 0], covered[:, -1]])
    if border.mean() >= 0.5:
        return None
    between = [
        np.logical_or.accumulate(each) & np.logical_or.accumulate(each[::-1])[::-1]
        for each in (covered, covered.T)
    ]
    inside = between[0] | between[1].T
    return inside if covered.any() and border.mean() < covered[inside].mean() / 2 else None
