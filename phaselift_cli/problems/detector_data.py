"""Measured intensities as a solver holds them: packed, of mean 1, and with each pixel's role."""

from functools import cached_property
from typing import Any

import numpy as np

from phaselift_cli.core.native import aligned_zeros
from phaselift_cli.core.pointwise import Weights, chunks, inner
from phaselift_cli.core.state import Names
from phaselift_cli.core.threads import shared_out
from phaselift_cli.errors import InputError
from phaselift_cli.optics.ascent import DataWeights
from phaselift_cli.optics.base import Optics
from phaselift_cli.optics.detector import Role
from phaselift_cli.problems.base import Problem


class DetectorData(Problem):
    """The half of an intensity problem that knows no image."""

    kept: Names = ("strays",)

    def __init__(self, optics: Optics, intensities: np.ndarray, valid: np.ndarray | None) -> None:
        self.optics, self.threads = optics, optics.threads
        self.pointwise, self.layout = optics.pointwise, optics.layout
        if valid is not None:
            valid = (
                None
                if valid.all()
                else np.broadcast_to(valid.astype(bool, copy=False), intensities.shape)
            )
        self._take_data(intensities, valid)
        self._strays, self._stray_data = np.zeros(0, np.int64), self.data[:0]

    def _take_data(self, intensities: np.ndarray, valid: np.ndarray | None) -> None:
        optics = self.optics
        self.data = aligned_zeros(optics.size, optics.real_type)
        self.roles = np.empty(optics.size, np.uint8)
        self.used_count = intensities.size if valid is None else int(np.count_nonzero(valid))
        where: Any = [True] * len(intensities) if valid is None else valid
        frames = list(zip(intensities, where, strict=True))
        total = sum(float(frame.sum(dtype=np.float64, where=use)) for frame, use in frames)
        if not 0 < total < np.inf:
            cause = "hold no light" if np.isfinite(total) else "hold NaN or infinity"
            raise InputError(f"the intensities {cause} in their valid pixels")
        self.data_scale = total / self.used_count
        everywhere = optics.layout.pack_frame(np.full(optics.frame_shape, Role.FITTED, np.uint8))
        scaled: np.ndarray = np.empty(optics.frame_shape, optics.real_type)
        data, roles = (each.reshape(len(frames), -1) for each in (self.data, self.roles))
        for index, (frame, use) in enumerate(frames):
            if use is not True:
                scaled[:] = 0
            np.divide(frame, self.data_scale, out=scaled, where=use, casting="same_kind")
            optics.layout.pack_frame(scaled, out=data[index])
            roles[index] = everywhere if use is True else optics.layout.pack_frame(use)

    @property
    def passes(self) -> int:
        return self.optics.passes

    @property
    def is_whole(self) -> bool:
        """Whether every pixel of every frame is in use."""
        return bool(self.used_count == self.optics.frames * np.prod(self.optics.frame_shape))

    def _forget(self) -> None:
        """Drops what was worked out from the data."""
        for base in type(self).__mro__:
            for name, member in vars(base).items():
                if isinstance(member, cached_property):
                    vars(self).pop(name, None)

    def leave_out(self, pixels: np.ndarray) -> None:
        """Takes as strays those of another acquisition's that are in use here."""
        pixels = pixels[pixels < self.optics.frames * np.prod(self.optics.frame_shape)]
        self.strays = pixels[self.roles[self._packed_indices(pixels)] != Role.UNUSED]

    @property
    def strays(self) -> np.ndarray:
        """Valid pixels that the run has left out, as flat indices of (frame, row, column)."""
        return self._strays

    @strays.setter
    def strays(self, strays: np.ndarray) -> None:
        strays = np.asarray(strays, np.int64)
        if np.array_equal(strays, self._strays):
            return
        earlier, now = self._packed_indices(self._strays), self._packed_indices(strays)
        self.data[earlier], self.roles[earlier] = self._stray_data, Role.FITTED
        self._strays, self._stray_data = strays, self.data[now]
        self.data[now], self.roles[now] = 0, Role.UNUSED
        self.used_count += len(earlier) - len(now)
        # Gross values may have made most of the mean. A power of four changes no other bit.
        mean = abs(float(self.data.sum(dtype=np.float64))) / self.used_count
        factor = 4.0 ** -round(np.log2(mean or 1) / 2)
        self.data *= factor
        self._stray_data *= factor
        self.data_scale, self.tensor_scale = self.data_scale / factor, self.tensor_scale / factor
        self._forget()

    def with_strays(self) -> tuple[np.ndarray, np.ndarray]:
        """The data and the map of valid pixels, as if none had been left out."""
        data, used = self.data, self.roles != Role.UNUSED
        if len(self._strays):
            data, at = data.copy(), self._packed_indices(self._strays)
            data[at], used[at] = self._stray_data, True
        return data, used

    def _packed_indices(self, flat: np.ndarray) -> np.ndarray:
        layout = self.optics.layout
        places = layout.unpack_frame(np.arange(layout.frame_size)).ravel()
        frame, pixel = np.divmod(flat, places.size)
        return frame * layout.frame_size + places[pixel]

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

    @cached_property
    def _sums(self) -> list[float]:
        """Of the positive data, and of all squares."""

        def sums_in(part: slice) -> tuple[float, float]:
            values = self.data[part]
            light = (values if values.min() >= 0 else values.clip(0)).sum()
            return float(light), inner(values, values)

        parts = [*chunks(self.data.size, 1 << 18)]
        return [*map(sum, zip(*shared_out(sums_in, parts, self.threads), strict=True))]

    @cached_property
    def data_norm(self) -> float:
        return self._sums[1] ** 0.5

    def amplitude_residual(self, amplitude_misfit: float) -> float:
        return (max(amplitude_misfit, 0) / self._sums[0]) ** 0.5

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
