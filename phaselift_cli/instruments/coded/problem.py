"""Masked Fourier intensities: g[l] = |FFT(masks[l] u)|², zero-padded."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.fft

from phaselift_cli.core.pointwise import inner
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.coded.advice import likely_mismatch, misplacement
from phaselift_cli.instruments.coded.ambiguities import mask_ambiguity
from phaselift_cli.instruments.coded.bench.calibrating import CodedProblem
from phaselift_cli.instruments.coded.bench.geometry import Geometry
from phaselift_cli.instruments.coded.bench.modulator import Commands, Holes, has_phases
from phaselift_cli.instruments.coded.bench.optics import BenchOptics
from phaselift_cli.instruments.coded.bench.rounds import Rounds
from phaselift_cli.instruments.coded.masks import aperture
from phaselift_cli.instruments.coded.placements import (
    brightest,
    holograms,
    is_concentrated,
    moved_images,
)
from phaselift_cli.optics.detector import squared_modulus
from phaselift_cli.optics.parameters import Values
from phaselift_cli.optics.tiled import fastest_transform
from phaselift_cli.problems.findings import Finding
from phaselift_cli.problems.policy import Round
from phaselift_cli.solvers.polish.course import SOLVED

PLAIN = -1.0  # the `cells` that stand for the plain transform


def intensities_of(image: np.ndarray, masks: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The model in double precision, with zero frequency in the corner."""
    frames = np.empty((len(masks), *shape))
    for frame, mask in zip(frames, masks, strict=True):
        frame[:] = squared_modulus(scipy.fft.fft2(mask * image.astype(np.complex128), s=shape))
    return frames


class MaskedFourier(CodedProblem):
    """Here T* T is diag(coverage) exactly. The bench's model takes the place of the plain
    transform only while a calibration needs it."""

    has_corner_beam = True
    suspects = (
        "that masks and frames belong together, and the dark level and the beam centre. "
        "Unless the frames are a padded FFT, state the optics keys"
    )

    def __init__(
        self,
        masks: np.ndarray,
        intensities: np.ndarray,
        valid: np.ndarray | None = None,
        *,
        phases: np.ndarray | None = None,
        support: np.ndarray | None = None,
        precision: str = "single",
        threads: int = 1,
    ) -> None:
        _check_shapes(masks, intensities, support)
        real_type = np.float32 if precision == "single" else np.float64
        if valid is not None and valid.ndim == 3 and valid.any():
            is_seen = np.any(valid, axis=(1, 2), keepdims=True)
            masks = masks if is_seen.all() else masks * is_seen
        if support is None:
            support = aperture(masks)
        else:
            support = support != 0
            masks = masks * support
        masks, coverage, unit = unit_masks(masks, real_type, intensities[0].size)
        self.transform = fastest_transform(masks, intensities.shape[1:], threads)
        self.wave_shape, self._phases = masks.shape[1:], phases
        self._bench: BenchOptics | None = None
        self._are_real = not np.iscomplexobj(masks)
        # A A* has the entries |⟨a_i, a_j⟩|² ≥ 0, so its largest row sum bounds its norm.
        self._row_sums = [inner(mask, mask * coverage) for mask in masks]
        del masks  # the data need the room
        super().__init__(
            self.transform, intensities, valid, coverage=coverage, unit=unit, support=support
        )

    @property
    def bench(self) -> BenchOptics:
        if self._bench is None:
            plain = self.transform
            geometry = Geometry.of_points(plain.image_shape, plain.frame_shape)
            commands, holes = (
                Commands.of(plain.masks, self._phases),
                Holes(self.covered, self.holes),
            )
            self._bench = BenchOptics(commands, geometry, holes, plain.threads, plain.layout)
        return self._bench

    @property
    def values(self) -> Values:
        return self.optics.values or {"cells": np.array(PLAIN)}

    @values.setter
    def values(self, values: Values) -> None:
        if values.get("cells", self.values["cells"]) != PLAIN:
            self.optics = self.bench
            self.optics.values = values
            return
        self.optics = self.transform
        if self._bench:
            self._bench.values = {n: each.start for n, each in self._bench.parameters.items()}

    @property
    def passes(self) -> int:
        return self.transform.passes + (self._bench.passes if self._bench else 0)

    def _plan(self) -> list[Round]:
        return Rounds(
            self, self._phases is not None or has_phases(self.transform.masks)
        ).of_points()

    def squared_norm_bound(self) -> float:
        if self.optics is not self.transform:
            return super().squared_norm_bound()
        return max(self._row_sums)

    @cached_property
    def redundancy(self) -> float:  # type: ignore[override]
        """A frame holds no more than its autocorrelation, however finely it is sampled."""
        transform = self.transform
        lags = np.prod(np.minimum(transform.frame_shape, 2 * np.array(transform.image_shape) - 1))
        if self.is_real and self._are_real:
            lags = (lags + 1) // 2  # the patterns are symmetric
        used = (np.count_nonzero(frame) for frame in self.roles.reshape(transform.frames, -1))
        lit = zip(used, self._row_sums, strict=True)
        measurements = sum(min(count, lags) for count, light in lit if light)
        return float(measurements / self.real_unknowns)

    def findings(self, image: np.ndarray) -> list[Finding]:
        plain = self.transform
        ambiguity = mask_ambiguity(plain.masks, image, self.is_real, plain.frame_shape)
        return [*self.remarks(image), *([Finding("uncertain", ambiguity)] if ambiguity else [])]

    def rivals(self, image: np.ndarray) -> Iterator[np.ndarray]:
        masks, layout = self.transform.masks, self.transform.layout
        if not is_concentrated(image, masks, self.coverage):
            return
        yield from moved_images(image, masks, self.transform.frame_shape)
        if self.misfit(image) <= SOLVED:
            return
        # The fit stands in for the pixels that were not measured.
        frames = np.where(self.roles, self.data, self.optics.predicted(image)).reshape(
            len(masks), -1
        )
        chosen = brightest(frames.sum(axis=1), layout.frame_size)
        yield from holograms(np.array([*map(layout.unpack_frame, frames[chosen])]), masks[chosen])

    @cached_property
    def _misplacement(self) -> str | None:
        unpack = self.optics.layout.unpack
        return misplacement(unpack(self.data), self.transform.masks, unpack(self.roles) != 0)

    def mismatch(self) -> str | None:
        if "gains" in self.calibration(()):
            return self._misplacement
        unpack = self.optics.layout.unpack
        return likely_mismatch(unpack(self.data), self.transform.masks, unpack(self.roles) != 0)


