"""From the `optics` keys to a bench's geometry, and to a simulation of it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Shape
from phaselift_cli.instruments.coded.bench.simulation import (
    CELLS,
    SAMPLES,
    Faults,
    bench_frames,
    pixel_means,
    with_hot_pixels,
)
from phaselift_cli.instruments.coded.light import illuminated, truths_of
from phaselift_cli.instruments.coded.masks import draw_masks
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen, brightness, recorded
from phaselift_cli.models.bench.geometry import Geometry
from phaselift_cli.models.bench.modulator import Commands

Lines = tuple[tuple[float, float], ...]  # each wavelength over the stated one, and its share
MOST_LINES = 15
WIDEST = 0.3  # from the stated wavelength, as a share of it
FWHM = 2 * math.sqrt(2 * math.log(2))  # in standard deviations
NEEDS = ("wavelength", "pixel", "detector_pixel", "distance")
EXAMPLE = Setup(wavelength=633e-9, pixel=32e-6, detector_pixel=5.86e-6, distance=0.15)
FINEST = 0.75  # the smallest speckle that a camera's pixels do not average away
# What each fault of `simulate` means, and its limits
FAULTS = {
    "scale": ("the true distance or focal length over the stated one", 0.5, 2),
    "rotation": ("of the camera, in degrees", -45, 45),
    "offset": ("of the beam on the camera, in its pixels", 0, 1000),
    "defocus": ("the phase that it adds at the masks' edge, in radians", -50, 50),
    "stroke": ("the true phase over the commanded one", -4, 4),
    "curve": ("how far the middle level's phase leaves the line, in radians", -3, 3),
    "crosstalk": ("σ of the masks' blur, in their pixels", 0, 3),
    "zero_order": ("light that is not modulated, as a share of that which is", 0, 1),
    "gains": ("the relative scatter of the frames' brightness", 0, 2),
    "background": ("stray light, as a share of the mean", 0, 100),
    "blur": ("σ of the camera's blur, in its pixels", 0, 20),
    "outliers": ("the share of hot pixels", 0, 0.5),
    "crop": ("the share of the pattern's width that the camera covers", 0.05, 1.5),
}


def spectrum_of(setup: Setup) -> Lines:
    """As it is stated. A bandwidth is that of a Gaussian."""
    if setup.bandwidth:
        steps = np.linspace(-3, 3, 25)
        ratios = 1 + steps * setup.bandwidth / FWHM / setup["wavelength"]
        weights = np.exp(-(steps**2) / 2)
    elif setup.spectrum:
        weights = np.array(setup.spectrum_weights or [1.0] * len(setup.spectrum))
        ratios = np.array(setup.spectrum)[weights > 0] / setup["wavelength"]
        weights = weights[weights > 0]
    else:
        return ((1.0, 1.0),)
    if np.abs(ratios - 1).max() > WIDEST:
        key = "bandwidth" if setup.bandwidth else "spectrum"
        raise InputError(f"optics.{key} reaches more than {WIDEST:.0%} from optics.wavelength")
    return tuple(zip(ratios.tolist(), (weights / weights.sum()).tolist(), strict=True))


def condensed(lines: Lines, pixels: int) -> Lines:
    """As few lines as a pattern of so many mask pixels needs: the spectrum's Gauss quadrature."""
    ratios, weights = np.array(lines).T
    width = math.sqrt(weights @ (ratios - weights @ ratios) ** 2)
    count = min(2 + math.ceil(math.pi * pixels * width), MOST_LINES)
    if count >= len(set(ratios)):
        return lines
    # The nodes are the eigenvalues of the wavelength, on polynomials up to that degree.
    scaled = 2 * (ratios - ratios.min()) / np.ptp(ratios) - 1
    polynomials = np.polynomial.chebyshev.chebvander(scaled, count - 1)
    basis = np.linalg.qr(polynomials * np.sqrt(weights)[:, None])[0]
    nodes, vectors = np.linalg.eigh((basis.T * ratios) @ basis)
    return tuple(zip(nodes.tolist(), (vectors[0] ** 2).tolist(), strict=True))


