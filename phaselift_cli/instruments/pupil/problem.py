"""A bead's stack as masks on the pupil, with the bead's size and place."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.fft
import scipy.ndimage

from phaselift_cli.core.latest import Latest
from phaselift_cli.engines.array import Engine
from phaselift_cli.engines.masks import masks_engine
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Build
from phaselift_cli.instruments.coded.problem import unit_masks
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.pupil.aperture import Aperture, sampling_notes
from phaselift_cli.models import zernike
from phaselift_cli.models.base import IMAGE, Block, Params
from phaselift_cli.models.detector import BACKGROUND, GAINS, Loss, background_block, gains_block
from phaselift_cli.models.masks import BLUR, BLUR_BLOCK, Masks
from phaselift_cli.models.propagation import NODES
from phaselift_cli.problems.base import Choices
from phaselift_cli.problems.intensity import IntensityProblem

AXIAL_BLUR = "axial_blur"  # σ in pixels; it is searched for, and has no gradient
AXIAL_PHASES = np.arange(0.5, 3.1, 0.25)  # those tried, by the phase that σ gives the rim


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
        self._masks, self._latest = masks, Latest()
        self._model_of = partial(
            Masks,
            frame_shape=aperture.frame_shape,
            blocks=blocks | {"centre": Block(np.zeros((1, 2)), 0.05)},
            phases={"centre": -waves.ramps},
            finer=aperture.finer,
            background_shapes=np.ones((1, *aperture.frame_shape), build.real_type),
        )
        engine = masks_engine(self._model_of(masks), build.threads).holding(frames, valid)
        super().__init__(engine, coverage=coverage, unit=unit / frames[0].size, support=support)
        self.notes = tuple(sampling_notes(aperture))
        self.params = self.params | {AXIAL_BLUR: np.array(0.0)}

    @cached_property
    def engine(self) -> Engine:
        if not (blur := self.params[AXIAL_BLUR]):
            return super().engine

        def blurred() -> Engine:
            factors = self._aperture.waves.blurred_along_axis(float(blur))
            masks = (self._masks[:, None] * factors).reshape(-1, *self._aperture.box)
            model = self._model_of(masks.astype(self._masks.dtype), kernels=NODES)
            return masks_engine(model, self.threads, self._engine.passes)

        return self.choices.place(self._latest.get(AXIAL_BLUR, blurred, blur).derive(self.frames))

    def wider_axial_blur(self, loss: Loss, gain: float) -> float:
        """The best for this pupil, or 0 unless it removes that share of the loss."""
        per_radian = 1 / float(np.abs(self._aperture.waves.lag[self.covered]).max())
        best, least = 0.0, (first := self.engine.evaluate(self.params, loss).loss)
        for blur in (blurs := per_radian * AXIAL_PHASES)[blurs > self.params[AXIAL_BLUR]]:
            other = self.at(self.params | {AXIAL_BLUR: np.array(blur)})
            if not (found := other.engine.evaluate(other.params, loss).loss) < least:
                break
            best, least = float(blur), found
        return best if least < (1 - gain) * first else 0.0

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

    def fitted_values(self, signal: np.ndarray) -> Params:
        blur = self.params[AXIAL_BLUR]
        return super().fitted_values(signal) | ({AXIAL_BLUR: blur} if blur else {})

    def reuse(self, fitted: Mapping[str, np.ndarray]) -> Self:
        other = super().reuse(fitted)
        return other.at(other.params | {AXIAL_BLUR: np.array(fitted.get(AXIAL_BLUR, 0.0))})

    def calibration(self, fitted: Sequence[str]) -> dict[str, Any]:
        found = super().calibration(fitted)
        found["centre"] = (self._centre + self.params["centre"][0]).tolist()
        if level := self.background_level:
            found["background"] = level
        if "blur" in found:
            found["blur"] **= 0.5
        if blur := float(self.params[AXIAL_BLUR]):
            found[AXIAL_BLUR] = blur * self._aperture.pixel
        return found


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
