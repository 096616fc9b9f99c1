"""A stack on a finer grid, with square camera pixels. The specimen goes on beyond the frames."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage

from phaselift_cli.instruments.simulation import Recipe, Specimen, binned, photographed
from phaselift_cli.instruments.through_focus.focus import Focus
from phaselift_cli.models.propagation import Waves

FINER = 3
FRAMES = 5  # by default
SOURCES = 120  # points of a condenser
FAULTS = {
    "gains": "the scatter of the frames' brightness",
    "shifts": "the scatter of their places, in pixels",
    "defocus": "the scatter of their distances, as a share of the largest",
    "drift": "pixels by which the farthest frame has moved along the columns",
    "magnification": "the share by which the farthest frame is larger",
    "condenser_na": "that of a condenser which the optics do not state",
}


def _sources(sine: float, wavelength: float) -> np.ndarray:
    """In cycles a pixel. They lie as a sunflower's seeds do, and in opposite pairs."""
    numbers = np.arange(SOURCES // 2) + 0.5
    half = np.sqrt(2 * numbers / SOURCES) * np.exp(0.5j * np.pi * (1 + 5**0.5) * numbers)
    return np.concatenate([half, -half]) * sine / wavelength if sine else np.zeros(1, complex)


def simulate(specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> dict[str, np.ndarray]:
    rng, count = np.random.default_rng([*seed, 1]), recipe.frame_count(FRAMES)
    fault = dict.fromkeys(FAULTS, 0.0) | dict(recipe.faults)
    unstated = {"condenser_na": fault["condenser_na"]} if fault["condenser_na"] else {}
    focus = Focus(recipe.optics.model_copy(update=unstated), (count, *specimen.shape))
    fine = specimen.on(tuple(FINER * side for side in specimen.shape))
    extra = FINER * (np.subtract(focus.shape, specimen.shape) // 2 + 1)
    field = np.pad(fine, [(each, each) for each in extra], "edge")
    inside = tuple(slice(each, -each) for each in extra)
    waves, spectrum = Waves.of(field.shape, FINER * focus.wavelength), scipy.fft.fft2(field)
    errors, farthest = rng.standard_normal((count, 4)), np.abs(focus.distances).max() or 1
    errors[np.argmin(np.abs(focus.distances)), 1:] = 0
    errors[:, 3] += np.sign(focus.distances) * (count == 1)  # one frame is off by just that share
    gains, along = np.exp(fault["gains"] * errors[:, 0]), focus.distances / farthest
    shifts = FINER * (fault["shifts"] * errors[:, 1:3] + np.outer(along, [0, fault["drift"]]))
    distances = FINER * (focus.distances + fault["defocus"] * farthest * errors[:, 3])
    light, sources = np.zeros((count, *fine.shape)), _sources(focus.source_sine, waves.wavelength)
    for source in sources:
        tilted = Waves(waves.rows + source.real, waves.columns + source.imag, waves.wavelength)
        passed, lag = spectrum * (tilted.sines <= focus.sine), tilted.lag
        for frame, shift, distance in zip(light, shifts, distances, strict=True):
            phase = lag * distance + np.tensordot(shift, waves.ramps, 1)
            frame += np.abs(scipy.fft.ifft2(passed * np.exp(1j * phase))[inside]) ** 2
    for frame, size in zip(light, 1 + fault["magnification"] * along, strict=True):
        if size != 1:
            offset = (np.array(frame.shape) - 1) / 2 * (1 - 1 / size)
            frame[:] = scipy.ndimage.affine_transform(frame, [1 / size] * 2, offset, mode="nearest")
    frames = np.array([gain * binned(each, FINER) for gain, each in zip(gains, light, strict=True)])
    counts, scale = photographed(frames.clip(0) / len(sources), recipe, rng)
    truth = scipy.fft.ifft2(spectrum * (waves.sines <= focus.sine + focus.source_sine))[inside]
    return {"intensities": counts, "truth": binned(truth, FINER) * scale**0.5}
