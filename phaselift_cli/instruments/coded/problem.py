"""Masked Fourier intensities: g[l] = |FFT(masks[l] u)|², zero-padded."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft

from phaselift_cli.core.native import aligned_zeros
from phaselift_cli.core.pointwise import Weights, chunks, inner
from phaselift_cli.errors import InputError
from phaselift_cli.optics.ascent import DataWeights
from phaselift_cli.optics.detector import Role, squared_modulus
from phaselift_cli.optics.tiled import fastest_transform
from phaselift_cli.problems.base import Problem, Unknown


def intensities_of(image: np.ndarray, masks: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The model in double precision, with zero frequency in the corner."""
    frames = np.empty((len(masks), *shape))
    for frame, mask in zip(frames, masks, strict=True):
        frame[:] = squared_modulus(scipy.fft.fft2(mask * image.astype(np.complex128), s=shape))
    return frames


class MaskedFourier(Problem):
    """In the solver's units the data have mean 1, and F* F = diag(coverage) has mean 1.

    `valid` marks the detector pixels to use, and `support` the image pixels that may be nonzero.
    """

    def __init__(
        self,
        masks: np.ndarray,
        intensities: np.ndarray,
        valid: np.ndarray | None = None,
        *,
        support: np.ndarray | None = None,
        precision: str = "single",
        threads: int = 1,
    ) -> None:
        _check_shapes(masks, intensities, support)
        real_type = np.float32 if precision == "single" else np.float64
        self.support = None if support is None else support != 0
        self.threads = threads
        frame_shape = intensities.shape[1:]
        masks, mask_scale = self._unit_masks(masks, real_type, intensities[0].size)
        self.transform = fastest_transform(masks, frame_shape, threads)
        self.pointwise, self.layout = self.transform.pointwise, self.transform.layout
        self.unknowns = (Unknown(masks.shape[1:], self.transform.complex_type),)
        if valid is not None:
            valid = None if valid.all() else np.broadcast_to(valid != 0, intensities.shape)
        self._take_data(intensities, valid)
        self.tensor_scale = self.data_scale / mask_scale**2

    def _unit_masks(self, masks: np.ndarray, real: type, pixels: int) -> tuple[np.ndarray, float]:
        if self.support is not None:
            masks = masks * self.support
        peak = max(float(np.abs(mask).max()) for mask in masks)
        if not 0 < peak < np.inf:
            cause = "hold NaN or infinity" if peak else "let no pixel of the image through"
            raise InputError(f"the masks {cause}")
        is_complex = np.iscomplexobj(masks) and masks.imag.any()
        scaled = np.empty(masks.shape, np.result_type(real, np.complex64) if is_complex else real)
        np.divide(masks if is_complex else masks.real, peak, out=scaled, casting="same_kind")
        coverage = sum(np.abs(mask) ** 2 for mask in scaled)
        self.covered: np.ndarray = np.asarray(coverage > 0)
        self.covered_count = int(np.count_nonzero(self.covered))
        mean = float(np.sum(coverage, dtype=np.float64)) / self.covered_count
        self.coverage: np.ndarray = np.asarray(coverage / mean)
        scaled *= (mean * pixels) ** -0.5
        return scaled, peak * (mean * pixels) ** 0.5

    def _take_data(self, intensities: np.ndarray, valid: np.ndarray | None) -> None:
        transform = self.transform
        self.data = aligned_zeros(transform.size, transform.real_type)
        self.roles = np.empty(transform.size, np.uint8)
        self.used_count = intensities.size if valid is None else int(np.count_nonzero(valid))
        where: Any = [True] * len(intensities) if valid is None else valid
        frames = list(zip(intensities, where, strict=True))
        total = sum(float(frame.sum(dtype=np.float64, where=use)) for frame, use in frames)
        if not 0 < total < np.inf:
            cause = "hold no light" if np.isfinite(total) else "hold NaN or infinity"
            raise InputError(f"the intensities {cause} in their valid pixels")
        self.data_scale = total / self.used_count
        everywhere = transform.layout.pack_frame(
            np.full(transform.frame_shape, Role.FITTED, np.uint8)
        )
        scaled: np.ndarray = np.empty(transform.frame_shape, transform.real_type)
        data, roles = (each.reshape(len(frames), -1) for each in (self.data, self.roles))
        for index, (frame, use) in enumerate(frames):
            scaled[:] = 0
            np.divide(frame, self.data_scale, out=scaled, where=use, casting="same_kind")
            data[index] = transform.layout.pack_frame(scaled)
            roles[index] = everywhere if use is True else transform.layout.pack_frame(use)

    @property
    def passes(self) -> int:
        return self.transform.passes

    def lift(self, signals: Sequence[np.ndarray], weight: float, out: np.ndarray) -> None:
        self.transform.intensity(signals[0], weight, out, add=True)

    def adjoint(self, dual: np.ndarray, signal: np.ndarray, side: int = 0) -> np.ndarray:
        return self.transform.normal(signal, dual)

    def energies(self, dual: np.ndarray, signals: np.ndarray) -> np.ndarray:
        return self.transform.energies(signals, dual)

    def squared_norm_bound(self) -> float:
        """A A* has the entries |⟨a_i, a_j⟩|² ≥ 0, so its largest row sum bounds its norm."""
        masks = self.transform.masks
        return max(float(np.sum(squared_modulus(mask) * self.coverage)) for mask in masks)

    @cached_property
    def redundancy(self) -> float:
        """A frame holds no more than its autocorrelation, however finely it is sampled."""
        transform = self.transform
        lags = np.prod(np.minimum(transform.frame_shape, 2 * np.array(transform.image_shape) - 1))
        if self.is_real and not np.iscomplexobj(transform.masks):
            lags = (lags + 1) // 2  # the patterns are symmetric
        used = (np.count_nonzero(frame) for frame in self.roles.reshape(transform.frames, -1))
        lit = zip(used, transform.masks, strict=True)
        measurements = sum(min(count, lags) for count, mask in lit if mask.any())
        return float(measurements / self.real_unknowns)

    @property
    def holes(self) -> np.ndarray:
        """The pixels that may be nonzero but that no mask lets through."""
        return ~self.covered if self.support is None else self.support & ~self.covered

    @property
    def real_unknowns(self) -> int:
        return self.covered_count * (1 if self.is_real else 2)

    @property
    def is_ample(self) -> bool:
        """With so many measurements, the lifted problem has one feasible point in practice."""
        return self.redundancy >= 3.5

    @property
    def is_determined(self) -> bool:
        """With fewer measurements, wrong images fit them too."""
        return self.redundancy >= 1.2

    @cached_property
    def inverse_coverage(self) -> np.ndarray:
        """The pseudo-inverse of F* F, tempered where a pixel gets next to no light."""
        return self.covered / np.maximum(self.coverage, 1e-8)

    @cached_property
    def total_light(self) -> float:
        """‖F u‖² = Σ coverage |u|², if the invalid pixels are as bright as the others."""
        return float(self.transform.frames * np.prod(self.transform.frame_shape))

    def sample(self, packed: np.ndarray, count: int = 1 << 15) -> np.ndarray:
        """About `count` evenly spread entries of a detector array, from the pixels in use."""
        step = max(1, packed.size // count)
        while np.gcd(step, packed.size) > 1:
            step += 1
        return packed[::step][self.roles[::step] != Role.UNUSED]

    @cached_property
    def typical_level(self) -> float:
        """The median of the positive data. The mean would follow a bright central peak."""
        sample = self.sample(self.data)
        return float(np.median(sample[sample > 0])) if (sample > 0).any() else 1.0

    def data_weights(self, weighted: bool) -> DataWeights:
        return DataWeights(self.data, self.roles, 0.2 * self.typical_level if weighted else 0.0)

    def weights(self, weighted: bool) -> np.ndarray:
        weights, sliced = (
            aligned_zeros(self.data.size, self.data.dtype.type),
            self.data_weights(weighted),
        )
        for part in chunks(weights.size):
            weights[part] = sliced[part]
        return weights

    def spectral_data(self, weights: Weights, out: np.ndarray) -> None:
        """Less its mean, whose adjoint is only the coverage and would hide the image."""
        for part in chunks(out.size):
            np.multiply(weights[part], np.maximum(self.data[part], 0), out=out[part])
        mean = float(out.sum()) / self.used_count
        for part in chunks(out.size):
            out[part] -= out.dtype.type(mean) * self.roles[part]

    def fitting_value(self, unit: np.ndarray, weights: Weights) -> float:
        """The total intensity hardly depends on the direction."""
        sums = (inner(unit[part], self.roles[part]) for part in chunks(unit.size))
        return self.used_count / sum(sums)


def _check_shapes(masks: np.ndarray, frames: np.ndarray, support: np.ndarray | None) -> None:
    shapes = f"masks {masks.shape}, intensities {frames.shape}"
    if masks.ndim != 3 or frames.ndim != 3 or not masks.size or len(masks) != len(frames):
        raise InputError(f"expected one mask for each frame, as (frame, row, column): {shapes}")
    if masks.shape[1] > frames.shape[1] or masks.shape[2] > frames.shape[2]:
        raise InputError(f"the masks are larger than the frames: {shapes}")
    if support is not None and support.shape != masks.shape[1:]:
        raise InputError(f"the support is {support.shape}, but the masks are {masks.shape[1:]}")
