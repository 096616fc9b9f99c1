"""Measured intensities as an engine holds them: packed, of mean 1, and with each pixel's role."""

import copy
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from phaselift_cli.core.latest import Latest
from phaselift_cli.core.layout import Layout
from phaselift_cli.core.native import aligned_zeros
from phaselift_cli.core.pointwise import chunks, inner
from phaselift_cli.core.threads import shared_out
from phaselift_cli.engines.ascent import DataWeights
from phaselift_cli.engines.outliers import find_outliers
from phaselift_cli.errors import InputError
from phaselift_cli.models.detector import Role

Which = slice | np.ndarray
HELD_OUT, HELD_OUT_IF_SCARCE = 0.08, 0.02  # shares of the pixels
FEWEST_HELD_OUT, ENOUGH_HELD_OUT = 300, 60_000  # pixels, to decide a trial
PERIOD = 61  # frames, after which held-out pixels repeat where roles are stored only once


@dataclass(frozen=True, eq=False)
class Frames:
    """A long scan's data stay 16-bit counts. Its roles may be those of the first few frames,
    which then repeat."""

    layout: Layout
    shape: tuple[int, ...]  # (frame, row, column)
    real_type: type
    data: np.ndarray  # flat; zero where a pixel is not used
    roles: np.ndarray
    scale: float = 1.0  # the user's data are this times the solver's
    threads: int = 1
    _latest: Latest = field(default_factory=Latest, init=False)

    def holding(
        self, intensities: np.ndarray, valid: np.ndarray | None, beam: tuple[int, int] = (0, 0)
    ) -> Self:
        """These intensities, with the pixel `beam` rolled to the corner."""
        is_counts, layout = intensities.dtype == np.uint16, self.layout
        is_whole = valid is None or valid.all()
        used = np.broadcast_to(True if is_whole else np.asarray(valid, bool), self.shape)
        where: Any = [True] * self.count if is_whole else used
        pairs = list(zip(intensities, where, strict=True))
        light = sum(float(frame.sum(dtype=np.float64, where=use)) for frame, use in pairs)
        if not 0 < light < np.inf:
            cause = "hold no light" if np.isfinite(light) else "hold NaN or infinity"
            raise InputError(f"the intensities {cause} in their valid pixels")
        scale = light / (intensities.size if is_whole else sum(map(np.count_nonzero, used)))

        def pack(frame: np.ndarray, out: np.ndarray) -> None:
            layout.pack_frame(
                np.roll(frame, np.negative(beam), (0, 1)) if any(beam) else frame, out
            )

        data = aligned_zeros(self.size, np.uint16 if is_counts else self.real_type)
        is_shared = not used.strides[0]
        roles = np.empty(
            (1 if is_counts and is_shared else self.count, layout.frame_size), np.uint8
        )
        for at in range(1 if is_shared else self.count):
            pack(used[at].astype(np.uint8), roles[at])
        roles[1 if is_shared else self.count :] = roles[0]
        scaled = np.empty(self.shape[1:], data.dtype)
        for (frame, use), out in zip(pairs, data.reshape(self.count, -1), strict=True):
            if use is not True:
                scaled[:] = 0
            np.divide(frame, 1 if is_counts else scale, out=scaled, where=use, casting="unsafe")
            pack(scaled, out)
        return replace(self, data=data, roles=roles.ravel(), scale=scale)

    @property
    def count(self) -> int:
        return self.shape[0]

    @property
    def size(self) -> int:
        return self.count * self.layout.frame_size

    @property
    def has_counts(self) -> bool:
        return self.data.dtype == np.uint16

    @property
    def unit(self) -> float:
        """Of `data`, in the solver's."""
        return 1 / self.scale if self.has_counts else 1.0

    # Reading

    def _rows(self, packed: np.ndarray, which: Which) -> np.ndarray:
        rows = packed.reshape(-1, self.layout.frame_size)
        return rows[which if len(rows) == self.count else np.arange(self.count)[which] % len(rows)]

    def _floats(self, which: Which) -> np.ndarray:
        rows = self._rows(self.data, which)
        return rows * self.real_type(self.unit) if self.has_counts else rows

    def unpack(self, packed: np.ndarray, which: Which = slice(None)) -> np.ndarray:
        """Some frames of an array in the data's order, as (frame, row, column)."""
        return self.layout.unpack(self._rows(packed, which))

    def read(self, which: Which = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The data and the roles, as (frame, row, column)."""
        return self.layout.unpack(self._floats(which)), self.unpack(self.roles, which)

    def sample(self, packed: np.ndarray | None = None, count: int = 1 << 15) -> np.ndarray:
        """About `count` evenly spaced values of the data or of an array like them, from the pixels
        in use."""
        step = max(1, self.size // count)
        while np.gcd(step, self.size) > 1:
            step += 1
        at = np.arange(0, self.size, step)
        at = at[self.roles[at % self.roles.size] != Role.UNUSED]
        return self.data[at] * self.real_type(self.unit) if packed is None else packed[at]

    # Figures

    def _counted(self, role: Role | None = None) -> np.ndarray:
        rows = self.roles.reshape(-1, self.layout.frame_size)
        counts = [np.count_nonzero(row == int(role) if role else row) for row in rows]
        return np.resize(counts, self.count)

    @cached_property
    def used_by_frame(self) -> np.ndarray:
        return self._counted()

    @cached_property
    def used_count(self) -> int:
        return int(self.used_by_frame.sum())

    @cached_property
    def held_out_count(self) -> int:
        return int(self._counted(Role.HELD_OUT).sum())

    @property
    def is_whole(self) -> bool:
        return self.used_count == math.prod(self.shape)

    @cached_property
    def light_by_frame(self) -> np.ndarray:
        return self._rows(self.data, slice(None)).sum(axis=1, dtype=np.float64) * self.unit

    @cached_property
    def mean_frame(self) -> np.ndarray:
        """Of a sample of the frames. A pixel that none of them uses has the mean level."""
        sums, counts = np.zeros((2, self.layout.frame_size))
        for at in np.arange(self.count)[:: -(-self.count // 1024), None]:
            sums, counts = sums + self._floats(at)[0], counts + (self._rows(self.roles, at)[0] != 0)
        return self.layout.unpack_frame(np.where(counts, sums.clip(0) / counts.clip(1), 1))

    @cached_property
    def typical_level(self) -> float:
        """The median of the positive data. The mean would follow a bright central peak."""
        sample = self.sample()
        return float(np.median(sample[sample > 0])) if (sample > 0).any() else 1.0

    @cached_property
    def _sums(self) -> list[float]:
        """Of the positive data, and of all squares."""

        def sums_in(part: slice) -> tuple[float, float]:
            values = self.data[part] * np.float32(self.unit) if self.has_counts else self.data[part]
            light = (values if values.min() >= 0 else values.clip(0)).sum()
            return float(light), inner(values, values)

        parts = [*chunks(self.size, 1 << 18)]
        return [*map(sum, zip(*shared_out(sums_in, parts, self.threads), strict=True))]

    @property
    def norm(self) -> float:
        return self._sums[1] ** 0.5

    def amplitude_residual(self, amplitude_misfit: float) -> float:
        return (max(amplitude_misfit, 0) / self._sums[0]) ** 0.5

    def weights(self, weighted: bool) -> DataWeights:
        return DataWeights(self.data, self.roles, 0.2 * self.typical_level if weighted else 0.0)

    # Other frames from these

    def subset(self, which: Which) -> Self:
        """As floats, with the roles in full."""
        data, roles = self._floats(which), self._rows(self.roles, which)
        shape = (len(data), *self.shape[1:])
        return replace(self, shape=shape, data=data.ravel(), roles=roles.ravel())

    def holding_out(self, seed: int, is_scarce: bool = False) -> Self:
        """The split for cross-validation: some pixels are predicted, and not fitted."""
        return self._latest.get(f"split {seed} {is_scarce}", lambda: self._split(seed, is_scarce))

    def _split(self, seed: int, is_scarce: bool) -> Self:
        share = HELD_OUT_IF_SCARCE if is_scarce else max(ENOUGH_HELD_OUT / self.used_count, 0.01)
        share = min(max(share, FEWEST_HELD_OUT / self.used_count), HELD_OUT)
        rng, period = np.random.default_rng([seed, *self.shape]), min(self.count, PERIOD)
        lots = rng.integers(0, 256, (period, *self.shape[1:]), np.uint8)
        factors = self.layout.pack(1 + (lots < 256 * share).astype(np.uint8)).reshape(period, -1)
        roles = self._rows(
            self.roles, np.arange(self.count if self.roles.size == self.size else period)
        )
        for at, row in enumerate(roles):
            row *= factors[at % period]
        split = copy.copy(self)  # the figures of the data stay
        vars(split).update(roles=roles.ravel(), _latest=Latest())
        vars(split).pop("held_out_count", None)
        return split

    def _packed_places(self, pixels: np.ndarray) -> np.ndarray:
        places = self.layout.unpack_frame(np.arange(self.layout.frame_size)).ravel()
        frame, pixel = np.divmod(pixels, places.size)
        return frame * self.layout.frame_size + places[pixel]

    def in_use(self, pixels: np.ndarray) -> np.ndarray:
        """Of flat indices of (frame, row, column), those that are."""
        pixels = pixels[pixels < math.prod(self.shape)]
        return pixels[self.roles[self._packed_places(pixels) % self.roles.size] != Role.UNUSED]

    def without(self, outliers: np.ndarray | None) -> Self:
        if outliers is None or not len(outliers):
            return self
        return self._latest.get("without", lambda: self._without(outliers), outliers)

    def _without(self, outliers: np.ndarray) -> Self:
        data, roles = aligned_zeros(self.size, self.real_type), self.roles.copy()
        data[:], at = self.data, self._packed_places(outliers)
        data[at], roles[at] = 0, Role.UNUSED
        # Gross values may have made most of the mean. A power of four changes no other bit.
        mean = abs(float(data.sum(dtype=np.float64))) / np.count_nonzero(roles)
        data *= (factor := 4.0 ** -round(np.log2(mean or 1) / 2))
        return replace(self, data=data, roles=roles, scale=self.scale / factor)

    def outliers(self, fitted: np.ndarray, scale: float, count: float) -> np.ndarray:
        """As flat indices of (frame, row, column). `fitted`, and the size of a `count`, are in
        the units of frames of that `scale`."""
        data = self.data if scale == self.scale else self.data * (self.scale / scale)
        marks = find_outliers(fitted, data, self.roles != Role.UNUSED, self.layout, count)
        return np.flatnonzero(self.layout.unpack(marks)) if marks.any() else np.zeros(0, np.int64)
