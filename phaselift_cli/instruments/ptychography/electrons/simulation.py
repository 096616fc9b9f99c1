"""A 4D-STEM scan of atoms. As in the other simulators, the grid is twice as fine as the image's;
and the slices are far thinner than the solver's."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.lengths import ANGSTROM
from phaselift_cli.instruments.ptychography.geometry import Geometry
from phaselift_cli.instruments.ptychography.simulation import (
    FINE,
    checked_faults,
    coarse,
    exit_wave,
    low_passed,
)
from phaselift_cli.instruments.setup import ELECTRON_ENERGY, Setup
from phaselift_cli.instruments.simulation import Recipe, Specimen, photographed, resized

EXAMPLE = Setup.model_validate(
    {"voltage": "200 kV", "semiangle": "24 mrad", "scan_step": "0.5 Å", "defocus": "80 Å"}
)
FAULTS = ("positions", "second_mode", "rotation", "scale", "mirrored", "gains", "background")
SIDE, DISC = 64, 12  # pixels of a frame, and of the disc's radius unless the keys give another
# In ångströms
LAYER, LATTICE, VIBRATION, BOHR = 2.0, 2.2, 0.08, 0.529
LIGHTEST, HEAVIEST = 6, 42  # the atomic numbers of black and of white


def completed(optics: Setup) -> Setup:
    optics = optics.over(EXAMPLE)
    angle = optics.detector_angle or optics["semiangle"] / DISC
    return optics.model_copy(update={"detector_angle": angle})


def raster_shape(shape: tuple[int, ...], recipe: Recipe) -> tuple[int, int]:
    """A square whose windows stay on the specimen, however it is turned."""
    optics, scale = recipe.optics, recipe.faults.get("scale", 1)
    step = scale * max(optics.scan_step or ()) * SIDE * optics["detector_angle"]
    turn = math.radians(recipe.faults.get("rotation", 0))
    span = (min(shape) - SIDE) / (abs(math.cos(turn)) + abs(math.sin(turn)))
    most = int(span * optics["wavelength"] / step) + 1
    side = math.isqrt(recipe.frames) if recipe.frames else most
    if not 2 <= side <= most:
        raise InputError(
            f"an image of {min(shape)} pixels a side has room for {max(most, 0) ** 2} frames at "
            "this optics.scan_step, and a scan needs 4; see --size and --frames"
        )
    return side, side


def layers(optics: Setup) -> int:
    return max(round((optics.thickness or 0) / ANGSTROM / LAYER), 1)


def crystal(picture: np.ndarray, field: np.ndarray, count: int, rng: np.random.Generator) -> list:
    """For each layer, the places of its atoms in ångströms and their atomic numbers. The picture's
    brightness gives those of a column. Neighbouring columns take turns, and a few atoms lack."""
    cells = np.maximum(field // LATTICE, 1).astype(int)
    levels = resized(np.abs(picture), tuple(cells)).ravel()
    numbers = LIGHTEST + (HEAVIEST - LIGHTEST) * levels / levels.max()
    grid = np.indices(cells).reshape(2, -1).T
    columns, found = (grid + rng.uniform(0.4, 0.6, grid.shape)) * field / cells, []
    for layer in range(count):
        is_there = (grid.sum(axis=1) % 2 == layer % 2) | (count == 1)
        is_there &= rng.random(len(grid)) > 0.03
        found.append((columns[is_there], numbers[is_there]))
    return found


def phase_of(
    places: np.ndarray, numbers: np.ndarray, shape: Sequence[int], pixel: float, optics: Setup
) -> np.ndarray:
    """Of screened nuclei (Wentzel), blurred by their vibration. Lengths are in ångströms."""
    rows, columns = (np.fft.fftfreq(length, pixel) for length in shape)
    squares, spectrum = np.add.outer(rows**2, columns**2), np.zeros(shape, complex)
    for number in np.unique(whole := np.rint(numbers)):
        down, across = (
            np.exp(-2j * np.pi * np.outer(each, at))
            for each, at in zip((rows, columns), places[whole == number].T, strict=True)
        )
        screening = number ** (2 / 3) / BOHR**2
        spectrum += down @ across.T * (2 * number / BOHR / (4 * np.pi**2 * squares + screening))
    strength = (1 + optics["voltage"] / ELECTRON_ENERGY) * optics["wavelength"] / ANGSTROM
    spectrum *= strength / pixel**2 * np.exp(-2 * np.pi**2 * VIBRATION**2 * squares)
    return scipy.fft.ifft2(spectrum).real


def simulate(specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> dict[str, np.ndarray]:
    if specimen.phase is not None:
        raise InputError("--phase has no meaning for electrons: the image gives the atoms")
    if other := sorted(recipe.faults.keys() - set(FAULTS)):
        raise InputError(f"--fault {other[0]}: unknown; electrons have {', '.join(FAULTS)}")
    optics, rng = recipe.optics, np.random.default_rng(seed)
    pixel = optics["wavelength"] / (SIDE * optics["detector_angle"]) / ANGSTROM
    atoms = crystal(specimen.picture, np.multiply(specimen.shape, pixel), layers(optics), rng)
    fine = [FINE * length for length in specimen.shape]
    phases = np.array([phase_of(at, z, fine, pixel / FINE, optics) for at, z in atoms], "f")
    return scanned(phases, recipe, rng)


def scanned(phases: np.ndarray, recipe: Recipe, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """A raster over layers of these phases, which fill the thickness evenly."""
    optics, fault = recipe.optics, checked_faults(recipe.faults)
    wavelength, angle = optics["wavelength"], optics["detector_angle"]
    size, shape = FINE * SIDE, np.array(phases.shape[1:]) // FINE
    if not 2 <= (radius := optics["semiangle"] / angle) <= SIDE / 2 - 4:
        raise InputError(f"a disc of radius {radius:.3g} pixels does not suit frames of {SIDE}")
    raster = raster_shape(tuple(shape), recipe)
    steps = np.array(optics.scan_step) * SIDE * angle / wavelength
    stated = np.indices(raster).reshape(2, -1).T * steps
    true = Geometry.of(fault["rotation"], fault["scale"], bool(fault["mirrored"])).applied(stated)
    true += (shape - SIDE) / 2 - true.mean(axis=0) + rng.normal(0, fault["positions"], true.shape)
    true = true.clip(0, shape - SIDE)
    waves = np.array(np.meshgrid(*[np.fft.fftfreq(size, 1 / size)] * 2, indexing="ij"))
    lag = -np.pi * np.sum(waves**2, axis=0) * angle**2 / wavelength  # over a metre
    spacing = (optics.thickness or 0) / len(phases)
    aperture = np.clip(radius + 0.5 - np.hypot(*waves), 0, 1) ** 0.5
    first = aperture * np.exp(1j * lag * (optics.defocus or (0,))[0] + 1j * np.pi * waves.sum(0))
    pairs = (first, 1 - fault["second_mode"]), (first * waves[1], fault["second_mode"])
    spectra = np.array([mode * share**0.5 / np.linalg.norm(mode) for mode, share in pairs if share])
    slices, between = np.exp(1j * phases), np.exp(1j * lag * spacing).astype(np.complex64)
    frames = np.empty((len(true), SIDE, SIDE))
    for frame, position in zip(frames, FINE * true, strict=True):
        corner = np.rint(position).astype(int)
        phase = lag * spacing / 2 - 2 * np.pi * np.tensordot(position - corner, waves, 1) / size
        wave = scipy.fft.ifft2((spectra * np.exp(1j * phase)).astype(np.complex64))
        frame[:] = squared_modulus(low_passed(exit_wave(wave, slices, corner, between))).sum(axis=0)
    frames *= np.exp(rng.normal(0, fault["gains"], len(true)))[:, None, None]
    frames += fault["background"] * frames.mean()
    counts, light = photographed(scipy.fft.fftshift(frames, (1, 2)), recipe, rng)
    projected = coarse(phases.sum(axis=0)).real
    return {
        "intensities": counts.reshape(*raster, SIDE, SIDE),
        "truth": np.exp(1j * projected),
        "truth_phase": projected,
        "truth_probe": coarse(scipy.fft.ifft2(spectra)) * FINE**2 * light**0.5,
        "truth_positions": true,
    }
