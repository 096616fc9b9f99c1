"""A through-focus stack as a problem of intensities."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.fft

from phaselift_cli.core.arrays import phasor
from phaselift_cli.core.unwrap import unwrapped
from phaselift_cli.engines.masks import masks_engine
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Build
from phaselift_cli.instruments.lengths import format_length
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.through_focus import gauge
from phaselift_cli.instruments.through_focus.condenser import coherent_kernels
from phaselift_cli.instruments.through_focus.focus import Focus
from phaselift_cli.instruments.through_focus.phase_prior import gentle, one_sided, typical_slope
from phaselift_cli.models.base import IMAGE, Block, Params, without
from phaselift_cli.models.detector import BACKGROUND, GAINS, background_block, gains_block
from phaselift_cli.models.masks import BLUR, BLUR_BLOCK, Masks
from phaselift_cli.models.preconditioners import LogPreconditioner, Preconditioner
from phaselift_cli.models.propagation import Waves
from phaselift_cli.problems.base import Finding
from phaselift_cli.problems.intensity import IntensityProblem, Prior, summed

# Added to the image's curvature: at every frequency, and for each squared step between pixels.
FAINTEST, STIFFNESS = 1e-5, 0.03
MOST_OFFSET = 0.7  # of the mean intensity
CURVATURE, PHASE_WEIGHT, SLOPE_WEIGHT = "curvature", "phase_weight", "slope_weight"
STEEPER = 25.0  # the slow phase may be, than the specimen's detail
SMOOTHEST = np.pi * 2**0.5  # white slopes of this size give the slowest wave one radian


def weak_curvature(transfers: np.ndarray) -> np.ndarray:
    """(2, 2, frequencies). A weak object's amplitude shows as cos χ, and its phase as −sin χ."""
    responses = np.stack([transfers.real, -transfers.imag])
    return np.einsum("if...,jf...->ij...", responses, responses)


