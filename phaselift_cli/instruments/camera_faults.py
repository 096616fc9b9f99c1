"""What a real camera does to any simulator's frames."""

from collections.abc import Mapping, Sequence

import numpy as np

from phaselift_cli.errors import InputError

CAMERA_FAULTS = {
    "cosmic_rays": "how many strike the frames",
    "dead_pixels": "the share of the pixels that hold zero in every frame",
    "hot_pixels": "the share that are bright in every frame",
    "gaps": "the width in pixels of two gaps in the detector, which hold zero",
    "flooded": "how many frames are flooded with even light",
    "camera_offset": "a level in every pixel, over the mean intensity",
}
RAY, HOT, FLOOD = 200, 30, 20  # times the mean intensity


def with_camera_faults(
    arrays: Mapping[str, np.ndarray], faults: Mapping[str, float], seed: Sequence[int]
) -> Mapping[str, np.ndarray]:
    frames, fault = arrays["intensities"], {name: faults.get(name, 0) for name in CAMERA_FAULTS}
    if not any(fault.values()):
        return arrays
    (count, rows, columns), mean = frames.shape, float(frames.mean())
    limits = frames.size // 100, 0.5, 0.5, min(rows, columns) // 4, count // 2, 1000
    for (name, value), limit in zip(fault.items(), limits, strict=True):
        if not 0 <= value <= limit:
            raise InputError(f"--fault {name}: {value:g} lies outside 0 to {limit:g}")
    rng, more = np.random.default_rng([*seed, 2]), np.zeros(frames.shape)
    struck = rng.choice(frames.size, round(fault["cosmic_rays"]), replace=False)
    more.flat[struck] = RAY * mean * rng.uniform(0.5, 2, len(struck))
    more[rng.choice(count, round(fault["flooded"]), replace=False)] += FLOOD * mean
    more += HOT * mean * (rng.random((rows, columns)) < fault["hot_pixels"])
    level, is_counted = fault["camera_offset"] * mean, frames.dtype.kind == "i"
    frames = frames + (rng.poisson(more) + round(level) if is_counted else more + level)
    frames[:, rng.random((rows, columns)) < fault["dead_pixels"]] = 0
    width = round(fault["gaps"])
    frames[:, rows // 8 : rows // 8 + width] = frames[:, :, columns // 3 : columns // 3 + width] = 0
    return {**arrays, "intensities": frames}
