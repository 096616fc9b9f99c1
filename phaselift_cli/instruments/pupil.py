"""A pupil from a bead's stack: frame = |ifft2(pupil · exp(i kz defocus))|², centred."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.fft
import scipy.ndimage

from phaselift_cli.engines.masks import masks_engine
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Build, Instrument, Shape, Shapes
from phaselift_cli.instruments.camera_faults import CAMERA_FAULTS, with_camera_faults
from phaselift_cli.instruments.coded.problem import unit_masks
from phaselift_cli.instruments.lengths import format_length
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen, binned, photographed
from phaselift_cli.models import zernike
from phaselift_cli.models.base import IMAGE, Block, Params
from phaselift_cli.models.detector import BACKGROUND, GAINS, background_block, gains_block
from phaselift_cli.models.masks import BLUR, BLUR_BLOCK, Masks
from phaselift_cli.models.propagation import Waves
from phaselift_cli.problems.base import Choices
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.calibration import Calibration
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.steps import Steps, Stop

FINER = 3  # the simulator's grid
FRAMES = 11  # that it makes by default
LEAST_RADIUS, COARSEST = 2.5, 8


class Aperture:
    """The set-up in camera pixels. The pupil is sampled at the frames' own frequencies."""

    def __init__(self, setup: Setup, frames: Shape) -> None:
        self.pixel, self.sine, self.frame_shape = setup["pixel"], setup.sine(), frames[1:]
        self.wavelength = setup["wavelength"] / (setup.index or 1.0) / self.pixel
        self.distances = np.array(setup.distances(frames[0])) / self.pixel
        self.cutoff = self.sine / self.wavelength  # in cycles per pixel
        self.radii = self.cutoff * np.array(frames[1:])
        self.finer = math.ceil(4 * self.cutoff - 0.05)  # samples that the intensity needs
        if self.radii.min() < LEAST_RADIUS or self.finer > COARSEST:
            raise InputError(
                f"optics.pixel, optics.na and the wavelength give a spot {0.5 / self.cutoff:.3g} "
                f"pixels wide, in frames of {min(frames[1:])}; check their units"
            )
        self.halves = np.ceil(self.radii + 0.5).astype(int)
        self.box = tuple((2 * self.halves + 1).tolist())
        self.finer = max(
            self.finer, *(-(-b // n) for b, n in zip(self.box, frames[1:], strict=True))
        )
        self.pattern_shape = tuple(self.finer * side for side in frames[1:])
        self.image_shape = tuple(map(max, self.box, frames[1:]))
        rows, columns = (
            np.arange(-h, h + 1) / n for h, n in zip(self.halves, frames[1:], strict=True)
        )
        self.waves = Waves(rows[:, None], columns[None], self.wavelength)
        starts = [
            side // 2 - half for side, half in zip(self.image_shape, self.halves, strict=True)
        ]
        self.inside = tuple(slice(at, at + n) for at, n in zip(starts, self.box, strict=True))

    @property
    def disc(self) -> tuple[np.ndarray, np.ndarray]:
        """y and x of the box, in units of the pupil's radius."""
        return self.waves.rows / self.cutoff, self.waves.columns / self.cutoff


class PupilProblem(IntensityProblem):
    """The unknown is the box round the aperture, mirrored, as the transform is a forward one."""

    calibratable = (BACKGROUND, BLUR, GAINS, "centre", "outliers")
    penalty, unseen, is_specimen = "sobolev", ("factor", "tilt"), False
    cure = "more planes, on both sides of focus"
    kind = "pupil"
    suspects = (
        "the planes' defocus and order, optics.index, optics.na, optics.pixel, and that the frames "
        "hold one bead"
    )

    def __init__(self, measurement: Measurement, build: Build) -> None:
        frames, valid = measurement.intensities, measurement.valid
        self._aperture = aperture = Aperture(measurement.setup, frames.shape)
        if not np.ptp(aperture.distances):
            raise InputError("optics.defocus needs two or more different distances")
        waves, count = aperture.waves, len(frames)
        self._floor, self._centre, self._focus = _bead(frames, valid, aperture.distances)
        # A sample that the rim cuts lets some light through.
        is_open = np.hypot(*aperture.disc) <= 1 + 0.5 / aperture.radii.min()
        support = None if build.support is None else build.support[aperture.inside][::-1, ::-1]
        masks = np.exp(1j * waves.lag * aperture.distances[:, None, None]) * is_open
        masks *= np.exp(-1j * np.tensordot(self._centre, waves.ramps, 1))
        masks = masks if support is None else masks * support
        masks, coverage, unit = unit_masks(masks, build.real_type, frames[0].size)
        blocks = {GAINS: gains_block(count), BLUR: BLUR_BLOCK, BACKGROUND: background_block(1)}
        model = Masks(
            masks,
            aperture.frame_shape,
            blocks | {"centre": Block(np.zeros((1, 2)), 0.05)},
            phases={"centre": -waves.ramps},
            finer=aperture.finer,
            background_shapes=np.ones((1, *aperture.frame_shape), build.real_type),
        )
        engine = masks_engine(model, build.threads).holding(frames, valid)
        super().__init__(engine, coverage=coverage, unit=unit / frames[0].size, support=support)
        self.notes = tuple(_sampling_notes(aperture))

    def choose(self, choices: Choices) -> Self:
        if choices.modes not in ("auto", 1):
            raise InputError("modes: a pupil has no modes; a bead's size is fitted as a blur")
        return super().choose(choices)

    def dark_frames(self) -> np.ndarray:
        return np.arange(self.frames.count)

    def with_floor(self) -> Params:
        """The level around the bead is taken for background, unless that has been fitted."""
        if BACKGROUND in self.moved():
            return self.params
        level = np.clip((self._floor - self.background_level) / self.data_scale, 0, 0.99)
        dimmed = self.image * float(1 - level) ** 0.5
        return self.params | {BACKGROUND: np.array([level]), IMAGE: dimmed}

    def centred(self) -> Params:
        """A tilt only moves the spot, so it becomes part of the centre."""
        aperture, image = self._aperture, self.image
        if self.is_real:
            return self.params
        _, across, down, *_ = zernike.coefficients(image[::-1, ::-1], *aperture.disc)
        move = -np.array([down, across]) / (np.pi * aperture.cutoff)
        ramp = np.exp(1j * np.tensordot(move, aperture.waves.ramps, 1)).astype(image.dtype)
        return self.params | {"centre": self.params["centre"] + move, IMAGE: image * ramp}

    def first_image(self) -> np.ndarray:
        """A flat pupil, focused on the sharpest frame."""
        image = super().first_image() * self.covered
        focused = image * np.exp(-1j * self._aperture.waves.lag * self._focus)
        return image if self.is_real else focused.astype(image.dtype)

    def framed(self, signal: np.ndarray) -> np.ndarray:
        image = np.zeros(self._aperture.image_shape, signal.dtype)
        image[self._aperture.inside] = (signal * self.covered)[::-1, ::-1]
        return image

    def unframed(self, image: np.ndarray) -> np.ndarray:
        if image.shape != (shape := self._aperture.image_shape):
            raise InputError(f"the start is {image.shape}, but the pupil {shape}")
        return image[self._aperture.inside][::-1, ::-1].copy()

    @property
    def lit(self) -> np.ndarray:
        return self.framed(np.ones(self._aperture.box)) != 0

    @property
    def holes(self) -> np.ndarray:
        return np.zeros_like(self.covered)

    def grid_errors(self) -> np.ndarray:
        """A sample that the rim cuts holds a mean of the pupil and of the dark outside."""
        aperture = self._aperture
        inward = (1 - np.hypot(*aperture.disc)) * aperture.radii.min()
        near = scipy.ndimage.maximum_filter(np.abs(self.image), 3)
        return self.framed(near * np.clip(1 - inward, 0, 1) / 3)

    def results(self, signal: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        pupil = (signal * self.covered)[::-1, ::-1]
        found = zernike.coefficients(pupil, *self._aperture.disc) if pupil.any() else np.zeros(1)
        return {}, {"zernike": {str(at): float(each) for at, each in enumerate(found[1:], 2)}}

    def calibration(self, fitted: Sequence[str]) -> dict[str, Any]:
        found = super().calibration(fitted)
        found["centre"] = (self._centre + self.params["centre"][0]).tolist()
        if level := self.background_level:
            found["background"] = level
        if "blur" in found:
            found["blur"] **= 0.5
        return found


class PupilCalibration(Calibration[PupilProblem]):
    prior = 0.4
    stop = Stop(6, 0.001)  # a few hundred unknowns have little say in the noise of a whole stack

    def steps(self) -> Steps[None]:
        self.change("first background", (BACKGROUND,), PupilProblem.with_floor)
        yield from self.fit("pupil", iterations=40)
        yield from self.outliers(refits=False)
        self.use_likelihood()  # most pixels hold only read noise
        yield from self.fit("settled", iterations=40)  # for the trials to beat
        yield from self.trial("blur", (BLUR,), 40)  # a bead is no point
        yield from self.trial("gains", (GAINS,), 30)  # and it bleaches
        yield from self.outliers(refits=False)
        self.change("centre", ("centre",), PupilProblem.centred)


class PupilPlan(IntensityPlan):
    calibration_class = PupilCalibration
    calibrates_first, regularises, has_field_modes = True, False, False


def _bead(
    frames: np.ndarray, valid: np.ndarray | None, distances: np.ndarray
) -> tuple[float, np.ndarray, float]:
    """The level of the background, the spot's row and column, and the defocus at its sharpest."""
    smooth = scipy.ndimage.median_filter(frames, (1, 3, 3), mode="wrap")  # drops hot pixels
    sharpest = int(np.argmax(smooth.max(axis=(1, 2))))
    frame = frames[sharpest]
    floor = float(np.median(frame if valid is None else frame[valid[sharpest]]))
    spot = np.maximum(smooth[sharpest] - floor - 0.3 * (smooth[sharpest].max() - floor), 0)
    if not spot.any():
        raise InputError("the frames show no bead: none has a spot above its background")
    return max(floor, 0), np.array(scipy.ndimage.center_of_mass(spot)), float(distances[sharpest])


def _sampling_notes(aperture: Aperture) -> list[str]:
    notes = []
    if aperture.cutoff > 0.5:
        finest = format_length(aperture.pixel / 4 / aperture.cutoff, 3)
        notes.append(
            f"the sampling is too coarse for optics.na: the spots need an optics.pixel of {finest}"
        )
    reach = np.ptp(aperture.distances) / 2 * math.tan(math.asin(min(aperture.sine, 0.9)))
    if reach > min(aperture.frame_shape) / 2:
        notes.append(
            f"the farthest spots are {2 * reach:.0f} pixels wide and overflow the frames, so the "
            "propagator's sampling is too coarse; crop less, or leave those planes out"
        )
    return notes


class Pupil(Instrument):
    needs, takes = ("wavelength", "pixel", "na", "defocus"), ("index",)
    example = Setup.model_validate(
        {"wavelength": "520 nm", "pixel": "130 nm", "na": 0.7, "defocus_step": "400 nm"}
    )
    faults = {  # noqa: RUF012
        "offset": "of the bead from the middle, in pixels along each axis",
        "background": "as a share of the mean intensity",
        "blur": "the standard deviation of a Gaussian, in pixels",
        "gains": "the scatter of the frames' brightness",
        **{f"z{index}": "a Zernike term in radians rms" for index in range(4, 23)},
        **CAMERA_FAULTS,
    }
    ambiguity, plan = "tilt", PupilPlan

    def image_shape(self, shapes: Shapes, setup: Setup) -> Shape:
        return Aperture(setup, shapes["intensities"]).image_shape

    def grids(self, shapes: Shapes, setup: Setup) -> tuple[Shape, Shape]:
        aperture, count = Aperture(setup, shapes["intensities"]), shapes["intensities"][0]
        return (3 * count, *aperture.box), (2 * count, *aperture.pattern_shape)

    def problem(self, measurement: Measurement, build: Build) -> PupilProblem:
        return PupilProblem(measurement, build)

    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        frames = (recipe.frame_count(FRAMES), *specimen.shape)
        finer = 2 * FINER * Aperture(recipe.optics, frames).finer
        return frames, 100 * finer**2 * math.prod(specimen.shape) + 24 * math.prod(frames)

    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
        """The specimen is laid over the aperture. The grid is finer and twice as wide."""
        rng, faults = np.random.default_rng([*seed, 1]), recipe.faults
        aperture = Aperture(recipe.optics, (recipe.frame_count(FRAMES), *specimen.shape))
        finer = FINER * aperture.finer

        def pupil_at(waves: Waves, scale: int) -> np.ndarray:
            y, x = np.broadcast_arrays(scale * waves.rows, scale * waves.columns)
            y, x, side = y / aperture.cutoff, x / aperture.cutoff, 2 * max(aperture.box)
            places = (np.array([y, x]) + 1) / 2 * (side - 1)
            pupil = scipy.ndimage.map_coordinates(
                specimen.on((side, side)), places, order=1, mode="nearest"
            )
            terms = ((int(name[1:]), size) for name, size in faults.items() if name[0] == "z")
            phase = sum(size * zernike.zernike(index, y, x) for index, size in terms)
            return pupil * np.exp(1j * phase) * (x**2 + y**2 <= 1)

        waves = Waves.of(
            tuple(2 * finer * side for side in specimen.shape), finer * aperture.wavelength
        )
        # The middle of a camera pixel lies between the fine ones.
        centre = finer * (np.array(specimen.shape) // 2 + faults.get("offset", 0)) + (finer - 1) / 2
        spectrum = pupil_at(waves, finer) * np.exp(1j * np.tensordot(centre, waves.ramps, 1))
        frames = []
        for distance in aperture.distances:
            spot = (
                np.abs(scipy.fft.ifft2(spectrum * np.exp(1j * waves.lag * finer * distance))) ** 2
            )
            spot = scipy.ndimage.gaussian_filter(
                spot, finer * abs(faults.get("blur", 0)), mode="wrap"
            )
            gain = np.exp(faults.get("gains", 0) * rng.standard_normal())
            frames.append(gain * binned(spot[: len(spot) // 2, : spot.shape[1] // 2], finer))
        stack = np.array(frames) * finer**4
        counts, light = photographed(
            stack + abs(faults.get("background", 0)) * stack.mean(), recipe, rng
        )
        truth = np.zeros(aperture.image_shape, complex)
        # A sample holds the mean over its area, so one that the rim cuts is dimmer.
        rows, columns, wavelength = aperture.waves
        offsets = (np.arange(2 * FINER) + 0.5) / (2 * FINER) - 0.5
        parts = (
            pupil_at(Waves(rows + down, columns + across, wavelength), 1)
            for down in offsets / specimen.shape[0]
            for across in offsets / specimen.shape[1]
        )
        truth[aperture.inside] = sum(parts) / len(offsets) ** 2 * light**0.5
        arrays = {"intensities": counts, "truth": truth}
        return Simulated(with_camera_faults(arrays, faults, seed), recipe.optics)
