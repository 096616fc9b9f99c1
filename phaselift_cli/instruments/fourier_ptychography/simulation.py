"""A microscope with a wider scene than the solver's, and so with a finer spectrum."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from phaselift_cli.core.arrays import phasor, squared_modulus
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.fourier_ptychography.microscope import Microscope
from phaselift_cli.instruments.ptychography.geometry import Geometry
from phaselift_cli.instruments.ptychography.probes import frequencies
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Specimen, brightness, recorded

FAULTS = {
    "defocus": "the phase of defocus at the pupil's rim, in radians",
    "aberrations": "astigmatism and coma, in radians at the rim",
    "angles": "the error of each LED along each axis, as a share of their spacing",
    "offset": "how far the LEDs' middle lies off the axis, as a share of their spacing",
    "rotation": "degrees by which the array of LEDs is turned",
    "scale": "the true angles over the stated ones",
    "mirrored": "1 swaps the columns of the angles",
    "gains": "the scatter of the LEDs' brightness, as a share",
    "background": "even stray light, as a share of the mean intensity",
    "vignetting": "how far the aperture moves from a frame's middle to its edge, over its radius",
    "binned": "1 averages the light over each camera pixel",
}
LIMITS = {"defocus": (-50, 50), "rotation": (-360, 360), "scale": (0.5, 2), "aberrations": (0, 20)}
LEDS = 81
SPACING = 0.42  # of the LEDs, in radii of the pupil
SCENE = 2  # over the field of view


def stated_angles(count: int | None, na: float) -> np.ndarray:
    """A square array, from the middle outwards."""
    count = count or LEDS
    half = math.ceil(count**0.5 / 2)
    places = np.indices((2 * half + 1,) * 2).reshape(2, -1).T - half
    order = np.lexsort((np.hypot(*places.T), np.abs(places).max(axis=1)))
    return SPACING * na * places[order[:count]]


def microscope_for(shape: tuple[int, ...], recipe: Recipe) -> Microscope:
    """Its image has the given shape, or the next smaller one."""
    setup: Setup = recipe.optics
    steepest = float(np.hypot(*stated_angles(recipe.frames, setup["na"]).T).max())
    if steepest >= (setup.index or 1):
        raise InputError("so many LEDs would lie beyond 90°; lower --frames or optics.na")
    factor = Microscope(setup, (1 << 20,) * 2, steepest).factor
    return Microscope(setup, tuple(length // factor for length in shape), steepest)


def _pupil(places: np.ndarray, fault: dict[str, float], rim: float = 1) -> np.ndarray:
    """On a grid in radii of the pupil. A pixel on the rim passes its share."""
    (down, across), radii = places, np.hypot(*places)
    phase = fault["aberrations"] * (2 * down * across + (3 * radii**2 - 2) * down)
    passed = np.clip((rim - radii) / (down[1, 0] - down[0, 0]) + 0.5, 0, 1)
    return passed * phasor((phase - fault["defocus"] * radii**2).astype(np.float32))


def _light(
    spectrum: np.ndarray, places: np.ndarray, angle: np.ndarray, fault: dict[str, float]
) -> np.ndarray:
    """Under vignetting, the aperture's rim moves across the field, and so past an LED near it."""
    radius, move = float(np.hypot(*angle)), fault["vignetting"]
    if not abs(radius - 1) < 2 * move:
        return squared_modulus(scipy.fft.ifft2(_pupil(places, fault) * spectrum))
    inside, outside = (
        squared_modulus(scipy.fft.ifft2(_pupil(places, fault, rim) * spectrum))
        for rim in (max(radius + move, 1), min(radius - move, 1))
    )
    field = 2 * SCENE * scipy.fft.fftshift(frequencies(spectrum.shape), (1, 2))
    share = np.clip(0.5 + (1 - radius) / move + np.tensordot(angle / (radius or 1), field, 1), 0, 1)
    return share * inside + (1 - share) * outside


def simulate(specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> dict[str, np.ndarray]:
    fault = dict.fromkeys(FAULTS, 0.0) | {"scale": 1.0} | dict(recipe.faults)
    for name in FAULTS:
        value, (low, high) = fault[name], LIMITS.get(name, (0, 1))
        if not low <= value <= high:
            raise InputError(f"--fault {name}: {value:g} lies outside {low:g} to {high:g}")
    rng, *noise_rngs = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(3))
    microscope = microscope_for(specimen.shape, recipe)
    na, factor, (rows, columns) = microscope.na, microscope.factor, microscope.frame_shape
    stated = stated_angles(recipe.frames, na)
    true = Geometry.of(fault["rotation"], fault["scale"]).applied(stated)
    true += (
        SPACING
        * na
        * (rng.normal(0, fault["angles"], true.shape) + fault["offset"] * np.array([0.8, -0.6]))
    )
    truth = specimen.on(microscope.image_shape)
    scene = np.pad(
        truth,
        [(n * (SCENE - 1) // 2, (n * (SCENE - 1) + 1) // 2) for n in truth.shape],
        "symmetric",
    )
    top, left = (np.subtract(scene.shape, truth.shape)) // 2
    spectrum = scipy.fft.fft2(scene)
    waves = frequencies(scene.shape) * factor * microscope.per_cycle
    taps = np.arange(-(factor // 2), factor - factor // 2) if fault["binned"] else [0]
    frames = np.zeros((len(true), rows, columns))
    for frame, angle in zip(frames, true, strict=True):
        light = _light(spectrum, (waves - angle[:, None, None]) / na, angle / na, fault)
        for row in top + np.array(taps):
            for column in left + np.array(taps):
                frame += light[row::factor, column::factor][:rows, :columns] / len(taps) ** 2
    frames *= np.exp(rng.normal(0, fault["gains"], len(true)))[:, None, None]
    frames += fault["background"] * frames.mean()
    frames *= (light_scale := brightness(frames, recipe.photons))
    return {
        "intensities": recorded(frames, bool(recipe.photons), recipe.noise, *noise_rngs),
        "angles": stated[:, :: -1 if fault["mirrored"] else 1],
        "truth": truth * light_scale**0.5,
        "truth_angles": true,
    }
