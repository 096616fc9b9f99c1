"""One hologram as a problem of intensities."""

from functools import cached_property
from typing import Self

import numpy as np
import scipy.ndimage

from phaselift_cli.core.arrays import phasor
from phaselift_cli.core.unwrap import unwrapped
from phaselift_cli.instruments.base import Build
from phaselift_cli.instruments.hologram import priors
from phaselift_cli.instruments.hologram.autofocus import sharpest
from phaselift_cli.instruments.hologram.background import background_of, beam, even
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.through_focus.problem import ThroughFocusProblem, weak_curvature
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.models.preconditioners import LogPreconditioner, Preconditioner
from phaselift_cli.problems.base import Finding, WarmStart
from phaselift_cli.problems.intensity import Prior
from phaselift_cli.trust.contrast import contrast_of
from phaselift_cli.trust.doubts import limits_of
from phaselift_cli.trust.judgement import graded

# Among the parameters: the priors' weight, metric and sense of the phase; the background's
# amplitude; and the image's phase when they were chosen, unwrapped
WEIGHT, METRIC, SIGN, LEVEL, PHASE = "prior_weight", "metric", "phase_sign", "level", "phase"
IS_UNEVEN = "uneven_light"  # it is there if the background is a beam
IS_THICK = "thick"  # and this, if the specimen is taken for a wide, transparent one
WIDE, CLEAR = 0.3, 0.08  # its least slowness, and its most absorption over its phase
STRETCH = 20.0  # of the metric, for a specimen of one material
SLOW = 1.5  # times the squared slowness: the share of one material's slow phase that is open
NOTABLE = 0.1  # of the contrast
CROWDED = 0.27  # of the field; a texture stands out from its mean in about a third
FAR = 0.2  # a change of the distance that the autofocus does not vouch for
DARKEST = 1e-3  # an amplitude that still has a phase
DARK, DARK_STEPS = 0.5, 5  # of the background's amplitude; and the steps that such pixels take


