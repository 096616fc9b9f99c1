"""Fourier ptychography as a scan: the probe is the pupil, and the unknown is the spectrum."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.fourier_ptychography import account, charts
from phaselift_cli.instruments.fourier_ptychography.bright_field import BrightField
from phaselift_cli.instruments.fourier_ptychography.microscope import Microscope
from phaselift_cli.instruments.simulation import resized
from phaselift_cli.optics.detector import misfits, squared_modulus
from phaselift_cli.optics.parameters import Chart, ScaledChart
from phaselift_cli.optics.scan import Scan, ScanOptics
from phaselift_cli.optics.scan_compiled import fastest_scan
from phaselift_cli.optics.scan_scales import brightness, spread
from phaselift_cli.problems.base import Mu, Unknown
from phaselift_cli.problems.choices import Choices
from phaselift_cli.problems.findings import Finding
from phaselift_cli.problems.intensity import UNKNOWN, IntensityProblem
from phaselift_cli.problems.policy import Policy, Record, Round

# What `calibrate` calls the scan's parameters
NAMES = {"probe": "pupil", "positions": "angles", "gains": "gains", "background": "background"}
PATIENCE = (5, 0.99)
MOST_ANGLE_ROUNDS = 4
STRAYED = 5  # times the typical correction: a dark frame has then been fitted to its noise
SEEN = 0.1  # of the light that one lamp gives a pixel of the spectrum
DAMPING = 0.2  # of the same
DOUBT = 0.3  # of the noise's power: what the prior allows where no signal has shown yet


class SpectrumProblem(IntensityProblem):
    """Besides the scan's, `values` has what the present round began with: `is_rough`, whether the
    pupil moves pixel by pixel; the amplitudes' `misfit`; and the variance of their `noise`."""

    optics: ScanOptics
    policy = Policy(calibrates_first=True, regularises=False, has_field_modes=False)
    chart_is_anchored = True
    cure = "more lamps, closer together"
    suspects = "optics.pixel, optics.na, the order of the angles, data.values and data.exposure"

    def __init__(
        self,
        microscope: Microscope,
        frames: np.ndarray,
        angles: np.ndarray,
        valid: np.ndarray | None = None,
        *,
        real_type: type = np.float32,
        threads: int = 1,
    ) -> None:
        self.microscope, self.given = microscope, angles
        pupil, shape = microscope.ideal_pupil(), microscope.spectrum_shape
        self._unit = float(len(frames) * brightness(pupil).sum() / np.prod(shape)) ** 0.5
        probe = (pupil / self._unit).astype(np.result_type(real_type, np.complex64))
        scan = Scan(probe, microscope.positions(angles), shape, frames.shape[1:])
        optics = fastest_scan(scan, threads)
        super().__init__(optics, frames, valid, coverage=np.ones(shape), unit=self._unit)
        self.unknowns = (Unknown(shape, optics.complex_type, smooth=False),)
        self._lamp = float(np.prod(microscope.window)) / self._unit**2  # its coverage
        self._bright = BrightField(microscope, frames, valid)
        self._levels = np.maximum(self._bright.levels / self.data_scale, 1e-9)
        self.values = {
            "is_rough": np.array(False),
            "misfit": np.array(0.05),
            "noise": np.array(0.0),
        }
        self.refresh()

    @property
    def pupil(self) -> np.ndarray:
        return self.values["probe"]

    @property
    def angles(self) -> np.ndarray:
        return self.microscope.angles(self.values["positions"])

    # The image

    def refresh(self) -> None:
        coverage = spread(brightness(self.pupil), self.values["corners"], self.optics.image_shape)
        self.cover(coverage * (coverage > SEEN * self._lamp))

    def make_real(self) -> None:
        raise InputError("prior.real has no meaning for Fourier ptychography")

    def framed(self, signal: np.ndarray) -> np.ndarray:
        return self.microscope.image_of(signal)

    def unframed(self, image: np.ndarray) -> np.ndarray:
        if image.shape != (shape := self.microscope.image_shape):
            raise InputError(f"the start is {image.shape}, but the image {shape}")
        return self.microscope.spectrum_of(image) * self.covered

    @property
    def lit(self) -> np.ndarray:
        return np.ones(self.microscope.image_shape, bool)

    @property
    def holes(self) -> np.ndarray:
        return np.zeros_like(self.covered)

    def filled(self, signals: list[np.ndarray], mu: Mu) -> list[np.ndarray]:
        return [signals[0] * self.covered]

    def confined(self, signal: np.ndarray, refill: bool, mu: Mu | None) -> np.ndarray:
        return super().confined(signal, refill, None)

    def first_image(self) -> np.ndarray:
        image = resized(self._bright.amplitude, self.microscope.image_shape)
        return (self.unframed(image) / self.tensor_scale**0.5).astype(self.optics.complex_type)

    def modulated(self, image: np.ndarray, factor: np.ndarray) -> np.ndarray:
        return scipy.fft.ifft2(scipy.fft.fft2(image) * factor)

    def stiffness(self, anchor: np.ndarray | None) -> np.ndarray:
        """Noise over the spectrum's local power, which makes the fit a Wiener filter. Without it,
        the noise of the outermost frames grows into a ripple all over the image."""
        assert anchor is not None
        noise = float(self.values["noise"]) + 1e-20
        power = scipy.ndimage.gaussian_filter(squared_modulus(anchor), 2).astype(float)
        weights = noise / (power + DOUBT * noise / (self.coverage + self._lamp))
        return (weights * (self.values["noise"] > 0)).astype(self.optics.real_type)

    def image_chart(self, anchor: np.ndarray | None, damping: float) -> Chart:
        assert anchor is not None
        curvature = self.coverage + self.stiffness(anchor) + damping + DAMPING * self._lamp
        # What the model misses would otherwise end up in the slow phase.
        slowest = float(self.values["misfit"]) + 1e-3
        disc, corners = self.microscope.disc, self.values["corners"]
        return charts.SpectrumChart(anchor, curvature, disc, corners, slowest)

    # Calibration

    def chart(self, name: str, image: np.ndarray) -> Chart:
        anchor, corners = self.values[name], self.values["corners"]
        pixels = float(np.prod(self.optics.frame_shape))
        power = pixels * squared_modulus(image).astype(float)
        if name == "probe":
            is_free = self.microscope.support & self.values["is_rough"]
            return charts.PupilChart(anchor, power, corners, self.microscope.aberrations, is_free)
        if name == "positions":
            return charts.AnglesChart(anchor, power, corners, self.pupil)
        # A scan's gauge would mix the long steps of dark frames into those of bright ones.
        parameter = replace(self.optics.parameters[name], gauge=None)
        if name == "gains":
            return ScaledChart(parameter, anchor, anchor * (pixels * self._levels / 4) ** -0.5)
        return ScaledChart(parameter, anchor, float(np.sum(1 / self._levels)) ** -0.5)

    @property
    def calibratable(self) -> tuple[str, ...]:
        return tuple(NAMES.values())

    def choose(self, choices: Choices) -> None:
        super().choose(choices)
        if choices.modes not in ("auto", 1):
            raise InputError("modes: Fourier ptychography has one mode")

    def may_fit(self, name: str) -> bool:
        return super().may_fit(NAMES.get(name, name))

    def next_round(self, history: Sequence[Record]) -> Round | None:
        """The angles move by a few pixels a round, so theirs repeats while it helps."""
        rounds = [
            Round("image", steps=10, prepare=self._surveyed),
            Round("gains", ("gains",), 12, on_trial=True),
            Round("aberrations", ("probe",), 25, on_trial=True),
            Round("background", ("background",), 15, on_trial=True),
            Round("angles", ("positions",), 30, on_trial=True),
            Round("pupil", ("probe",), 20, on_trial=True, prepare=self._roughened),
        ]
        done = [record.name for record in history]
        is_moving = done[-1:] == ["angles"] and history[-1].kept
        if is_moving and done.count("angles") < MOST_ANGLE_ROUNDS:
            done = [name for name in done if name != "angles"]
        if (planned := next((each for each in rounds if each.name not in done), None)) is None:
            return None
        prepare = planned.prepare or self._tidied
        return replace(planned, patience=PATIENCE, prepare=prepare)

    def is_as_stated(self, name: str) -> bool:
        return np.allclose(self.values[name], self.optics.parameters[name].start, 0, 1e-9)

    def _surveyed(self, image: np.ndarray) -> np.ndarray:
        """What an earlier result has brought stays."""
        may_move = self.may_fit("angles") and self.is_as_stated("positions")
        angles, defocus = self._bright.survey(self.angles, may_move)
        self.optics.place(self.microscope.positions(angles), image.shape)
        if self.may_fit("pupil") and self.is_as_stated("probe"):
            pupil = self.microscope.ideal_pupil(defocus)
            self.values = {"probe": (pupil / self._unit).astype(image.dtype)}
        return image

    def _tidied(self, image: np.ndarray) -> np.ndarray:
        """Brings back lamps that have strayed, and renews the windows' whole corners. The bright
        frames get a gain of one on average."""
        corrections = account.corrections(self) * self.microscope.per_sine
        sizes, is_dark = np.hypot(*corrections.T), self._levels < self._levels.mean()
        corrections[~is_dark | (sizes <= max(STRAYED * np.median(sizes), 1))] = 0
        self.optics.place(self.values["positions"] + corrections, image.shape)
        self._measure_noise(image)
        gain = float(self.values["gains"][self._bright.frames].mean())
        self.values = {"gains": self.values["gains"] / gain}
        return image * gain**0.5

    def _measure_noise(self, image: np.ndarray) -> None:
        """The model's faults show in the bright frames, and are no reason to doubt the others."""
        arrays = self.optics.predicted(image), self.data, self.roles != 0
        frames = zip(*(each.reshape(self.optics.frames, -1) for each in arrays), strict=True)
        missed = np.array([misfits(p, g, used)[1] / max(used.sum(), 1) for p, g, used in frames])
        self.values = {"misfit": missed.mean() ** 0.5, "noise": np.array(np.quantile(missed, 0.25))}

    def _roughened(self, image: np.ndarray) -> np.ndarray:
        self.values = {"is_rough": np.array(True)}
        return self._tidied(image)

    def fitted_values(self, signal: np.ndarray) -> dict[str, np.ndarray]:
        background = self.values["background"] * self.data_scale
        return {**self.values, "background": background, UNKNOWN: signal}

    def adopt(self, fitted: Mapping[str, np.ndarray]) -> None:
        own = fitted.keys() & {"corners", "is_rough", "misfit", "noise"}
        self.values = {name: fitted[name] for name in own}
        super().adopt(fitted)

    def calibration(self, fitted: Sequence[str]) -> dict[str, Any]:
        return account.calibration(self, fitted)

    def results(self, signal: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        return account.arrays(self), {}

    def findings(self, image: np.ndarray) -> list[Finding]:
        return account.findings(self) + account.beyond_reach(image, self.covered)

    def mismatch(self) -> str | None:
        return account.misplaced(self.given[self._bright.frames], self.microscope.na)
