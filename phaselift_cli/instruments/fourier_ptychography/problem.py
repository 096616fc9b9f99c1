"""Fourier ptychography as a scan: the probe is the pupil, and the unknown is the spectrum."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.fft
import scipy.ndimage

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.core.pointwise import inner
from phaselift_cli.engines.frames import Frames
from phaselift_cli.engines.native_scan import scan_engine
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.fourier_ptychography import preconditioners, summary
from phaselift_cli.instruments.fourier_ptychography.bright_field import BrightField
from phaselift_cli.instruments.fourier_ptychography.microscope import WIDER, Microscope
from phaselift_cli.instruments.fourier_ptychography.vignetting import half_lit_frames
from phaselift_cli.instruments.simulation import resized
from phaselift_cli.models.base import IMAGE, Names, Params
from phaselift_cli.models.beam import BEAM
from phaselift_cli.models.coverage import brightness, overlaid
from phaselift_cli.models.preconditioners import Preconditioner
from phaselift_cli.models.scan import Scan, placed
from phaselift_cli.problems.base import Choices, Finding, Mu
from phaselift_cli.problems.intensity import UNKNOWN, IntensityProblem, Prior

# What `calibrate` calls the scan's parameters
NAMES = {"probe": "pupil", "positions": "angles", "gains": "gains", "background": "background"}
SEEN = 0.1  # of the light that one LED gives a pixel of the spectrum
DAMPING = 0.2  # of the same
DOUBT = 0.3  # of the noise's power: what the prior allows where no signal has shown yet


class SpectrumProblem(IntensityProblem):
    """Among the parameters are two figures of the fit, which weigh the prior: the amplitudes'
    `misfit`, and the variance of their `noise`. The pupil moves by Zernike terms, and pixel by
    pixel only where `pupil` is a free name too."""

    calibratable = (*NAMES.values(), "outliers")
    penalty = "l2"  # neighbours in a spectrum are unrelated
    has_pictures, unseen = True, ("factor", "tilt", "shift")
    cure = "more LEDs, closer together"
    kind = "Fourier ptychography"
    suspects = (
        "optics.na, optics.pixel, the order of the angles, data.exposure, and stray light that "
        "differs from LED to LED"
    )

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
        unit = float(len(frames) * brightness(pupil).sum() / np.prod(shape)) ** 0.5
        probe = (pupil / unit).astype(np.result_type(real_type, np.complex64))
        # The gains have no gauge: it would mix the long steps of dark frames into bright ones'.
        model = Scan(probe, microscope.positions(angles), shape, frames.shape[1:])
        super().__init__(scan_engine(model, threads).holding(frames, valid), unit=unit)
        self._one_led = float(np.prod(microscope.window)) / unit**2  # its coverage
        self.bright_field = BrightField(microscope, frames, valid)
        self.params = self.params | {"misfit": np.array(0.05), "noise": np.array(0.0)}

    @property
    def pupil(self) -> np.ndarray:
        return self.params["probe"]

    @property
    def angles(self) -> np.ndarray:
        return self.microscope.angles(self.params["positions"])

    @property
    def corrections(self) -> np.ndarray:
        return summary.corrections(self.given, self.angles)

    def is_as_stated(self, name: str) -> bool:
        return np.allclose(self.params[name], self.model.blocks[name].start, 0, 1e-9)

    def placed(self, positions: np.ndarray) -> Params:
        return self.params | placed(positions, self.image_shape, self.microscope.window)

    def ideal_pupil(self, defocus: float) -> np.ndarray:
        return (self.microscope.ideal_pupil(defocus) / self._unit).astype(self.model.complex_type)

    def dark_frames(self) -> np.ndarray:
        levels = self.frames.levels
        is_dark = np.hypot(*self.given.T) > WIDER**2 * self.microscope.na
        return np.flatnonzero(is_dark & (levels <= np.quantile(levels, 0.25)))

    def suspect_frames(self) -> np.ndarray:
        return self.bright_field.flooded

    def _half_lit(self, frames: Frames, fitted: np.ndarray | None = None) -> np.ndarray:
        angles = self.angles / self.microscope.na
        return half_lit_frames(frames, self.bright_field.levels, angles, fitted)

    def without_half_lit(self) -> Params:
        frames = np.union1d(self.left_out.frames, self._half_lit(self.frames))
        return self.corrected(self.left_out._replace(frames=frames))

    def stay_suspect(self, frames: Frames, fitted: np.ndarray, is_missed: np.ndarray) -> np.ndarray:
        numbers = np.arange(frames.count)
        is_flooded = is_missed & np.isin(numbers, self.bright_field.flooded)
        return is_flooded | np.isin(numbers, self._half_lit(frames, fitted))

    # The image

    @cached_property
    def coverage(self) -> np.ndarray:
        coverage = overlaid(brightness(self.pupil), self.params["corners"], self.image_shape)
        return coverage * (coverage > SEEN * self._one_led)

    def as_real(self) -> Self:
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
        image = resized(self.bright_field.amplitude, self.microscope.image_shape)
        return (self.unframed(image) / self.tensor_scale**0.5).astype(self.model.complex_type)

    def picture_of(self, image: np.ndarray) -> np.ndarray:
        return scipy.fft.fft2(scipy.fft.ifftshift(image, (-2, -1)), norm="ortho")

    def unknown_of(self, picture: np.ndarray) -> np.ndarray:
        return scipy.fft.fftshift(scipy.fft.ifft2(picture, norm="ortho"), (-2, -1)) * self.covered

    # The descent

    @cached_property
    def _wiener_weights(self) -> np.ndarray:
        """Noise over the spectrum's local power, which makes the fit a Wiener filter. Without it,
        the noise of the outermost frames grows into a ripple all over the image."""
        noise = float(self.params["noise"]) + 1e-20
        power = scipy.ndimage.gaussian_filter(squared_modulus(self.image), 2).astype(float)
        weights = noise / (power + DOUBT * noise / (self.coverage + self._one_led))
        return (weights * (self.params["noise"] > 0)).astype(self.model.real_type)

    def prior(self, name: str) -> Prior | None:
        def wiener(spectrum: np.ndarray) -> tuple[float, np.ndarray]:
            gradient = self._wiener_weights * spectrum
            return inner(gradient, spectrum), gradient

        return wiener if name == IMAGE else None

    def image_preconditioner(self, damping: float) -> Preconditioner:
        curvature = self.coverage + self._wiener_weights + damping + DAMPING * self._one_led
        # What the model misses would otherwise end up in the slow phase.
        slowest = float(self.params["misfit"]) + 1e-3
        disc, corners = self.microscope.disc, self.params["corners"]
        return preconditioners.SpectrumPreconditioner(self.image, curvature, disc, corners, slowest)

    def preconditioner(self, name: str, free: Names) -> Preconditioner:
        anchor, corners, microscope = self.params[name], self.params["corners"], self.microscope
        power = float(np.prod(microscope.frame_shape)) * squared_modulus(self.image).astype(float)
        if name == "probe":
            terms, is_free = microscope.aberrations, microscope.support & ("pupil" in free)
            return preconditioners.PupilPreconditioner(anchor, power, corners, terms, is_free)
        if name == "positions":
            return preconditioners.AnglesPreconditioner(anchor, power, corners, self.pupil)
        return super().preconditioner(name, free)

    def choose(self, choices: Choices) -> Self:
        if choices.modes not in ("auto", 1):
            raise InputError("modes: Fourier ptychography has one mode")
        return super().choose(choices)

    def may_fit(self, name: str) -> bool:
        return super().may_fit(NAMES.get(name, name))

    # For the result and the verdict

    def fitted_values(self, signal: np.ndarray) -> Params:
        fitted = {
            name: np.asarray(each * self._counts(name) if name == "background" else each)
            for name, each in self.params.items()
            if name not in (IMAGE, "shifts_probe", *BEAM) and each.size
        }
        return fitted | {UNKNOWN: signal}

    def calibration(self, fitted: Sequence[str]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if not self.is_as_stated("probe"):
            found["defocus"] = self.microscope.defocus_of(self.pupil[0])
        if not self.is_as_stated("positions"):
            found |= summary.placement(self.given, self.angles)
        if "gains" in fitted:
            found["gains"] = self.params["gains"].tolist()
        if level := self.background_level:
            found["background"] = level
        return found

    def results(self, signal: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        level = np.median(np.abs(self.pupil[:, self.microscope.disc]))
        found = {"probe": self.microscope.upright(self.pupil / level), "angles": self.angles}
        return found | {"angle_corrections": self.corrections}, {}

    def findings(self) -> list[Finding]:
        found = summary.findings(self.microscope, self.pupil, self.given, self.angles)
        return found + summary.beyond_reach(self.image, self.covered)

    def mismatch(self) -> str | None:
        return summary.misplaced(self.given[self.bright_field.frames], self.microscope.na)
