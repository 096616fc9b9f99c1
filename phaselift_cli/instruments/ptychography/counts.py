"""The frames of a long scan stay 16-bit counts, which the sweep widens as it reads them."""

import copy
import math
from functools import cached_property
from typing import Self

import numpy as np

from phaselift_cli.core.native import aligned_zeros
from phaselift_cli.optics.detector import Role
from phaselift_cli.optics.scan import ScanOptics
from phaselift_cli.problems.intensity import IntensityProblem, Split

SPLIT_FRAMES = 61  # after which the held-out pixels repeat, if all frames have the same roles
HELD_OUT = 60_000  # pixels are enough to decide a trial


class ScanData(IntensityProblem):
    """With counts, the `roles` are those of one frame if all frames agree on them."""

    optics: ScanOptics
    beam = (0, 0)  # it is rolled to the corner
    _split_rim = np.array(False)  # that `split` was made for

    @property
    def has_counts(self) -> bool:
        return self.data.dtype == np.uint16

    def _take_data(self, intensities: np.ndarray, valid: np.ndarray | None) -> None:
        def rolled(frames: np.ndarray) -> np.ndarray:
            return np.roll(frames, np.negative(self.beam), (-2, -1)) if any(self.beam) else frames

        if intensities.dtype != np.uint16:
            return super()._take_data(rolled(intensities), None if valid is None else rolled(valid))
        optics, pack = self.optics, self.optics.layout.pack_frame
        used = np.broadcast_to(True if valid is None else valid, intensities.shape)
        self.used_count = sum(map(np.count_nonzero, used))
        self.data = aligned_zeros(optics.size, np.uint16)
        roles = np.empty((len(used) if used.strides[0] else 1, optics.layout.frame_size), np.uint8)
        for at in range(len(roles)):
            roles[at] = pack(rolled(used[at]))
        for at, packed in enumerate(self.data.reshape(optics.frames, -1)):
            packed[:] = pack(rolled(intensities[at])) * roles[at % len(roles)]
        self.roles = roles.ravel()
        self.data_scale = float(self.data.sum(dtype=np.uint64)) / self.used_count
        optics.count_unit = 1 / self.data_scale

    def read(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The packed data and roles of some frames, as floats and in full."""
        optics = self.optics
        data, roles = (a.reshape(-1, optics.layout.frame_size) for a in (self.data, self.roles))
        unit = optics.real_type(optics.count_unit if self.has_counts else 1)
        return data[frames] * unit, roles[frames % len(roles)]

    def widened(self, frames: np.ndarray) -> Self:
        twin = copy.copy(self)
        twin.data, twin.roles = (each.ravel() for each in self.read(frames))
        twin.used_count = int(np.count_nonzero(twin.roles))
        twin._forget()
        return twin

    def linear(self) -> Self:
        wide = self.widened(np.arange(self.optics.frames)) if self.has_counts else self
        return super(ScanData, wide).linear()

    def sample(self, packed: np.ndarray, count: int = 1 << 15) -> np.ndarray:
        if not self.has_counts:
            return super().sample(packed, count)
        at = np.random.default_rng(0).integers(0, packed.size, count)
        values = packed[at[self.roles[at % self.roles.size] != Role.UNUSED]]
        return values * self.optics.count_unit if packed is self.data else values

    @cached_property
    def data_norm(self) -> float:
        if not self.has_counts:
            return super().data_norm
        parts = np.array_split(np.arange(self.optics.frames), 1 + self.data.size // 2**18)
        return float(np.linalg.norm([np.linalg.norm(self.read(part)[0]) for part in parts]))

    def amplitude_residual(self, amplitude_misfit: float) -> float:
        if not self.has_counts:
            return super().amplitude_residual(amplitude_misfit)
        return (max(amplitude_misfit, 0) / self.used_count) ** 0.5

    def refresh(self) -> None:
        if not np.array_equal(self.values["rim"], self._split_rim):
            vars(self).pop("split", None)

    @cached_property
    def split(self) -> Split:
        """The detector's `rim` is held out too."""
        optics, rng = self.optics, np.random.default_rng(self.choices.seed)
        share = np.clip(HELD_OUT / self.used_count, 0.01, 0.08)
        given = self.roles.reshape(-1, optics.layout.frame_size)[: 1 if self.is_whole else None]
        roles = given.copy() if len(given) > 1 else np.tile(given, (SPLIT_FRAMES, 1))
        factors = np.full((SPLIT_FRAMES, optics.layout.frame_size), Role.FITTED, np.uint8)
        pixels = SPLIT_FRAMES * math.prod(optics.frame_shape)
        chosen = rng.integers(pixels, size=round(share * pixels))
        factors.ravel()[self._packed_indices(chosen)] = Role.HELD_OUT
        self._split_rim = rim = self.values["rim"]
        if rim.any():
            factors[:, optics.layout.pack_frame(rim)] = Role.HELD_OUT
        for at, frame in enumerate(roles):
            frame *= factors[at % SPLIT_FRAMES]
        counts = np.array([np.count_nonzero(frame == int(Role.HELD_OUT)) for frame in roles])
        return Split(roles.ravel(), int(np.resize(counts, optics.frames).sum()))
