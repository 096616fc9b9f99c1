"""Ptychography: a probe steps across the specimen, and a camera lies in the far or near field."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.fft

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import (
    FRAMES,
    LONG_SCAN,
    Answer,
    Build,
    Entry,
    Facts,
    Instrument,
    Shape,
    Shapes,
)
from phaselift_cli.instruments.camera_faults import CAMERA_FAULTS, with_camera_faults
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.ptychography import beam, simulation
from phaselift_cli.instruments.ptychography.depth import THICKEST_SLICE, Depth
from phaselift_cli.instruments.ptychography.electrons import simulation as stem
from phaselift_cli.instruments.ptychography.electrons.building import column_of
from phaselift_cli.instruments.ptychography.electrons.plan import ElectronPlan
from phaselift_cli.instruments.ptychography.electrons.problem import ATOM, ElectronScan
from phaselift_cli.instruments.ptychography.overlap import check_overlap
from phaselift_cli.instruments.ptychography.plan import ScanPlan
from phaselift_cli.instruments.ptychography.probes import defocused, fresnel
from phaselift_cli.instruments.ptychography.problem import (
    EXCERPT,
    LARGE_IMAGE,
    ScanProblem,
    slices_bytes,
)
from phaselift_cli.instruments.ptychography.registration import registered
from phaselift_cli.instruments.ptychography.sampling import (
    GEOMETRY_KEYS,
    image_pixel,
    magnification,
    stated_geometry,
)
from phaselift_cli.instruments.setup import Setup, missing
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen
from phaselift_cli.models.propagation import Waves
from phaselift_cli.models.slices import paraxial_lag
from phaselift_cli.solvers.memory import PROGRAM_BYTES, MemoryPlan, plan_memory
from phaselift_cli.solvers.settings import Settings

LENGTH_KEYS = ("wavelength", "pixel", "detector_pixel", "distance", "focus_distance", "defocus")
STEM_KEYS = ("voltage", "semiangle", "detector_angle", "scan_step", "thickness")
_ONE_DEFOCUS = "optics.defocus of a scan is one length, and needs the wavelength and the pixel"


def near_distance(setup: Setup, frame_shape: Shape) -> float | None:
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
    if (distance := near_distance(setup, frame_shape)) is None or given != frame_shape:
        if given != frame_shape and (distance is None or np.less(given, frame_shape).any()):
            raise InputError(f"the probe is {given}, but the frames are {frame_shape}")
        return given
    rows, columns = (n + min(math.ceil(abs(distance)) + 4, n) for n in frame_shape)
    return scipy.fft.next_fast_len(rows, real=True), scipy.fft.next_fast_len(columns, real=True)


def _without_hot_pixels(measurement: Measurement, notes: list[str]) -> np.ndarray | None:
    frames, valid = measurement.intensities, measurement.valid
    is_hot = beam.hot_pixels(beam.mean_frame(frames, valid))
    if is_hot.any():  # a cosmic ray strikes only one
        is_hot[is_hot] = beam.is_steady(frames[:, is_hot])
    if not is_hot.any():
        return valid
    notes.append(f"left out {np.count_nonzero(is_hot):,} pixels that are hot in all frames")
    if valid is None or not valid.strides[0]:
        return np.broadcast_to(~is_hot if valid is None else valid[0] & ~is_hot, frames.shape)
    return valid & ~is_hot


def _far_field(measurement: Measurement, valid: np.ndarray | None, notes: list[str]) -> Facts:
    setup, guess = measurement.setup, measurement.arrays.get("probe")
    mean = beam.mean_frame(measurement.intensities, valid)
    row, column = measurement.beam or beam.zero_frequency(mean, guess is not None, notes)
    origin = round(row), round(column)
    if setup.defocus and guess is None:
        if not (metres := _defocus_unit(setup, mean.shape)):
            raise InputError(_ONE_DEFOCUS)
        guess = defocused(np.roll(mean, np.negative(origin), (0, 1)), setup.defocus[0] / metres)
    return {"guess": guess, "beam": origin, "lag": _lag(setup, mean.shape, mean.shape)}


def _electrons(measurement: Measurement, valid: np.ndarray | None, notes: list[str]) -> Facts:
    setup, mean = measurement.setup, beam.mean_frame(measurement.intensities, valid)
    pixel, unit = image_pixel(setup, mean.shape), _defocus_unit(setup, mean.shape)
    if not (pixel and unit):
        raise missing("detector_angle")
    column, origin = column_of(measurement, mean, pixel[0], notes)
    lag = paraxial_lag(mean.shape, pixel[0] / pixel[1], complex(*column.disc[:2]))
    guess = measurement.arrays.get("probe", column.probe(lag, (column.defocus or 0) / unit))
    own = {"column": column, "has_own_probe": "probe" in measurement.arrays}
    return own | {"guess": guess, "beam": origin, "lag": lag}


def _lag(setup: Setup, frame_shape: Shape, window: Shape) -> np.ndarray | None:
    """Of free space between slices, for light of any angle."""
    pixel, unit = image_pixel(setup, frame_shape), _defocus_unit(setup, frame_shape)
    if not (pixel and unit):
        return None
    rows, columns = map(np.fft.fftfreq, window, pixel)
    return Waves(rows[:, None], columns, setup["wavelength"]).lag * unit


def _depth_limits(setup: Setup, frame_shape: Shape) -> tuple[float | None, float]:
    """The stated thickness, and that of the thickest slice, in the unit of the defocus."""
    pixel, unit = image_pixel(setup, frame_shape), _defocus_unit(setup, frame_shape)
    if not (pixel and unit):
        if setup.thickness:
            raise InputError("optics.thickness needs the wavelength and the image's pixel")
        return setup.thickness, THICKEST_SLICE
    finer = max(ATOM**2 / math.prod(pixel), 1) if setup.voltage else 1
    return setup.thickness and setup.thickness / unit, THICKEST_SLICE * finer


def _near_field(measurement: Measurement, distance: float) -> Facts:
    setup, guess = measurement.setup, measurement.arrays.get("probe")
    window = window_shape({name: each.shape for name, each in measurement.arrays.items()}, setup)
    if guess is not None:
        spare = np.subtract((len(guess), *window), guess.shape)
        guess = np.pad(guess, np.transpose([spare // 2, spare - spare // 2]), "edge")
    pixel = image_pixel(setup, window)
    wavelength = setup["wavelength"] / pixel[0] if pixel and magnification(setup) == 1 else 0
    lag = _lag(setup, measurement.intensities.shape[1:], window)
    return {"guess": guess, "transfer": fresnel(window, distance, wavelength), "lag": lag}


def _defocus_unit(setup: Setup, frame_shape: Shape) -> float | None:
    pixel = image_pixel(setup, frame_shape)
    return math.prod(pixel) / setup["wavelength"] if pixel and setup.has("wavelength") else None


class Ptychography(Instrument):
    entries = FRAMES | {"positions": Entry(2, True, True), "probe": Entry(3)}
    takes = (*LENGTH_KEYS, *STEM_KEYS, "propagation", *GEOMETRY_KEYS)
    example = Setup.model_validate({"wavelength": 1e-10, "pixel": 1e-7, "distance": 1e-3})
    faults = simulation.FAULTS | CAMERA_FAULTS
    ambiguity = "tilt"
    keeps_counts = True
    plan = ScanPlan

    def check(self, setup: Setup) -> None:
        super().check(setup)
        if len(setup.defocus or ()) > 1:
            raise InputError(_ONE_DEFOCUS)
        if setup.semiangle and not setup.voltage:
            raise InputError("optics.semiangle is that of electrons, and needs optics.voltage")
        if setup.propagation == "near" and (setup.voltage or setup.detector_angle):
            raise InputError("optics.voltage and optics.detector_angle belong to the far field")

    def plan_for(self, setup: Setup) -> type[ScanPlan]:
        return ElectronPlan if setup.voltage else ScanPlan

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
        frames, setup, notes = measurement.intensities, measurement.setup, list[str]()
        valid, stated = _without_hot_pixels(measurement, notes), stated_geometry(setup)
        if setup.voltage:
            light = _electrons(measurement, valid, notes)
        elif (distance := near_distance(setup, frames.shape[1:])) is None:
            light = _far_field(measurement, valid, notes)
        else:
            light = _near_field(measurement, distance)
        positions = stated.applied(measurement.arrays["positions"].astype(float))
        problem = (ElectronScan if setup.voltage else ScanProblem)(
            frames, positions, valid, real_type=build.real_type, threads=build.threads, **light
        )
        if pixel := image_pixel(setup, frames.shape[1:]):
            problem.pixel_size = math.sqrt(math.prod(pixel))
            problem.pixel_aspect = pixel[0] / pixel[1]
        problem.defocus_unit = _defocus_unit(setup, frames.shape[1:])
        problem.thickness, problem.thickest_slice = _depth_limits(setup, frames.shape[1:])
        if "probe" in measurement.arrays or (problem.has_guess and not setup.voltage):
            notes += check_overlap(positions, problem.probe)
        if valid is not None and valid is not measurement.valid:
            was = frames[0].size if measurement.valid is None else measurement.valid[0].sum()
            problem.masked_pixels = int(was - valid[0].sum())
        problem.stated, problem.notes = stated, tuple(notes)
        return problem

    def memory(self, shapes: Shapes, setup: Setup, settings: Settings, budget: int) -> MemoryPlan:
        """A long scan is taken for counts, as only its values will tell."""
        frames, image = shapes["intensities"][0], self.image_shape(shapes, setup)
        size = frames * math.prod(window_shape(shapes, setup))
        if not settings.polish or settings.certificate:
            return plan_memory(
                (1, *image), (frames, *window_shape(shapes, setup)), settings, budget
            )
        real = 4 if settings.precision == "single" else 8
        if math.prod(shapes["intensities"]) > LONG_SCAN:
            loading, solving = 5 * size, 2 * size + 5 * real * EXCERPT
        else:
            loading, solving = (11 + real) * size, (5 * real + 3) * size
        images = 30 if math.prod(image) > LARGE_IMAGE else 42
        thickness, thickest = _depth_limits(setup, shapes["intensities"][1:])
        slices = Depth.parted(thickness or 0, thickest, settings.slices).slices
        if slices > 1:  # their copies count L-BFGS's already
            images, solving = 22, solving + slices_bytes(slices * math.prod(image), real)
        least = PROGRAM_BYTES + max(loading, solving + images * 2 * real * math.prod(image))
        return MemoryPlan(least, budget - least)

    def under(self, answer: Answer, truth: np.ndarray) -> np.ndarray:
        return registered(answer.signals[0], answer.arrays["lit"], truth) * answer.arrays["lit"]

    def aligned(
        self, answer: Answer, truths: Mapping[str, np.ndarray], where: np.ndarray | float
    ) -> np.ndarray:
        return super().aligned(answer, truths, answer.arrays["lit"])

    def removed(self, answer: Answer) -> str:
        return "a complex factor, a tilt, a shift and a conjugate half turn, in the lit region"

    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        if recipe.optics.voltage:
            shape = math.prod(stem.raster_shape(specimen.shape, recipe)), stem.SIDE, stem.SIDE
            layers = 96 * stem.layers(recipe.optics) + 256
            return shape, 28 * math.prod(shape) + layers * math.prod(specimen.shape)
        shape = simulation.frames_shape(specimen.shape, recipe.frames)
        return shape, 20 * math.prod(shape) + 256 * math.prod(specimen.shape)

    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
        if recipe.optics.voltage:
            return Simulated(stem.simulate(specimen, recipe, seed), recipe.optics)
        if recipe.optics.scan_step:
            raise InputError("optics.scan_step is simulated only for electrons; see --frames")
        frame_shape = simulation.frames_shape(specimen.shape, recipe.frames)[1:]
        distance = near_distance(recipe.optics, frame_shape)
        thickness = _depth_limits(recipe.optics, frame_shape)[0] or 0.0
        arrays = simulation.simulate(specimen, recipe, seed, distance, thickness)
        return Simulated(with_camera_faults(arrays, recipe.faults, seed), recipe.optics)