class ThroughFocusProblem(IntensityProblem):
    """The unknown is the specimen times the light's wavefront, whose `curvature` is among the
    parameters, in radians over pixels². So are the weights of the priors on the phase."""

    calibratable: tuple[str, ...] = (
        GAINS,
        BACKGROUND,
        BLUR,
        "shifts",
        "defocus",
        "magnification",
        "outliers",
    )
    penalty, takes_phase_sign, has_pictures = "bending", True, True
    cure = "more distances, or larger ones"
    kind = "through focus"
    suspects = (
        "optics.defocus with its order and sign, optics.condenser_na, tilted light, the dark and "
        "the flat, and that the frames are linear in the light, and no logarithm"
    )

    def __init__(self, measurement: Measurement, build: Build) -> None:
        frames, valid = measurement.intensities, measurement.valid
        self._focus = focus = Focus(measurement.setup, frames.shape)
        focus.check()
        self._waves = waves = Waves.of(focus.shape, focus.wavelength)
        self._passed = waves.sines <= focus.sine + focus.source_sine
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
        self.params = self.params | dict.fromkeys(
            (CURVATURE, PHASE_WEIGHT, SLOPE_WEIGHT), np.zeros(())
        )

    @property
    def unseen(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("factor", "tilt") if self.params["shifts"].any() else ("factor",)

    @property
    def _phase(self) -> np.ndarray:
        return unwrapped(self.framed(self.image))

    def _wavefront(self, image: np.ndarray, sign: int) -> np.ndarray:
        if not (curvature := float(self.params[CURVATURE])):
            return image
        phase = sign * curvature * gauge.terms(image.shape)[2]
        return image * phasor(phase.astype(image.real.dtype))

    def without_drift(self) -> Params:
        """A steady drift and a tilted field give the same frames. It is taken for a drift if the
        stage is unsteady anyway, or if the tilt stands out from the specimen."""
        focus, image, p = self._focus, self.image, self.params
        if self.is_real:
            return p
        sizes, stands_out = gauge.tilt_and_curvature(self._phase)
        if not (stands_out[0] or np.abs(p["shifts"]).max() > 0.1):
            return p
        shifts = p["shifts"] + np.outer(focus.distances, focus.wavelength * sizes[:2] / (2 * np.pi))
        ramp = np.exp(-1j * np.tensordot(sizes[:2], gauge.terms(image.shape)[:2], 1))
        return p | {"shifts": shifts, IMAGE: (image * ramp).astype(image.dtype)}

    def with_offset(self, more: float) -> Params:
        """With a larger background, and the contrast that a weak specimen would then need. Only a
        strong one's frames tell the two apart, so a descent would crawl between them."""
        before = float(self.params[BACKGROUND][0])
        after = float(np.clip(before + more, 0, MOST_OFFSET))
        logs = np.log(np.abs(self.image) + 1e-30) + 1j * unwrapped(self.image)
        mean, factor = logs[self._focus.inside].real.mean(), (1 - before) / (1 - after)
        image = np.exp(mean + (logs - mean) * factor) / factor**0.5
        image = (image.real if self.is_real else image).astype(self.image.dtype)
        return self.params | {BACKGROUND: np.array([after]), IMAGE: image}

    def without_curvature(self) -> Params:
        """A curved wavefront and a magnification that changes along z give the same frames."""
        if self.is_real:
            return self.params
        sizes, stands_out = gauge.tilt_and_curvature(self._phase)
        moved = {CURVATURE: np.array(self.params[CURVATURE] + sizes[2])}
        return self.params | moved if stands_out[1] else self.params

    def with_slope_prior(self, misfit: float) -> Params:
        """A smooth specimen has no detail, but its slowest wave may be as large as its phase."""
        slope = max(STEEPER * typical_slope(phase := self._phase), SMOOTHEST * phase.std(), 1e-6)
        return self.params | {
            SLOPE_WEIGHT: np.array(min((misfit / 2 / slope) ** 2, 1) * (not self.is_real))
        }

    def with_first_gains(self) -> Params:
        """From the first image again, as a curved phase has made up for some of them."""
        levels = self.frames.levels
        gains = np.where(levels > 0, levels / levels[levels > 0].mean(), 1).clip(0.02, 50)
        return (
            self.params | {GAINS: gains} | ({} if self.has_start else {IMAGE: self.first_image()})
        )

    def prior(self, name: str) -> Prior | None:
        level, priors = self.total_light / self.covered_count, []
        if name == IMAGE and (weight := level * float(self.params[SLOPE_WEIGHT])):
            priors.append(gentle(weight))
        if name == IMAGE and (weight := level * float(self.params[PHASE_WEIGHT])):
            phase, sign = unwrapped(self._wavefront(self.image, -1)), self.choices.phase_sign
            priors.append(one_sided(self.image, phase, self._focus.inside, sign, weight))
        return summed(priors)

    def _model(self, build: Build) -> Masks:
        focus, waves, count = self._focus, self._waves, len(self._focus.distances)
        distances = focus.distances[:, None, None]
        # A wave that would go round the grid belongs to light from outside it.
        stays = (waves.tangents / np.reshape(focus.shape, (2, 1, 1))).max(axis=0) * abs(
            distances
        ) <= 0.5
        if focus.source_sine:
            kernels = np.array([coherent_kernels(focus, each) for each in focus.distances])
        else:
            kernels = np.exp(1j * waves.lag * distances)[:, None]
        self._curvature = weak_curvature(kernels[:, 0])
        masks = kernels * (stays & self._passed)[:, None]
        masks *= (count * math.prod(focus.shape)) ** -0.5
        # The frame nearest to focus anchors the image; a trend in the distances is the field's.
        anchored = without(nearest := np.eye(count)[self._nearest], focus.distances)
        lag = waves.lag * self._passed
        self._depth = 1 / np.abs(lag).max()
        most = 0.5 * np.abs(focus.distances).max() / self._depth
        blocks = {
            GAINS: gains_block(count),
            BLUR: BLUR_BLOCK,
            BACKGROUND: replace(background_block(1), bounds=(0, MOST_OFFSET)),
            "shifts": Block(np.zeros((count, 2)), 0.05, None, True, without(nearest)),
            "defocus": Block(
                np.zeros((count, 1)), 0.1, (-most, most), True, anchored if count > 1 else None
            ),
        }
        phases = {"shifts": -waves.ramps, "defocus": self._depth * lag[None]}
        return Masks(
            masks.reshape(-1, *focus.shape).astype(build.complex_type),
            focus.shape,
            blocks,
            phases=phases,
            in_fourier_plane=True,
            background_shapes=np.ones((1, *focus.shape), build.real_type),
            kernels=masks.shape[1],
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

    def may_fit(self, name: str) -> bool:
        """Under a condenser, a change of distance is no factor on the kernels."""
        return super().may_fit(name) and not (name == "defocus" and self._focus.source_sine)

    def first_image(self) -> np.ndarray:
        return super().first_image() * self.covered

    @property
    def _squared_steps(self) -> np.ndarray:
        """Of each plane wave, from pixel to pixel."""
        return 4 * (
            np.sin(np.pi * self._waves.rows) ** 2 + np.sin(np.pi * self._waves.columns) ** 2
        )

    def image_preconditioner(self, damping: float) -> Preconditioner:
        if self.is_real:
            return super().image_preconditioner(damping)
        steps = self._squared_steps
        floor = (
            FAINTEST
            + self.params[PHASE_WEIGHT]
            + (STIFFNESS + self.params[SLOPE_WEIGHT]) * steps
            + damping / 2 * steps**2
        )
        floor *= len(self._focus.distances)
        return LogPreconditioner(self.image, self._curvature + np.multiply.outer(np.eye(2), floor))

    def framed(self, signal: np.ndarray) -> np.ndarray:
        if not self._passed.all():
            signal = scipy.fft.ifft2(scipy.fft.fft2(signal) * self._passed)
        return self._wavefront(signal, -1)[self._focus.inside].copy()

    def unframed(self, image: np.ndarray) -> np.ndarray:
        if image.shape != (shape := self.lit.shape):
            raise InputError(f"the start is {image.shape}, but the image {shape}")
        return self._wavefront(self._focus.padded(image, "edge"), 1)

    @property
    def lit(self) -> np.ndarray:
        return self.covered[self._focus.inside]

    def fitted_values(self, signal: np.ndarray) -> Params:
        curvature = self.params[CURVATURE]
        return super().fitted_values(signal) | ({CURVATURE: curvature} if curvature else {})

    def findings(self) -> list[Finding]:
        distances, shifts = self._focus.distances, self.params["shifts"]
        drift = np.hypot(*np.polyfit(distances, shifts, 1)[0]) * np.ptp(distances)
        return gauge.remarks(drift, float(np.ptp(self._magnifications)))

    @property
    def _magnifications(self) -> np.ndarray:
        return 1 + self.params[CURVATURE] * self._focus.wavelength / np.pi * self._focus.distances

    def calibration(self, fitted: Sequence[str]) -> dict[str, Any]:
        found, focus = super().calibration(fitted), self._focus
        if "defocus" in found:
            distances = focus.distances + self.params["defocus"][:, 0] * self._depth
            found["defocus"] = (distances * focus.pixel).tolist()
        if self.params[CURVATURE]:
            found["magnification"] = self._magnifications.tolist()
        if BACKGROUND in found:
            found[BACKGROUND] = self.background_level
        if "blur" in found:
            found["blur"] **= 0.5
        return found