def geometry_of(
    setup: Setup, mask_shape: Shape, shape: Shape, beam: Sequence[float] | None = None
) -> Geometry:
    wavelength = setup["wavelength"] / (setup.index or 1)
    period = wavelength * setup["distance"] / (setup["pixel"] * setup["detector_pixel"])
    is_near = setup.propagation == "near"
    return Geometry(
        mask_shape,
        shape,
        centre=tuple(beam or (n // 2 for n in shape)),
        period=(period, period),
        pitch=setup["pixel"] / setup["detector_pixel"] if is_near else None,
        sine=wavelength / setup["pixel"],
        lines=condensed(spectrum_of(setup), max(mask_shape)),
    )


def check_sampling(geometry: Geometry) -> None:
    """A slip of units shows here."""
    speckle, side = float(geometry.speckle.min()), min(geometry.shape)
    if not FINEST <= speckle <= side / 4:
        why = "which average it away" if speckle < FINEST else f"and the frames have only {side}"
        raise InputError(
            f"by the optics keys a speckle is {speckle:.3g} camera pixels wide, {why}. Check "
            f"{', '.join(f'optics.{key}' for key in NEEDS)}, their units, and optics.propagation"
        )


def simulated_geometry(mask_shape: Shape, recipe: Recipe) -> Geometry:
    """The camera takes in one period of the pattern, about the masks' shadow if it is near."""
    for name, value in recipe.faults.items():
        meaning, low, high = FAULTS[name]
        if not low <= value <= high:
            raise InputError(f"--fault {name}: {value:g} is not from {low} to {high} ({meaning})")
    bare, crop = geometry_of(recipe.optics, mask_shape, ()), recipe.faults.get("crop", 1)
    shape = tuple(math.ceil(crop * (bare.period[0] + n * (bare.pitch or 0))) for n in mask_shape)
    geometry = geometry_of(recipe.optics, mask_shape, shape)
    check_sampling(geometry)
    return geometry


def simulation_bytes(geometry: Geometry, frames: int) -> int:
    samples = (1.2 * SAMPLES * max(geometry.shape) / geometry.finest_fringe) ** 2
    cells = CELLS**2 * math.prod(geometry.mask_shape)
    return int(64 * (samples + cells) + (24 * frames + 100) * math.prod(geometry.shape))


def simulate_bench(specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
    mask_rng, photon_rng, noise_rng, fault_rng = np.random.default_rng(seed).spawn(4)
    geometry = simulated_geometry(specimen.shape, recipe)
    masks = draw_masks(recipe.masks, (recipe.num_masks, *specimen.shape), mask_rng)
    commands = Commands.of(masks)
    for name in {"stroke", "curve"} & recipe.faults.keys() if commands.phases is None else ():
        raise InputError(f"--fault {name}: {recipe.masks} masks have no phases; use --masks phase")
    faults = Faults(**{k: v for k, v in recipe.faults.items() if k not in ("crop", "outliers")})
    field = specimen.on(tuple(CELLS * n for n in specimen.shape))
    peak = float(np.abs(field).max())  # the simulation is in single precision
    modes, frames = illuminated(field, recipe, seed, CELLS), np.zeros((len(masks), *geometry.shape))
    drawn = fault_rng.bit_generator.state
    lines = replace(geometry, lines=spectrum_of(recipe.optics)).by_line()  # all, uncondensed
    for mode, (ratio, level, line) in product(modes, lines):
        fault_rng.bit_generator.state = drawn  # all light meets the same faults
        coloured = replace(faults, stroke=faults.stroke / ratio)
        wave = (mode / peak).astype(np.complex64)
        frames += level * bench_frames(wave, commands, line, coloured, fault_rng)
    frames *= peak**2
    light = brightness(frames, recipe.photons)
    frames = recorded(frames * light, bool(recipe.photons), recipe.noise, photon_rng, noise_rng)
    frames = with_hot_pixels(frames, recipe.faults.get("outliers", 0), fault_rng)
    arrays = {"intensities": frames, "masks": masks * light**0.5}
    return Simulated(arrays | truths_of(np.stack([*map(pixel_means, modes)])), recipe.optics)
