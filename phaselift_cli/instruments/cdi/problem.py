"""One far-field pattern as a problem of intensities."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.ndimage

from phaselift_cli.core.arrays import phasor
from phaselift_cli.core.spaces import DiagonalSpace
from phaselift_cli.engines.masks import masks_engine
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Build, Shape
from phaselift_cli.instruments.cdi import agreement
from phaselift_cli.instruments.cdi.alignment import aligned, centred, fitted_to, tilt_of
from phaselift_cli.instruments.cdi.pattern import Frame, binned, examined, field_for
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.ptychography.sampling import image_pixel
from phaselift_cli.models.base import IMAGE, Block, Params
from phaselift_cli.models.detector import BACKGROUND, background_block
from phaselift_cli.models.masks import BLUR, BLUR_BLOCK, Masks
from phaselift_cli.models.preconditioners import Preconditioner, SpacePreconditioner
from phaselift_cli.problems.base import Choices, Finding, WarmStart
from phaselift_cli.problems.intensity import UNKNOWN, IntensityProblem
from phaselift_cli.trust.doubts import limits_of

# Among the parameters: the best starts, aligned; their misfits and areas; and a mask
STARTS, SCORES, SUPPORT = "starts", "scores", "support"
FAINT = 0.035  # of the blurred peak; the support ends there
FLAT = 0.1  # radians rms, up to which an object counts as real
TIGHTEST = 3.0  # oversampling, down to which a series keeps its field


class CdiProblem(IntensityProblem):
    """The object lies in the middle of its field. `centre` is the beam's place, in binned pixels
    from the pattern's [0, 0]."""

    calibratable = (BACKGROUND, BLUR, "centre")
    unseen, is_specimen, has_corner_beam = ("factor", "tilt", "shift"), False, True
    has_slow_factor, most_detail = False, 0.1  # the starts show what lies further off
    cure = "a smaller beamstop, or a prior.support"
    kind = "cdi"
    suspects = (
        "that the object is isolated and the light coherent, the dark level, and that the frame "
        "is linear in the light"
    )

    def __init__(
        self,
        measurement: Measurement,
        build: Build,
        field: Shape | None = None,
        frame: Frame | None = None,
    ) -> None:
        self._given, self._frame = (measurement, build), frame or examined(measurement)
        frame, shape, given = self._frame, self._frame.values.shape, build.support
        extent = frame.extent.max()
        if given is not None:
            box = np.array([(each.min(), each.max()) for each in np.nonzero(given)])
            self._place = (box.sum(axis=1) + 1) // 2 - np.array(given.shape) // 2
            extent = max(extent, np.ptp(box, axis=1).max() / 2 + 1)
        field = field or field_for(shape, extent)
        self._pattern = pattern = binned(frame, field)
        self._ramps = (
            2
            * np.pi
            * np.array(np.broadcast_arrays(*np.ix_(*((np.arange(n) - n // 2) / n for n in field))))
        )
        blocks = {
            BLUR: replace(BLUR_BLOCK, start=np.array(np.mean(1 - pattern.bins**-2) / 12)),
            BACKGROUND: replace(background_block(1), bounds=(0, 1)),
            "centre": Block(((frame.beam - pattern.origin) / pattern.bins)[None], 0.02),
        }
        model = Masks(
            np.full((1, *field), math.prod(field) ** -0.5, build.complex_type),
            field,
            blocks,
            phases={"centre": self._ramps},
            background_shapes=np.ones((1, *field), build.real_type),
        )
        engine = masks_engine(model, build.threads)
        super().__init__(
            engine.holding(pattern.intensities[None], pattern.valid[None]),
            unit=(math.prod(field) * pattern.bins.prod()) ** 0.5,
        )
        self.threads, self.masked_pixels = build.threads, frame.bad
        self.allowed = self.support = None if given is None else self.unframed(given)
        if pixel := image_pixel(measurement.setup, shape):
            self.pixel_size, self.pixel_aspect = math.prod(pixel) ** 0.5, pixel[0] / pixel[1]
        self.notes = tuple(self._notes(measurement))

    def _notes(self, measurement: Measurement) -> list[str]:
        frame, notes = self._frame, []
        if frame.bad:
            notes.append(f"left out {frame.bad:,} pixels that seem dead, hot or behind a beamstop")
        is_central = np.abs(frame.beam - np.array(frame.values.shape) // 2).max() <= 1
        if measurement.beam is None and not is_central:
            place = self._stored(frame.beam)
            notes.append(f"found zero frequency at {place}; data.zero_frequency settles it")
        return notes

    def _stored(self, place: np.ndarray) -> list[float]:
        return np.round(
            (place - self._frame.roll + 0.5) % self._frame.values.shape - 0.5, 2
        ).tolist()

    def on(self, field: Shape) -> Self:
        """The same pattern, binned for another field."""
        if field == self.image_shape or np.greater(field, self._frame.values.shape).any():
            return self
        return type(self)(*self._given, field, self._frame)

    def choose(self, choices: Choices) -> Self:
        if choices.modes not in ("auto", 1):
            raise InputError("modes: one pattern determines no modes; a blur is fitted instead")
        return super().choose(choices)

    def dark_frames(self) -> np.ndarray:
        return np.zeros(1, int)

    # The support

    @cached_property
    def coverage(self) -> np.ndarray:
        support = self.params.get(SUPPORT, self.allowed)
        return np.ones(self.image_shape, self.model.real_type) * (
            True if support is None else support
        )

    @property
    def lit(self) -> None:
        """What is missing outside the support is an error too."""

    @property
    def holes(self) -> np.ndarray:
        return np.zeros(self.image_shape, bool)

    def outline(self, margin: float) -> np.ndarray:
        """A first support: a rounded box, so much larger than the autocorrelation suggests."""
        if self.allowed is not None:
            return self.allowed
        places = np.abs(self._ramps.T * self.image_shape / np.pi / (margin * self._frame.extent)).T
        return np.sum(places**4, axis=0) < 1

    def support_of(self, image: np.ndarray) -> np.ndarray:
        blurred = scipy.ndimage.gaussian_filter(np.abs(image), 0.7, mode="wrap")
        support = blurred >= FAINT * blurred.max()
        return support if self.allowed is None else support & self.allowed

    def image_preconditioner(self, damping: float) -> Preconditioner:
        """Outside the support, it is too stiff to move."""
        space = DiagonalSpace(
            self.image_shape, self._image_type, (1 + damping) / (self.coverage + 1e-12)
        )
        return SpacePreconditioner(space, self.image * self.covered)

    # For the starts

    def _sharpened(self, data: np.ndarray) -> np.ndarray:
        """Without the blur, to first order. A gap takes no part."""
        valid, sharper = self._pattern.valid, data
        for axis in (0, 1):
            before, after, *are_valid = (
                np.roll(a, n, axis) for a in (data, valid) for n in (1, -1)
            )
            bend = (before + after - 2 * data) * np.all(are_valid, axis=0)
            sharper = sharper - float(self.params[BLUR]) / 2 * bend
        return sharper

    def bounds(self, data: np.ndarray, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On each |FFT|². Beyond the brightest speckle, what is not measured stays near the
        brightest of all that lies as far out, or else nothing would hold a wide gap down."""
        data = self._sharpened(data) - float(self.params[BACKGROUND][0])
        data = data.clip(0) * fitted * data.size
        rings = agreement.rings(data.shape)
        peaks = scipy.ndimage.maximum(data, rings, range(rings.max() + 1))
        ceilings = 4 * np.maximum.accumulate(peaks[::-1])[::-1][(rings - 3).clip(0)]
        ceilings[rings <= np.argmax(peaks) + 3] = np.inf
        return data, np.where(fitted, data, ceilings).astype(data.dtype)

    def tilt(self, centre: np.ndarray | None = None) -> np.ndarray:
        """The phases that move a pattern from [0, 0] to the centre."""
        centre = self.params["centre"] if centre is None else centre
        return phasor(np.tensordot(centre[0], self._ramps, 1).astype(self.model.real_type))

    def typed(self, image: np.ndarray) -> np.ndarray:
        if self.is_real:
            image = (image * np.exp(-0.5j * np.angle(np.sum(image**2)))).real
        return image.astype(self._image_type)

    def averaged(self, starts: np.ndarray, scores: np.ndarray) -> Params:
        """The starts come best first. A user's start, or the image before in a series, settles
        their shift and twin."""
        first = starts[0] if self.allowed is not None else centred(starts[0])
        if self.has_start and self.allowed is None:
            first = aligned(first, self.image)
        starts = np.array([self.typed(aligned(each, first)) for each in starts])
        mean = starts[agreement.alike(starts, scores)].mean(axis=0)
        support = self.support_of(mean)
        return {IMAGE: mean * support, SUPPORT: support, STARTS: starts, SCORES: scores}

    @cached_property
    def agreement(self) -> agreement.Agreement | None:
        p = self.params
        return agreement.Agreement(p[STARTS], p[SCORES]) if STARTS in p else None

    def untilted(self) -> Params | None:
        """A tilted object and a displaced beam give the same pattern. A flat object tells where
        the beam is. Any other leaves it as stated, or in the frame's middle if that is near."""
        p, image, shape = self.params, self.image, np.array(self.image_shape)
        move = tilt_of(image)[None] * shape / (2 * np.pi)
        flat, power = image / self.tilt(move), np.abs(image) ** 2
        if abs(np.sum(flat**2)) < (1 - 2 * FLAT**2) * power.sum():
            middle = np.array(self._frame.values.shape) // 2
            move = (middle - self._pattern.origin) / self._pattern.bins - p["centre"]
            phases = np.tensordot(move[0], self._ramps, 1)
            if self._given[0].beam is not None or np.cov(phases.flat, aweights=power.flat) > 1:
                return None
        back = self.tilt(-move)
        moved = {name: (p[name] * back).astype(image.dtype) for name in (IMAGE, STARTS)}
        return p | moved | {"centre": p["centre"] + move}

    # The image

    def framed(self, signal: np.ndarray) -> np.ndarray:
        """As the user's support is, if there is one."""
        if (given := self._given[1].support) is None:
            return signal
        return np.roll(fitted_to(signal, given.shape), self._place, (0, 1))

    def unframed(self, image: np.ndarray) -> np.ndarray:
        if (given := self._given[1].support) is not None and given.shape == image.shape:
            image = np.roll(image, -self._place, (0, 1))
        elif image.shape != self.image_shape:
            image = centred(image)
        return fitted_to(image, self.image_shape)

    def follow(self, last: WarmStart) -> Self:
        """In the same field, so that a series makes a stack."""
        field = last.fitted.get(UNKNOWN, last.image).shape
        other = self.on(field) if min(field) >= TIGHTEST * self._frame.extent.max() else self
        return other.begin_at(last.image)

    def of_result(self, image: np.ndarray, fitted: Mapping[str, np.ndarray]) -> Self:
        other = self.on(fitted.get(UNKNOWN, image).shape)
        return super().of_result(image, fitted) if other is self else other.of_result(image, fitted)

    # For the result and the verdict

    def calibration(self, fitted: Sequence[str]) -> dict[str, Any]:
        found, pattern = super().calibration(fitted), self._pattern
        found["centre"] = self._stored(pattern.origin + self.params["centre"][0] * pattern.bins)
        if BLUR in found:
            more = max(found[BLUR] - float(self.model.blocks[BLUR].start), 0)
            found[BLUR] = float(more * pattern.bins.prod()) ** 0.5
        if level := self.background_level:
            found[BACKGROUND] = level / float(pattern.bins.prod())
        return found

    def rejected(self) -> dict[str, Any]:
        return {"frames": [], "pixels": self.masked_pixels}

    def results(self, signal: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        arrays, oversampling = (
            {SUPPORT: self.framed(self.covered)},
            self._frame.values.shape / self._frame.extent,
        )
        details = {"binning": self._pattern.bins.tolist(), "oversampling": oversampling.tolist()}
        if found := self.agreement:
            (data,), (roles,) = self.frames.read()
            arrays["prtf"], details["prtf_resolution"] = found.transfer(data, roles > 0)
            details |= {"averaged_starts": len(found.alike), "start_spread": found.spread}
        return arrays, details

    def grid_errors(self) -> np.ndarray | None:
        return self.framed(self.agreement.scatter) if self.agreement else None

    def findings(self) -> list[Finding]:
        untried = Finding("uncertain", "No starts were compared, so other images may fit as well.")
        own, extent = (
            self.agreement.finding(limits_of(self)) if self.agreement else untried,
            self._frame.extent,
        )
        rows, columns = np.ix_(*map(np.fft.fftfreq, self.image_shape))
        hidden = np.hypot(rows, columns)[self._pattern.valid].min() * extent.prod() ** 0.5
        oversampling = float(np.min(self.image_shape / extent))
        return [own, *agreement.causes(oversampling, float(hidden), own.verdict != "good")]
