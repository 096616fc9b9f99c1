"""Frames that saw no light: the shutter was closed, or the beam was lost."""

from collections.abc import Mapping

import numpy as np

from phaselift_cli.errors import InputError

DIM = 0.05  # of the light in a usual frame
NOISE_PEAK = 4.5  # in standard deviations: noise reaches 3.1 in one pixel of 1000, speckle 6.5


def frames_with_light(arrays: Mapping[str, np.ndarray], name: str, notes: list[str]) -> list[int]:
    frames, masks = arrays["intensities"], arrays.get("masks")
    if masks is not None and not masks.any():
        raise InputError(f"{name}: every mask is zero, so no light passes")
    kept = [at for at, frame in enumerate(frames) if frame.max() > 0]
    kept = [at for at in kept if masks is None or masks[at].any()]
    if not kept:
        raise InputError(f"{name}: all frames are empty: no valid pixel is above zero")
    if "angles" not in arrays:  # a steep illumination is dark by rights
        with np.errstate(all="ignore"):
            kept = _above_the_dark(arrays, kept)
    if empty := sorted(set(range(len(frames))) - set(kept)):
        numbers = ", ".join(map(str, empty[:20])) + ", ..." * (len(empty) > 20)
        which = "each empty frame" + ", or frame of an empty mask" * (masks is not None)
        notes.append(f"left out {which}: {numbers} (from 0)")
    return kept


def _above_the_dark(arrays: Mapping[str, np.ndarray], kept: list[int]) -> list[int]:
    frames, masks, valid = arrays["intensities"], arrays.get("masks"), arrays.get("valid")

    def values(at: int) -> np.ndarray:
        lines = np.s_[at, :: frames[0].size // 2**17 | 1]
        sample = frames[lines].ravel() if valid is None else frames[lines][valid[lines]]
        return sample if sample.size else frames[at].ravel()

    floor, power = 0.0, np.ones(len(kept))
    if masks is not None:  # speckle has dark spots, which show a dark level that nobody stated
        lows = [np.quantile(values(at), 0.02) for at in kept[:64]]
        floor = max(0.0, float(np.min(lows)))
        power = np.array([np.linalg.norm(masks[at]) for at in kept], float) ** 2
    sizes = frames[0].size if valid is None else np.array([np.count_nonzero(v) for v in valid])
    light = ((frames.sum(axis=(1, 2), dtype=float) / sizes)[kept] - floor) / power
    dim = set(np.compress(light < DIM * np.quantile(light, 0.75), kept))
    if dim and floor and _is_featureless(values(kept[int(light.argmax())])):
        return kept  # a point's pattern has no dark spots
    return [at for at in kept if not (at in dim and _is_dark(values(at), floor))] or kept


def _is_dark(values: np.ndarray, floor: float) -> bool:
    """Noise scatters to both sides of the dark level, and light only to one."""
    return bool(np.mean(values < floor) > 0.003) and _is_featureless(values)


def _is_featureless(values: np.ndarray) -> bool:
    middle, most, peak = np.quantile(values, [0.5, 0.99, 0.999])
    return bool(peak - middle <= NOISE_PEAK * np.minimum(values, most).std())
