"""The pattern of a specimen on a finer grid, summed over square detector pixels."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Shape
from phaselift_cli.instruments.simulation import Recipe, Specimen, binned, photographed

FINER = 3  # in the specimen, and on the detector
FAULTS = {
    "beamstop": "its radius in pixels; the file marks them as not valid",
    "offset": "of the beam from the middle, in pixels along each axis",
    "blur": "the standard deviation of a Gaussian in pixels, as from partial coherence",
    "background": "as a share of the mean intensity",
}


def frame_shape(specimen: Specimen, recipe: Recipe) -> Shape:
    return tuple(round(side * recipe.oversample) for side in specimen.shape)


def simulate(specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> dict[str, np.ndarray]:
    shape, fault = frame_shape(specimen, recipe), dict.fromkeys(FAULTS, 0.0) | dict(recipe.faults)
    for name in FAULTS:
        if not -(name == "offset") * min(shape) / 4 <= fault[name] <= min(shape) / 4:
            raise InputError(f"--fault {name}: {fault[name]:g} is too far from 0 for such a frame")
    fine = specimen.on(tuple(FINER * side for side in specimen.shape))

    def field(samples: int, offset: float) -> np.ndarray:
        """At so many places along each pixel."""
        transforms = []
        for length, side in zip(shape, specimen.shape, strict=True):
            places = (np.arange(FINER * side) - FINER // 2) / FINER - side // 2
            pixels = (np.arange(samples * length) - samples // 2) / samples - length // 2 - offset
            transforms.append(np.exp(-2j * np.pi / length * np.outer(pixels, places)) / FINER)
        return transforms[0] @ fine @ transforms[1].T

    light = np.abs(field(FINER, fault["offset"])) ** 2
    light = binned(scipy.ndimage.gaussian_filter(light, FINER * fault["blur"]), FINER)
    light += fault["background"] * light.mean()
    counts, scale = photographed(light[None], recipe, np.random.default_rng([*seed, 1]))
    truth = scipy.fft.fftshift(scipy.fft.ifft2(scipy.fft.ifftshift(field(1, 0)))) * scale**0.5
    if not fault["beamstop"]:
        return {"intensities": counts, "truth": truth}
    rows, columns = (np.arange(length) - length // 2 - fault["offset"] for length in shape)
    valid = np.hypot(rows[:, None], columns)[None] > fault["beamstop"]
    return {"intensities": counts * valid, "valid": valid, "truth": truth}