class HologramProblem(ThroughFocusProblem):
    """The field's background has the phase 0."""

    calibratable, unseen = ("defocus", "outliers"), ("factor",)
    has_many_frames = has_slow_factor = False
    cure = "a second distance"
    kind = "hologram"
    suspects = (
        "optics.defocus and optics.pixel, the dark and the flat, and that the specimen leaves "
        "much of the field clear"
    )

    def __init__(self, measurement: Measurement, build: Build) -> None:
        super().__init__(measurement, build._replace(support=None))
        given = build.support
        self._clear = None if given is None else ~self._focus.padded(given, "edge")

    @cached_property
    def _measured(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The amplitudes over the beam that fits them, that beam, and their contrast."""
        (data,), (roles,) = self.frames.read()
        amplitudes, used = np.sqrt(data.clip(0))[self._focus.inside], roles[self._focus.inside] > 0
        level = beam(amplitudes, used * amplitudes)
        relative = np.where(used, amplitudes / level, 1)
        return relative, level, max(float(relative[used].std()), 1e-4)

    @property
    def _distance(self) -> float:
        return float(self._focus.distances[0] + self.params["defocus"][0, 0] * self._depth)

    def first_image(self) -> np.ndarray:
        return np.full(self.image_shape, self._measured[1].mean(), self._image_type)

    @property
    def unevenness(self) -> float:
        """Of the light, over the contrast. A dense specimen may seem so too."""
        _, level, contrast = self._measured
        return float(level.std() / level.mean()) / contrast

    def under_beam(self) -> Params:
        level = self._focus.padded(self._measured[1], "edge").astype(self._image_type)
        return (
            self.params | {IS_UNEVEN: np.array(True)} | ({} if self.has_start else {IMAGE: level})
        )

    @property
    def objective(self) -> float:
        prior = self.prior(IMAGE)
        return self.evaluation.loss + (prior(self.image)[0] if prior else 0)

    def follow(self, last: WarmStart) -> Self:
        """With its distance alone. What has moved since would linger where no frame sees it."""
        return self.adopt({name: last.fitted[name] for name in last.fitted.keys() & {"defocus"}})

    def focused(self) -> Params | None:
        focus, relative = self._focus, self._measured[0] ** 2
        contrast = focus.padded((relative - relative.mean()).astype(np.float32))
        factor = sharpest(contrast, self._waves.lag * focus.distances[0], focus.inside)
        moved = (factor - 1) * focus.distances[:, None] / self._depth
        return self.params | {"defocus": moved} if moved.any() else None

    # The priors

    def _specimen(self, image: np.ndarray) -> np.ndarray:
        """As the priors take it."""
        p = self.params
        return np.abs(image) / p[LEVEL] - 1 + 1j * (p[PHASE] + np.angle(image * self._turned_back))

    @cached_property
    def _turned_back(self) -> np.ndarray:
        return phasor(-self.params[PHASE])

    def with_priors(self, weight: float, stretch: float, is_forced: bool = False) -> Params:
        """Chosen anew from the image. `stretch` limits how far they favour one proportion of
        absorption and phase; once it `is_forced`, they go that far from then on."""
        focus, image, real = self._focus, self.image, self.model.real_type
        _, level, contrast = self._measured
        fit = beam if IS_UNEVEN in self.params else even
        level = fit(level, np.ones_like(level))
        if LEVEL in self.params:
            level, phase = self.params[LEVEL][focus.inside], self._specimen(image).imag
        else:
            phase = unwrapped(image) * (not self.is_real)
        amplitude, offset = np.abs(image[focus.inside]), 0.0
        if LEVEL in self.params or self.has_start:
            level, offset = background_of(amplitude, phase[focus.inside], level, contrast, fit)
        phase = (phase - offset).astype(real)
        seen = amplitude / level - 1 + 1j * phase[focus.inside]
        metric = priors.metric_of(
            seen, stretch if is_forced or self.is_of_one_material else 1, stretch
        )
        return self.params | {
            IMAGE: image if self.is_real else image * complex(np.exp(-1j * offset)),
            LEVEL: focus.padded(level, "edge").astype(real),
            PHASE: phase,
            WEIGHT: np.array(weight),
            METRIC: np.diag([STRETCH, 1]) if IS_THICK in self.params else metric,
            SIGN: np.array(self.choices.phase_sign or priors.sign_of(seen.imag) * (stretch > 1)),
        }

    @cached_property
    def _dark(self) -> np.ndarray:
        return np.abs(self.image) < DARK * self.params[LEVEL]

    @property
    def may_hide_phase(self) -> bool:
        return not self.is_real and bool(self._dark.any())

    def through_zero(self) -> Self:
        """A phase near π begins as absorption, and ends as an opaque spot: a descent in the
        logarithm cannot cross zero. Steps in the field can, and the phase goes on in its sense."""
        image, phase = self.image, self._specimen(self.image).imag
        for _ in range(DARK_STEPS):
            image = image - self._dark * self.with_image(image).evaluation.gradients[IMAGE]
        middle = np.pi / 2 * float(self.params[SIGN] or np.sign(phase.sum()))
        beyond = middle + np.angle(image * complex(np.exp(-1j * middle)))
        return self.at(self.params | {IMAGE: image, PHASE: np.where(self._dark, beyond, phase)})

    @property
    def is_of_one_material(self) -> bool:
        return float(np.linalg.norm(self.params.get(METRIC, np.eye(2)), 2)) > 0.99 * STRETCH

    @cached_property
    def _penalty(self) -> priors.Penalty | None:
        if WEIGHT not in (p := self.params):
            return None
        relative, _, contrast = self._measured
        # The contrast where the fringes are, which more empty field does not lower. A thick
        # specimen would be flattened.
        squares = (relative - relative.mean()) ** 2
        local = float(np.sum(squares**2) / (3 * squares.sum() or 1)) ** 0.5
        floor = local / contrast * (IS_THICK not in p)
        return priors.Penalty(
            float(p[WEIGHT]), contrast, p[METRIC], int(p[SIGN]), floor, self._clear
        )

    def prior(self, name: str) -> Prior | None:
        if name != IMAGE or not (penalty := self._penalty):
            return None

        def prior(image: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = penalty(self._specimen(image))
            amplitude = np.maximum(np.abs(image), DARKEST)
            gradient.real /= self.params[LEVEL]
            gradient.imag /= amplitude
            return value, (gradient.real if self.is_real else gradient) * (image / amplitude)

        return prior

    def image_preconditioner(self, damping: float) -> Preconditioner:
        if self.is_real or not self._penalty:
            return super().image_preconditioner(damping + 1)
        seen = self._curvature
        if self.params["defocus"].any():
            seen = weak_curvature(np.exp(1j * self._waves.lag * self._distance)[None])
        # Much of the padded field is not seen.
        curvature = 0.6 * seen + self._penalty.curvature(self._squared_steps)
        return LogPreconditioner(self.image, curvature)

    # For the result and the verdict

    @cached_property
    def _seen(self) -> np.ndarray:
        return self._specimen(self.image)[self._focus.inside]

    @property
    def real_unknowns(self) -> int:
        """The clear background has none."""
        if not self._penalty:
            return super().real_unknowns
        is_occupied = np.abs(self._seen) > priors.FREE * self._penalty.contrast
        return int(is_occupied.sum()) or 1

    def _phase_beyond(self, zones: float) -> np.ndarray:
        """Blurred by so many radii of the first Fresnel zone."""
        zone = abs(self._focus.wavelength * self._distance) ** 0.5
        return scipy.ndimage.gaussian_filter(self._seen.imag, zones * zone)

    @cached_property
    def _slowness(self) -> float:
        """The slow phase's share of the contrast."""
        return float(self._phase_beyond(1).std() / (self._seen.std() or 1))

    @property
    def seems_thick(self) -> bool:
        absorption, phase = -self._seen.real.mean(), np.abs(self._seen.imag).mean()
        return self._slowness > WIDE and absorption < CLEAR * phase

    def as_thick(self) -> Params:
        return self.params | {IS_THICK: np.array(True)}

    @cached_property
    def _slow_errors(self) -> np.ndarray:
        """Periods beyond the first Fresnel zone leave next to no trace. Nor can a bootstrap see
        that the priors have flattened them, as its truth is flattened too."""
        if self.is_of_one_material:  # its absorption and its edges tell much of the rest
            phase = min(SLOW * self._slowness**2, 1) * self._phase_beyond(1)
        else:
            phase = self._phase_beyond(0.5)
        return np.abs(phase * self.image[self._focus.inside])

    def grid_errors(self) -> np.ndarray | None:
        return self._slow_errors if self._penalty else None

    def findings(self) -> list[Finding]:
        if not self._penalty:
            return [Finding("uncertain", "No prior has removed the twin image.")]
        image, found = self.framed(self.image), []
        error = float(np.linalg.norm(self._slow_errors) / np.linalg.norm(image))
        reason = (
            f"One hologram hardly shows the slow phase, which may be off by {error:.2g} rad rms. "
            "A second distance would measure it."
        )
        is_notable = error > NOTABLE * contrast_of(image, None)
        found.append(Finding(graded(error, limits_of(self)), reason * is_notable, error))
        if (filled := self.real_unknowns / image.size) > CROWDED:
            reason = (
                f"The specimen fills {filled:.0%} of the field or more, which leaves too little "
                "background to remove its twin image. Use a second distance."
            )
            found.append(Finding("uncertain", reason, 0.0))
        if abs(change := self._distance / self._focus.distances[0] - 1) > FAR:
            reason = f"The distance has come out {change:+.0%} from optics.defocus; check that."
            found.append(Finding("uncertain", reason, 0.0))
        return found
