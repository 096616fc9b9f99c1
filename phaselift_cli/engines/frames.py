"""Measured intensities as an engine holds them: packed, of mean 1, and with each pixel's role."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from phaselift_cli.core.latest import Latest
from phaselift_cli.core.layout import Layout
from phaselift_cli.core.native import aligned_array, aligned_zeros
from phaselift_cli.core.pointwise import chunks, inner
from phaselift_cli.core.threads import shared_out
from phaselift_cli.engines.ascent import DataWeights
from phaselift_cli.errors import InputError
from phaselift_cli.models.detector import Role

Which = slice | np.ndarray
HELD_OUT, HELD_OUT_IF_SCARCE = 0.08, 0.02  # shares of the pixels
FEWEST_HELD_OUT, ENOUGH_HELD_OUT = 300, 60_000  # pixels, to decide a trial
PERIOD = 61  # frames, after which held-out pixels repeat where roles are stored only once
COUNT_TYPES = np.uint16, np.float16
_NONE = np.zeros(0, np.int64)


class LeftOut(NamedTuple):
    """Valid data that a fit does without."""

    values: np.ndarray = _NONE  # flat indices of (frame, row, column)
    pixels: np.ndarray = _NONE  # of (row, column), in all frames
    frames: np.ndarray = _NONE

    def any(self) -> bool:
        return any(map(len, self))


@dataclass(frozen=True, eq=False)
class Frames:
    """A long scan's data stay counts of 16 bits, whole or in half precision. Its frames share a row
    of roles where theirs are alike, and single values that are left out stand in a list."""

    layout: Layout
    shape: tuple[int, ...]  # (frame, row, column)
    real_type: type
    data: np.ndarray  # flat; floats are zero where a pixel is not used
    roles: np.ndarray
    scale: float = 1.0  # the user's data are this times the solver's
    threads: int = 1
    offset: float = 0.0  # that is still to be taken from counts
    shared_rows: np.ndarray | None = None  # of the roles, for each frame; else each has its own
    strays: np.ndarray = field(default_factory=_NONE.copy)  # sorted places in `data`; not in use
    _latest: Latest = field(default_factory=Latest, init=False)

    def holding(
        self, intensities: np.ndarray, valid: np.ndarray | None, beam: tuple[int, int] = (0, 0)
    ) -> Self:
        """These intensities, with the pixel `beam` rolled to the corner."""
        is_counts, layout = intensities.dtype in COUNT_TYPES, self.layout
        is_whole = valid is None or valid.all()
        used = np.broadcast_to(True if is_whole else np.asarray(valid, bool), self.shape)
        where: Any = [True] * self.count if is_whole else used
        pairs = list(zip(intensities, where, strict=True))
        lights = [float(frame.sum(dtype=np.float64, where=use)) for frame, use in pairs]
        if not 0 < (light := sum(lights)) < np.inf:
            cause = "hold no light" if np.isfinite(light) else "hold NaN or infinity"
            raise InputError(f"the intensities {cause} in their valid pixels")
        scale = light / (intensities.size if is_whole else sum(map(np.count_nonzero, used)))

        def pack(frame: np.ndarray, out: np.ndarray) -> None:
            layout.pack_frame(
                np.roll(frame, np.negative(beam), (0, 1)) if any(beam) else frame, out
            )

        data = aligned_array(self.size, intensities.dtype.type if is_counts else self.real_type)
        rows = np.zeros(self.count, np.int64)
        if used.strides[0]:
            known: dict[bytes, int] = {}
            rows[:] = [known.setdefault(np.packbits(each).tobytes(), len(known)) for each in used]
        first = np.unique(rows, return_index=True)[1]
        roles = np.empty((len(first), layout.frame_size), np.uint8)
        for at, out in zip(first, roles, strict=True):
            pack(used[at].astype(np.uint8), out)
        roles = roles if is_counts or len(first) == self.count else roles[rows]
        scaled = np.empty(self.shape[1:], data.dtype)
        for (frame, use), out in zip(pairs, data.reshape(self.count, -1), strict=True):
            if use is not True:
                scaled[:] = 0
            if is_counts:
                np.copyto(scaled, frame, where=use)
            else:
                np.divide(frame, scale, out=scaled, where=use, casting="unsafe")
            pack(scaled, out)
        shared = rows if len(roles) < self.count else None
        held = replace(self, data=data, roles=roles.ravel(), scale=scale, shared_rows=shared)
        vars(held)["light_by_frame"] = np.array(lights) / scale
        return held

    @property
    def count(self) -> int:
        return self.shape[0]

    @property
    def size(self) -> int:
        return self.count * self.layout.frame_size

    @property
    def has_counts(self) -> bool:
        return self.data.dtype in COUNT_TYPES

    @property
    def unit(self) -> float:
        """Of `data`, in the solver's."""
        return 1 / self.scale if self.has_counts else 1.0

    # Reading

    def _rows(self, packed: np.ndarray, which: Which) -> np.ndarray:
        return packed.reshape(-1, self.layout.frame_size)[which]

    @property
    def role_rows(self) -> np.ndarray:
        return np.arange(self.count) if self.shared_rows is None else self.shared_rows

    @cached_property
    def stray_bounds(self) -> np.ndarray:
        """Where each frame's strays begin, and the last one's end."""
        return np.searchsorted(self.strays, np.arange(self.count + 1) * self.layout.frame_size)

    def _roles(self, which: Which) -> np.ndarray:
        if self.shared_rows is None and not len(self.strays):
            return self._rows(self.roles, which)
        roles, bounds = self._rows(self.roles, self.role_rows[which]), self.stray_bounds
        for row, at in zip(roles, np.arange(self.count)[which], strict=True):
            row[self.strays[bounds[at] : bounds[at + 1]] - at * len(row)] = Role.UNUSED
        return roles

    def _parted_roles(self, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """A copy in which different kinds of frame share no row; a frame of each; and the rows."""
        keys = self.role_rows * (kinds.max() + 1) + kinds
        _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) == self.count:
            return self._rows(self.roles, self.role_rows), np.arange(self.count), None
        return self._rows(self.roles, self.role_rows[first]), first, rows

    def _floats(self, which: Which) -> np.ndarray:
        rows = self._rows(self.data, which)
        if not self.has_counts:
            return rows
        return self._in_own_unit(rows) * (self._roles(which) != 0)

    def _in_own_unit(self, data: np.ndarray) -> np.ndarray:
        return (data - self.real_type(self.offset)) * self.real_type(self.unit)

    def _parts(self) -> list[slice]:
        return [*chunks(self.count, max((1 << 18) // self.layout.frame_size, 1))]

    def unpack(self, packed: np.ndarray, which: Which = slice(None)) -> np.ndarray:
        """Some frames of an array in the data's order, as (frame, row, column)."""
        return self.layout.unpack(self._rows(packed, which))

    def read(self, which: Which = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The data and the roles, as (frame, row, column)."""
        return self.layout.unpack(self._floats(which)), self.layout.unpack(self._roles(which))

    def sample(self, packed: np.ndarray | None = None, count: int = 1 << 15) -> np.ndarray:
        """About `count` evenly spaced values of the data or of an array like them, from the pixels
        in use."""
        step = max(1, self.size // count)
        while np.gcd(step, self.size) > 1:
            step += 1
        at = np.arange(0, self.size, step)
        at = at[self._shared_roles(at) != Role.UNUSED]
        at = at[~np.isin(at, self.strays)] if len(self.strays) else at
        return self._in_own_unit(self.data[at]) if packed is None else packed[at]

    def _shared_roles(self, places: np.ndarray) -> np.ndarray:
        """At places in `data`, as if there were no strays."""
        if self.shared_rows is None:
            return self.roles[places]
        frames, pixels = np.divmod(places, size := self.layout.frame_size)
        return self.roles[self.shared_rows[frames] * size + pixels]

    # Figures

    def _counted(self, role: Role | None = None) -> np.ndarray:
        rows = self.roles.reshape(-1, self.layout.frame_size)
        counts = [np.count_nonzero(row == int(role) if role else row) for row in rows]
        strays = self.strays[self._shared_roles(self.strays) == role] if role else self.strays
        fewer = np.bincount(strays // self.layout.frame_size, minlength=self.count)
        return np.array(counts)[self.role_rows] - fewer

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
        return np.concatenate([self._floats(at).sum(axis=1, dtype=float) for at in self._parts()])

    @property
    def levels(self) -> np.ndarray:
        return self.light_by_frame / np.maximum(self.used_by_frame, 1)

    def values(self, frame: int) -> np.ndarray:
        """Those in use."""
        at = slice(frame, frame + 1)
        return self._floats(at)[self._roles(at) != 0]

    def _sampled(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for at in range(0, self.count, -(-self.count // 1024)):
            yield (
                self._floats(slice(at, at + 1))[0],
                self._roles(slice(at, at + 1))[0] != 0,
            )

    @property
    def may_have_dead_pixels(self) -> bool:
        return not self._floats(slice(1)).min() > 0

    def lit_and_used(self) -> tuple[np.ndarray, np.ndarray]:
        """For each pixel, in how many of a sample of frames it is not zero; and is in use."""
        lit, used = np.zeros((2, self.layout.frame_size), np.int16)
        for values, is_used in self._sampled():
            lit += values != 0
            used += is_used
        return self.layout.unpack_frame(lit), self.layout.unpack_frame(used)

    @cached_property
    def mean_frame(self) -> np.ndarray:
        """Of a sample of the frames. A pixel that none of them uses has the mean level."""
        sums, counts = np.zeros((2, self.layout.frame_size))
        for values, is_used in self._sampled():
            sums, counts = sums + values, counts + is_used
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
            values = self._floats(part).ravel()
            light = (values if values.min() >= 0 else values.clip(0)).sum()
            return float(light), inner(values, values)

        return [*map(sum, zip(*shared_out(sums_in, self._parts(), self.threads), strict=True))]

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
        data, roles = self._floats(which), self._roles(which)
        shape = (len(data), *self.shape[1:])
        data, roles = data.ravel(), roles.ravel()
        return replace(
            self, shape=shape, data=data, roles=roles, offset=0.0, shared_rows=None, strays=_NONE
        )

    def holding_out(self, seed: int, is_scarce: bool = False) -> Self:
        """The split for cross-validation: some pixels are predicted, and not fitted."""
        return self._latest.get(f"split {seed} {is_scarce}", lambda: self._split(seed, is_scarce))

    def _split(self, seed: int, is_scarce: bool) -> Self:
        share = HELD_OUT_IF_SCARCE if is_scarce else max(ENOUGH_HELD_OUT / self.used_count, 0.01)
        share = min(max(share, FEWEST_HELD_OUT / self.used_count), HELD_OUT)
        rng, period = np.random.default_rng([seed, *self.shape]), min(self.count, PERIOD)
        lots = rng.integers(0, 256, (period, *self.shape[1:]), np.uint8)
        factors = self.layout.pack(1 + (lots < 256 * share).astype(np.uint8)).reshape(period, -1)
        roles, frames, rows = self._parted_roles(np.arange(self.count) % period)
        for at, row in zip(frames, roles, strict=True):
            row *= factors[at % period]
        split = copy.copy(self)  # the figures of the data stay
        vars(split).update(roles=roles.ravel(), shared_rows=rows, _latest=Latest())
        vars(split).pop("held_out_count", None)
        return split

    def without(self, left_out: LeftOut, offset: np.ndarray | None = None) -> Self:
        """`offset` is the camera's, in the user's units."""
        if not (left_out.any() or offset):
            return self
        make = partial(self._without, left_out, float(offset or 0))
        return self._latest.get("without", make, *left_out, offset)

    def _without(self, left_out: LeftOut, offset: float) -> Self:
        """Of mean 1 again, as gross values may have made most of it. Counts are not copied."""
        roles, _, shared = self._parted_roles(np.isin(np.arange(self.count), left_out.frames))
        other = replace(self, roles=roles.ravel(), shared_rows=shared)
        roles[:, self.layout.places_of(left_out.pixels)] = Role.UNUSED
        roles[other.role_rows[left_out.frames]] = Role.UNUSED
        strays = np.union1d(self.strays, self.layout.places_of(left_out.values))
        if self.has_counts:
            other = replace(other, offset=offset, strays=strays[other._shared_roles(strays) != 0])
        else:
            other.roles[strays] = Role.UNUSED
            other = replace(other, data=aligned_zeros(self.size, self.real_type))
            np.subtract(self.data, offset / self.scale, out=other.data, where=other.roles != 0)
        mean = abs(float(other.light_by_frame.sum())) / other.used_count or 1.0
        if not self.has_counts:
            other.data[:] /= mean
        return replace(other, scale=self.scale * mean)
