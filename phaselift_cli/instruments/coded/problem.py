"""Masked Fourier intensities: g[l] = |FFT(masks[l] u)|², zero-padded."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.fft

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.core.latest import Latest
from phaselift_cli.core.pointwise import inner
from phaselift_cli.engines.array import Engine
from phaselift_cli.engines.masks import masks_engine
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.coded.advice import likely_mismatch, misplacement
from phaselift_cli.instruments.coded.ambiguities import mask_ambiguity
from phaselift_cli.instruments.coded.bench.calibrating import CodedProblem
from phaselift_cli.instruments.coded.masks import aperture
from phaselift_cli.instruments.coded.placements import (
    brightest,
    holograms,
    is_concentrated,
    moved_images,
)
from phaselift_cli.models.bench.geometry import Geometry
from phaselift_cli.models.bench.model import BenchModel
from phaselift_cli.models.bench.modulator import Commands, Holes, has_phases
from phaselift_cli.models.masks import Masks
from phaselift_cli.problems.base import Finding
from phaselift_cli.solvers.polish.choice import SOLVED


def intensities_of(image: np.ndarray, masks: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The model in double precision, with zero frequency in the corner."""
    frames = np.empty((len(masks), *shape))
    for frame, mask in zip(frames, masks, strict=True):
        frame[:] = squared_modulus(scipy.fft.fft2(mask * image.astype(np.complex128), s=shape))
    return frames


class MaskedFourier(CodedProblem):
    """Here T* T is diag(coverage) exactly. The bench's model takes the place of the plain
    transform once the parameters hold its own."""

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
        self._plain = engine = masks_engine(Masks(masks, intensities.shape[1:]), threads)
        self.wave_shape, self._phases, self._latest = masks.shape[1:], phases, Latest()
        self.has_phases = phases is not None or has_phases(masks)
        self.calibratable = self._calibratable("offset")
        self._are_real = not np.iscomplexobj(masks)
        # A A* has the entries |⟨a_i, a_j⟩|² ≥ 0, so its largest row sum bounds its norm.
        self._row_sums = [inner(mask, mask * coverage) for mask in masks]
        del masks  # the data need the room
        super().__init__(
            engine.holding(intensities, valid), coverage=coverage, unit=unit, support=support
        )

    @property
    def masks(self) -> np.ndarray:
        return self._plain.masks

    @property
    def bench(self) -> BenchModel:
        def model() -> BenchModel:
            geometry = Geometry.of_points(self._plain.model.image_shape, self.frames.shape[1:])
            commands = Commands.of(self.masks, self._phases)
            return BenchModel(commands, geometry, Holes(self.covered, self.holes), is_rolled=True)

        return self._latest.get("bench", model)

    @cached_property
    def engine(self) -> Engine:
        if self.cells < 0:
            return self.choices.place(self._engine.derive(self.frames))
        engine = Engine(self.bench, self.threads).derive(self.frames)
        engine.passes = self._engine.passes
        return self.choices.place(engine)

    def squared_norm_bound(self) -> float:
        return max(self._row_sums) if self.cells < 0 else super().squared_norm_bound()

    @property
    def redundancy(self) -> float:
        """A frame holds no more than its autocorrelation, however finely it is sampled."""
        lags = np.prod(np.minimum(self.frames.shape[1:], 2 * np.array(self.image_shape) - 1))
        if self.is_real and self._are_real:
            lags = (lags + 1) // 2  # the patterns are symmetric
        measurements = np.minimum(self.frames.used_by_frame, lags) @ np.not_equal(self._row_sums, 0)
        return float(measurements / self.real_unknowns)

    def findings(self) -> list[Finding]:
        ambiguity = mask_ambiguity(self.masks, self.image, self.is_real, self.frames.shape[1:])
        return [*self.remarks(), *([Finding("uncertain", ambiguity)] if ambiguity else [])]

    def alternative_starts(self) -> Iterator[np.ndarray]:
        masks, frames = self.masks, self.frames
        if not is_concentrated(self.image, masks, self.coverage):
            return
        yield from moved_images(self.image, masks, frames.shape[1:])
        if self.misfit <= SOLVED:
            return
        # The fit stands in for the pixels that were not measured.
        filled = np.where(frames.roles, frames.data, self.predict())
        chosen = brightest(filled.reshape(len(masks), -1).sum(axis=1), frames.layout.frame_size)
        yield from holograms(frames.unpack(filled, chosen), masks[chosen])

    @property
    def misplacement(self) -> str | None:
        def find() -> str | None:
            data, roles = self.frames.read()
            return misplacement(data, self.masks, roles != 0)

        return self._latest.get("misplacement", find, self.frames)

    def mismatch(self) -> str | None:
        if "gains" in self.calibration(()):
            return self.misplacement
        data, roles = self.frames.read()
        return likely_mismatch(data, self.masks, roles != 0)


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