def unit_masks(masks: np.ndarray, real: type, pixels: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Masks scaled for frames of so many pixels, their coverage, and what they were divided by."""
    peak = max(float(np.abs(mask).max()) for mask in masks)
    if not 0 < peak < np.inf:
        cause = "hold NaN or infinity" if peak else "let no pixel of the image through"
        raise InputError(f"the masks {cause}")
    is_complex = np.iscomplexobj(masks) and masks.imag.any()
    scaled = np.empty(masks.shape, np.result_type(real, np.complex64) if is_complex else real)
    np.divide(masks if is_complex else masks.real, peak, out=scaled, casting="same_kind")
    coverage = sum(np.abs(mask) ** 2 for mask in scaled)
    mean = float(np.sum(coverage, dtype=np.float64)) / int(np.count_nonzero(coverage))
    scaled *= (mean * pixels) ** -0.5
    return scaled, np.asarray(coverage / mean), peak * (mean * pixels) ** 0.5


def _check_shapes(masks: np.ndarray, frames: np.ndarray, support: np.ndarray | None) -> None:
    shapes = f"masks {masks.shape}, intensities {frames.shape}"
    if masks.ndim != 3 or frames.ndim != 3 or not masks.size or len(masks) != len(frames):
        raise InputError(f"expected one mask for each frame, as (frame, row, column): {shapes}")
    if masks.shape[1] > frames.shape[1] or masks.shape[2] > frames.shape[2]:
        raise InputError(f"the masks are larger than the frames: {shapes}")
    if support is not None and support.shape != masks.shape[1:]:
        raise InputError(f"the support is {support.shape}, but the masks are {masks.shape[1:]}")
