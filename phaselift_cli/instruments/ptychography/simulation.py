"""A scan on a grid twice as fine as the image, so that it shares no shortcut with the solver."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.fft

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.ptychography.geometry import Geometry
from phaselift_cli.instruments.ptychography.probes import frequencies, fresnel, orthogonal
from phaselift_cli.instruments.simulation import Recipe, Specimen, brightness, recorded, resized

FAULTS = {
    "positions": "the error of each position along each axis, in pixels rms",
    "second_mode": "the share of the light in a second mode of the probe",
    "diffuser": "radians rms by which a diffuser in the lens breaks the probe into speckle",
    "rotation": "degrees by which the scan is turned",
    "scale": "the true steps over the stated ones",
    "mirrored": "1 swaps the columns of the positions",
    "gains": "the scatter of the frames' brightness, as a share",
    "background": "even stray light, as a share of the mean intensity",
    "beam_tilt": "how far the beam swings along the scan, in pixels of a far-field detector",
    "beam_defocus": "how far its focus moves, as a share of the usual defocus",
    "known_probe": "1 stores the probe with the frames",
}
FINE = 2
SMALLEST = 48  # pixels of a specimen's side
DEFOCUS = 1.2  # as wavelength · distance / pixel², for each pixel of a window's side
APERTURE = 0.2  # cycles a pixel


def frames_shape(shape: tuple[int, ...], frames: int | None) -> tuple[int, int, int]:
    """A window is up to a third of the specimen wide, and a step is an eighth of that."""
    if min(shape) < SMALLEST:
        raise InputError(f"a scan needs an image of {SMALLEST} pixels a side or more; see --size")
    side = min(2 ** int(math.log2(min(shape) / 3)), 128)
    return frames or math.prod((length - side) * 8 // side for length in shape), side, side


def low_passed(fine: np.ndarray) -> np.ndarray:
    """The spectrum's middle, which the coarse grid holds."""
    rows, columns = (
        np.fft.fftfreq(n := length // FINE, 1 / n).round().astype(int) for length in fine.shape[-2:]
    )
    return scipy.fft.fft2(fine)[..., rows[:, None], columns]


def coarse(fine: np.ndarray) -> np.ndarray:
    return scipy.fft.ifft2(low_passed(fine)) / FINE**2


def _grain(spectrum: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    grain = scipy.fft.ifft2(rng.normal(size=spectrum.shape) * spectrum).real
    return grain / grain.std()


def _probe(
    side: int, is_near: bool, fault: dict[str, float], rng: np.random.Generator
) -> np.ndarray:
    """A defocused lens with some astigmatism and coma; in the near field, a lit diffuser."""
    waves = FINE * frequencies((FINE * side,) * 2) / APERTURE
    radii, places = np.hypot(*waves), scipy.fft.fftshift(frequencies(waves.shape[1:]), (1, 2))
    if is_near:
        first = np.exp(0.7j * _grain(np.exp(-(radii**2)), rng) - 8 * np.sum(places**2, axis=0))
    else:
        flaws = rng.normal(0, 0.5, 2) @ [
            (waves[0] * waves[1]).ravel(),
            (waves[0] * radii**2).ravel(),
        ]
        phase = np.pi * DEFOCUS * side * (APERTURE * radii) ** 2 + flaws.reshape(radii.shape)
        if fault["diffuser"]:
            scattered = scipy.fft.ifftshift(np.exp(-100 * np.sum(places**2, axis=0)))
            phase += fault["diffuser"] * _grain(scattered, rng)
        first = scipy.fft.fftshift(scipy.fft.ifft2(np.exp(-1j * phase - radii**12)))
    other, second = first * places[1], fault["second_mode"]
    other -= first * np.vdot(first, other) / np.vdot(first, first)
    pairs = (first, 1 - second), (other, second)
    return np.array([mode * share**0.5 / np.linalg.norm(mode) for mode, share in pairs if share])


def _grid(count: int, span: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows with some scatter, as an even grid leaves its period in image and probe."""
    rows = int(np.clip(round((count * span[0] / span[1]) ** 0.5), 1, count))
    cells = np.array([rows, -(-count // rows)])
    places = np.column_stack(np.divmod(np.arange(count), cells[1]))
    return (places + rng.uniform(0.25, 0.75, places.shape)) / cells * span


def _swings(count: int, sizes: list[float], seed: Sequence[int]) -> np.ndarray:
    """For each frame and size: a wave or two along the scan, with some jitter."""
    rng, times = np.random.default_rng([*seed, 3]), np.linspace(0, 1, count)[:, None]
    waves = np.sin(2 * np.pi * (rng.uniform(0.8, 2, 3) * times + rng.random(3)))
    swings = waves + rng.normal(0, 0.1, waves.shape)
    return (swings - swings.mean(axis=0)) * sizes


def exit_wave(
    wave: np.ndarray, slices: np.ndarray, corner: np.ndarray, between: np.ndarray
) -> np.ndarray:
    """From the wave that meets the first slice."""
    windows = slices[:, corner[0] :, corner[1] :][:, : wave.shape[-2], : wave.shape[-1]]
    for window in windows[:-1]:
        wave = scipy.fft.ifft2(scipy.fft.fft2(wave * window) * between)
    return wave * windows[-1]


def _faces(specimen: Specimen, fine: np.ndarray) -> np.ndarray:
    """The picture lies in the upper half of a thick specimen, and the phase in the lower."""
    upper = resized(specimen.picture, fine.shape)
    lower = np.exp(1j * resized(specimen.phase, fine.shape)) if specimen.phase is not None else 1
    return np.array(np.broadcast_arrays(upper, lower))


def simulate(
    specimen: Specimen,
    recipe: Recipe,
    seed: Sequence[int],
    distance: float | None,
    thickness: float = 0.0,
) -> dict[str, np.ndarray]:
    """`distance` is that of the near field over pixel² / wavelength, if it is one. The
    `thickness` has that unit too."""
    fault = checked_faults(recipe.faults)
    rng, *noise_rngs = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(3))
    count, seen, _ = frames_shape(specimen.shape, recipe.frames)
    margin = 0 if distance is None else seen // 4
    side = seen + 2 * margin
    fine = specimen.on((FINE * specimen.shape[0], FINE * specimen.shape[1]))
    probe = _probe(side, distance is not None, fault, rng)
    span = np.subtract(specimen.shape, side)
    nominal = _grid(count, span, rng)
    true = np.clip(nominal + rng.normal(0, fault["positions"], nominal.shape), 0, span)
    frames, spectra = np.empty((count, seen, seen)), scipy.fft.fft2(probe)
    waves = frequencies(probe.shape[1:])
    transfer = fresnel(probe.shape[1:], FINE**2 * (distance or 0))
    transfer *= np.exp(-1j * np.pi * (FINE - 1) * waves.sum(axis=0))  # to the middle of a pixel
    swings = _swings(count, [fault["beam_tilt"]] * 2 + [fault["beam_defocus"]], seed)
    places = np.indices(probe.shape[1:]) / (FINE * side)
    slices, between = fine[None], fresnel(probe.shape[1:], FINE**2 * thickness / 2)
    if thickness:
        slices, spectra = (
            _faces(specimen, fine),
            spectra * fresnel(between.shape, FINE**2 * thickness / 4),
        )
    for frame, position, swing in zip(frames, FINE * true, swings, strict=True):
        corner = np.rint(position).astype(int)
        ramp = np.exp(-2j * np.pi * np.tensordot(position - corner, waves, 1))
        focus = fresnel(probe.shape[1:], FINE**2 * DEFOCUS * side * swing[2]) if swing[2] else 1
        wave = scipy.fft.ifft2(spectra * ramp * focus)
        wave = exit_wave(wave, slices, corner, between)
        wave *= np.exp(2j * np.pi * np.tensordot(swing[:2], places, 1)) if swing[:2].any() else 1
        if distance is None:
            frame[:] = squared_modulus(low_passed(wave)).sum(axis=0) / FINE**4
        else:
            # The detector stands still with the probe.
            field = scipy.fft.ifft2(scipy.fft.fft2(wave) * transfer * ramp.conj())
            light = squared_modulus(field).sum(axis=0)
            binned = light.reshape(side, FINE, side, FINE).mean(axis=(1, 3))
            frame[:] = binned[margin : margin + seen, margin : margin + seen]
    frames *= np.exp(rng.normal(0, fault["gains"], count))[:, None, None]
    frames += fault["background"] * frames.mean()
    frames *= (light_scale := brightness(frames, recipe.photons))
    stated = Geometry.of(-fault["rotation"], 1 / fault["scale"]).applied(nominal)
    modes = orthogonal(coarse(probe)) * light_scale**0.5
    return {
        "intensities": recorded(frames, bool(recipe.photons), recipe.noise, *noise_rngs),
        "positions": stated[:, :: -1 if fault["mirrored"] else 1],
        "truth": coarse(fine),
        "truth_probe": modes,
        "truth_positions": true,
    } | ({"probe": modes} if fault["known_probe"] else {})


def checked_faults(given: Mapping[str, float]) -> dict[str, float]:
    fault = dict.fromkeys(FAULTS, 0.0) | {"scale": 1.0} | dict(given)
    limits = {"second_mode": (0, 0.5), "scale": (0.1, 10), "rotation": (-360, 360), "gains": (0, 1)}
    for name in FAULTS:
        value, (low, high) = fault[name], limits.get(name, (0, 100))
        if not low <= value <= high:
            raise InputError(f"--fault {name}: {value:g} lies outside {low:g} to {high:g}")
    return fault
