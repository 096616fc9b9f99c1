"""A field from its images at several distances: frame = |the field at +defocus|²."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft

from phaselift_cli.engines.masks import masks_engine
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Answer, Build, Instrument, Shape, Shapes
from phaselift_cli.instruments.lengths import format_length
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen, binned, photographed
from phaselift_cli.models.base import IMAGE, Block, Params, without
from phaselift_cli.models.detector import GAINS, gains_block
from phaselift_cli.models.masks import BLUR, BLUR_BLOCK, Masks
from phaselift_cli.models.preconditioners import LogPreconditioner, Preconditioner
from phaselift_cli.models.propagation import Waves
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.calibration import Calibration
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.steps import Steps, Stop

FINER = 3  # the simulator's grid
FRAMES = 5  # that it makes by default
# Added to the image's curvature: at every frequency, and for each squared step between pixels.
FAINTEST, STIFFNESS = 1e-5, 0.03


class Focus:
    """The set-up in pixels, and the padded grid that the field needs."""

    def __init__(self, setup: Setup, frames: Shape) -> None:
        self.pixel, index = setup["pixel"], setup.index or 1.0
        self.wavelength, self.sine = setup["wavelength"] / index / self.pixel, setup.sine()
        self.distances = np.array(setup.distances(frames[0])) / self.pixel
        sine = min(self.sine, self.wavelength / 2, 0.95)
        self.reach = float(np.abs(self.distances).max()) * sine / (1 - sine**2) ** 0.5
        # Light enters a frame from beyond its edges, so the field there is unknown too.
        sides = (side + min(2 * math.ceil(self.reach) + 8, max(side, 32)) for side in frames[1:])
        self.shape = tuple(16 * scipy.fft.next_fast_len(-(-side // 16), True) for side in sides)
        extras = np.subtract(self.shape, frames[1:]).tolist()
        self._widths = [(each // 2, each - each // 2) for each in extras]
        self.inside = tuple(slice(before, -after) for before, after in self._widths)

    def padded(self, image: np.ndarray, mode: Any = "constant") -> np.ndarray:
        return np.pad(image, [(0, 0)] * (image.ndim - 2) + self._widths, mode)


class ThroughFocusProblem(IntensityProblem):
    calibratable = (GAINS, BLUR, "shifts", "defocus")
    penalty = "bending"
    cure = "more distances, or larger ones"
    suspects = "optics.defocus with its sign, optics.pixel, and the dark level and the flat"

    def __init__(self, measurement: Measurement, build: Build) -> None:
        frames, valid = measurement.intensities, measurement.valid
        self._focus = focus = Focus(measurement.setup, frames.shape)
        if not np.ptp(focus.distances):
            raise InputError("optics.defocus needs two or more different distances")
        self._waves = waves = Waves.of(focus.shape, focus.wavelength)
        self._passed = waves.sines <= focus.sine
        self._nearest = int(np.argmin(np.abs(focus.distances)))
        used = np.ones(frames.shape, bool) if valid is None else valid
        support = None if build.support is None else focus.padded(build.support)
        super().__init__(
            masks_engine(self._model(build), build.threads).holding(
                focus.padded(frames), focus.padded(used)
            ),
            coverage=np.ones(focus.shape, build.real_type) * (1 if support is None else support),
            unit=len(frames) ** 0.5,
            support=support,
        )
        self.pixel_size, self.notes = focus.pixel, tuple(self._sampling_notes(measurement.setup))

    def _tilt(self) -> np.ndarray:
        """The phase's typical slope, in cycles for each row and column."""
        seen = self.image[self._focus.inside]
        steps = seen[1:] * seen[:-1].conj(), seen[:, 1:] * seen[:, :-1].conj()
        return np.array([np.median(np.angle(each[each != 0])) for each in steps]) / (2 * np.pi)

    def without_drift(self) -> Params:
        """A steady drift and a tilted field give the same frames. It is taken for a drift if the
        stage is unsteady anyway, or if the tilt would span more than a turn."""
        tilt, focus, image, p = self._tilt(), self._focus, self.image, self.params
        is_drift = np.abs(tilt * self.lit.shape).max() > 1 or np.abs(p["shifts"]).max() > 0.1
        if self.is_real or not is_drift:
            return p
        shifts = p["shifts"] + np.outer(focus.distances, focus.wavelength * tilt)
        ramp = np.exp(-2j * np.pi * np.tensordot(tilt, np.indices(image.shape), 1))
        return p | {"shifts": shifts, IMAGE: (image * ramp).astype(image.dtype)}

    def _model(self, build: Build) -> Masks:
        focus, waves, count = self._focus, self._waves, len(self._focus.distances)
        distances = focus.distances[:, None, None]
        # A wave that would go round the grid belongs to light from outside it.
        stays = (waves.tangents / np.reshape(focus.shape, (2, 1, 1))).max(axis=0) * abs(
            distances
        ) <= 0.5
        masks = np.exp(1j * waves.lag * distances) * (stays & self._passed)
        masks *= (count * math.prod(focus.shape)) ** -0.5
        # The frame nearest to focus anchors the image; a trend along z is the field's own.
        gauge = without(np.eye(count)[self._nearest], focus.distances)
        lag = waves.lag * self._passed
        self._depth = 1 / np.abs(lag).max()
        most = 0.5 * np.abs(focus.distances).max() / self._depth
        blocks = {
            GAINS: gains_block(count),
            BLUR: BLUR_BLOCK,
            "shifts": Block(np.zeros((count, 2)), 0.05, None, True, gauge),
            "defocus": Block(np.zeros((count, 1)), 0.1, (-most, most), True, gauge),
        }
        phases = {"shifts": -waves.ramps, "defocus": self._depth * lag[None]}
        return Masks(
            masks.astype(build.complex_type),
            focus.shape,
            blocks,
            phases=phases,
            in_fourier_plane=True,
        )

    def _sampling_notes(self, setup: Setup) -> list[str]:
        focus, notes = self._focus, []
        if setup.na and focus.sine > focus.wavelength / 2:
            finest = format_length(focus.pixel * focus.wavelength / 2 / focus.sine, 3)
            notes.append(
                f"the sampling is too coarse for optics.na {setup.na:g}, which needs an "
                f"optics.pixel of at most {finest}; finer detail is aliased"
            )
        if focus.reach > min(focus.shape) / 2:
            period = 2 * focus.reach / min(focus.shape) * max(2, focus.wavelength / focus.sine)
            notes.append(
                "the frames are too small for optics.defocus: the propagator's sampling is too "
                f"coarse, and in the farthest, periods below {period:.3g} pixels are left out"
            )
        return notes

    @property
    def real_unknowns(self) -> int:
        """The padding is seen too faintly to count, and the objective passes only a disc."""
        pixels = np.count_nonzero(self.covered[self._focus.inside]) * self._passed.mean()
        return math.ceil(pixels * self.mode_count * (1 if self.is_real else 2))

    @property
    def is_ample(self) -> bool:
        return False  # the slow phase is barely seen, however many frames there are

    def first_image(self) -> np.ndarray:
        return super().first_image() * self.covered

    def image_preconditioner(self, damping: float) -> Preconditioner:
        """A weak object's amplitude shows as cos χ, and its phase as −sin χ."""
        if self.is_real:
            return super().image_preconditioner(damping)
        curvature = np.zeros((2, 2, *self.image_shape))
        for distance in self._focus.distances:
            chi = self._waves.lag * distance
            response = np.stack([np.cos(chi), -np.sin(chi)])
            curvature += response[:, None] * response
        steps = sum(4 * np.sin(np.pi * each) ** 2 for each in self._waves[:2])
        floor = len(self._focus.distances) * (FAINTEST + STIFFNESS * steps + damping / 2 * steps**2)
        return LogPreconditioner(self.image, curvature + np.multiply.outer(np.eye(2), floor))

    def framed(self, signal: np.ndarray) -> np.ndarray:
        if not self._passed.all():
            signal = scipy.fft.ifft2(scipy.fft.fft2(signal) * self._passed)
        return signal[self._focus.inside].copy()

    def unframed(self, image: np.ndarray) -> np.ndarray:
        if image.shape != (shape := self.lit.shape):
            raise InputError(f"the start is {image.shape}, but the image {shape}")
        return self._focus.padded(image, "edge")

    @property
    def lit(self) -> np.ndarray:
        return self.covered[self._focus.inside]

    def calibration(self, fitted: Sequence[str]) -> dict[str, Any]:
        found, focus = super().calibration(fitted), self._focus
        if "defocus" in found:
            distances = focus.distances + self.params["defocus"][:, 0] * self._depth
            found["defocus"] = (distances * focus.pixel).tolist()
        if "blur" in found:
            found["blur"] **= 0.5
        return found


