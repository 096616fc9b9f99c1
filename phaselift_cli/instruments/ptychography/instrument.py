"""Ptychography: a probe steps across the specimen, and a camera lies in the far or near field."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.fft

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import FRAMES, Build, Entry, Instrument, Shape, Shapes
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.ptychography import simulation
from phaselift_cli.instruments.ptychography.probes import fresnel
from phaselift_cli.instruments.ptychography.problem import ScanProblem, mean_frame
from phaselift_cli.instruments.ptychography.sampling import (
    GEOMETRY_KEYS,
    image_pixel,
    magnification,
    stated_geometry,
)
from phaselift_cli.instruments.setup import Setup, missing
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen


def near_spread(setup: Setup, frame_shape: Shape) -> float | None:
    """Wavelength · distance / pixel², or None in the far field. A cone beam is a plane wave over
    a distance that its magnification shortens (Paganin, Coherent X-Ray Optics, appendix B)."""
    if setup.propagation != "near":
        return None
    if (pixel := image_pixel(setup, frame_shape)) is None:
        raise missing("detector_pixel")
    return setup["wavelength"] * setup["distance"] / magnification(setup) / math.prod(pixel)


def window_shape(shapes: Shapes, setup: Setup) -> Shape:
    """In the near field, light reaches a frame from beyond its edge."""
    frame_shape = shapes["intensities"][1:]
    given = shapes.get("probe", (1, *frame_shape))[1:]
    if (spread := near_spread(setup, frame_shape)) is None or given != frame_shape:
        if given != frame_shape and (spread is None or np.less(given, frame_shape).any()):
            raise InputError(f"the probe is {given}, but the frames are {frame_shape}")
        return given
    rows, columns = (n + min(math.ceil(abs(spread)) + 4, n) for n in frame_shape)
    return scipy.fft.next_fast_len(rows, real=True), scipy.fft.next_fast_len(columns, real=True)


def _beam_in(mean: np.ndarray, has_probe: bool, notes: list[str]) -> tuple[int, ...]:
    """The corner or the middle, whichever the light is nearer to, unless it is near neither."""
    shape = np.array(mean.shape)
    turns = [
        mean.sum(axis=1 - axis) @ np.exp(2j * np.pi * np.arange(length) / length)
        for axis, length in enumerate(shape)
    ]
    usual = shape // 2 if sum(turns).real < -0.05 * mean.sum() else 0 * shape
    found = np.rint(np.angle(turns) / (2 * np.pi) * shape).astype(int) % shape
    offset = np.abs((found - usual + shape // 2) % shape - shape // 2)
    if has_probe or np.abs(turns).min() < 0.3 * mean.sum() or (offset <= shape / 12).all():
        return tuple(usual)
    notes.append(f"took the centre of the light, {found.tolist()}, for zero frequency")
    return tuple(found)


def _roll_to_corner(measurement: Measurement, notes: list[str]) -> tuple[int, ...]:
    frames, valid = measurement.intensities, measurement.valid
    if measurement.beam is not None:
        return tuple(round(each) for each in measurement.beam)
    every = -(-len(frames) // 256)
    mean = mean_frame(frames[::every], None if valid is None else valid[::every])
    return _beam_in(mean, "probe" in measurement.arrays, notes)


class Ptychography(Instrument):
    entries = FRAMES | {"positions": Entry(2, True, True), "probe": Entry(3)}
    takes = (
        "wavelength",
        "pixel",
        "detector_pixel",
        "distance",
        "propagation",
        "focus_distance",
        *GEOMETRY_KEYS,
    )
    example = Setup.model_validate({"wavelength": 1e-10, "pixel": 1e-7, "distance": 1e-3})
    faults = simulation.FAULTS
    ambiguity = "tilt"

    def extents(self, arrays: Mapping[str, np.ndarray], frame_shape: Shape, setup: Setup) -> Shapes:
        span = np.ptp(stated_geometry(setup).applied(arrays["positions"]), axis=0)
        return {"span": tuple(map(math.ceil, span))}

    def image_shape(self, shapes: Shapes, setup: Setup) -> Shape:
        return tuple(np.add(window_shape(shapes, setup), shapes.get("span", 0)).tolist())

    def problem(self, measurement: Measurement, build: Build) -> ScanProblem:
        if build.support is not None:
            raise InputError(
                "prior.support has no meaning for a scan, whose image has no fixed frame"
            )
        arrays, setup, notes = measurement.arrays, measurement.setup, list[str]()
        frames, guess = measurement.intensities, arrays.get("probe")
        window = window_shape({name: each.shape for name, each in arrays.items()}, setup)
        pixel, transfer, beam = image_pixel(setup, frames.shape[1:]), None, tuple[int, ...]()
        if (spread := near_spread(setup, frames.shape[1:])) is None:
            beam = _roll_to_corner(measurement, notes)
        else:
            is_plane = pixel is not None and magnification(setup) == 1
            transfer = fresnel(
                window, spread, setup["wavelength"] / pixel[0] if pixel and is_plane else 0
            )
            if guess is not None:
                spare = np.subtract((len(guess), *window), guess.shape)
                guess = np.pad(guess, np.transpose([spare // 2, spare - spare // 2]), "edge")
        valid = measurement.valid
        if any(beam):
            frames = np.roll(frames, np.negative(beam), (1, 2))
            valid = None if valid is None else np.roll(valid, np.negative(beam), (1, 2))
        problem = ScanProblem(
            frames,
            stated_geometry(setup).applied(arrays["positions"].astype(float)),
            valid,
            guess=guess,
            transfer=transfer,
            real_type=build.real_type,
            threads=build.threads,
        )
        problem.pixel_size = pixel and math.sqrt(math.prod(pixel))
        problem.notes = (*notes, *problem.notes)
        return problem

    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        shape = simulation.frames_shape(specimen.shape, recipe.frames)
        return shape, 20 * math.prod(shape) + 256 * math.prod(specimen.shape)

    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
        frame_shape = simulation.frames_shape(specimen.shape, recipe.frames)[1:]
        spread = near_spread(recipe.optics, frame_shape)
        return Simulated(simulation.simulate(specimen, recipe, seed, spread), recipe.optics)