class FocusCalibration(Calibration[ThroughFocusProblem]):
    prior = 20.0

    def steps(self) -> Steps[None]:
        slow = Stop(8, 0.003)  # the slow phase adds little to the loss
        yield from self.fit("field", iterations=15)  # for the trials to beat
        yield from self.trial(GAINS, (GAINS,), 25)
        yield from self.fit("settled", iterations=40, stop=slow)  # or any trial would gain
        for name in (BLUR, "shifts", "defocus"):  # of the camera, and of the stage
            yield from self.trial(name, (name,), 25)
        self.change("drift", ("shifts",), ThroughFocusProblem.without_drift)
        yield from self.fit("slow phase", iterations=80, stop=slow)


class FocusPlan(IntensityPlan):
    calibration_class = FocusCalibration
    calibrates_first, regularises = True, False


class ThroughFocus(Instrument):
    plan = FocusPlan
    needs, takes = ("wavelength", "pixel", "defocus"), ("na", "index")
    example = Setup.model_validate(
        {"wavelength": "532 nm", "pixel": "0.5 um", "defocus_step": "15 um"}
    )
    faults = {  # noqa: RUF012
        "gains": "the scatter of the frames' brightness",
        "shifts": "the scatter of their places, in pixels",
        "defocus": "the scatter of their distances, as a share of the largest",
    }

    def grids(self, shapes: Shapes, setup: Setup) -> tuple[Shape, Shape]:
        count, *_ = frames = shapes["intensities"]
        padded = (count, *Focus(setup, frames).shape)
        return (3 * count, *padded[1:]), padded

    def problem(self, measurement: Measurement, build: Build) -> ThroughFocusProblem:
        return ThroughFocusProblem(measurement, build)

    def hidden(self, answer: Answer) -> str:
        """A tilted field moves its frames just as a drifting stage does."""
        return "tilt" if "shifts" in answer.fitted else self.ambiguity

    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        frames = (recipe.frame_count(FRAMES), *specimen.shape)
        grid = math.prod(Focus(recipe.optics, frames).shape) * FINER**2
        return frames, 120 * grid + 24 * math.prod(frames)

    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
        """On a finer grid, with square camera pixels. The specimen goes on beyond the frames."""
        rng, count = np.random.default_rng([*seed, 1]), recipe.frame_count(FRAMES)
        focus, faults = Focus(recipe.optics, (count, *specimen.shape)), recipe.faults
        fine = specimen.on(tuple(FINER * side for side in specimen.shape))
        extra = FINER * (np.subtract(focus.shape, specimen.shape) // 2 + 1)
        field = np.pad(fine, [(each, each) for each in extra], "edge")
        inside = tuple(slice(each, -each) for each in extra)
        waves = Waves.of(field.shape, FINER * focus.wavelength)
        spectrum = scipy.fft.fft2(field) * (waves.sines <= focus.sine)
        errors = rng.standard_normal((count, 4))
        errors[np.argmin(np.abs(focus.distances)), 1:] = 0
        gains = np.exp(faults.get("gains", 0) * errors[:, 0])
        shifts = FINER * faults.get("shifts", 0) * errors[:, 1:3]
        slips = faults.get("defocus", 0) * np.abs(focus.distances).max() * errors[:, 3]
        frames = []
        for gain, shift, distance in zip(gains, shifts, focus.distances + slips, strict=True):
            phase = waves.lag * FINER * distance + np.tensordot(shift, waves.ramps, 1)
            seen = scipy.fft.ifft2(spectrum * np.exp(1j * phase))[inside]
            frames.append(gain * binned(np.abs(seen) ** 2, FINER))
        counts, light = photographed(np.array(frames), recipe, rng)
        truth = binned(scipy.fft.ifft2(spectrum)[inside], FINER) * light**0.5
        return Simulated({"intensities": counts, "truth": truth}, recipe.optics)
