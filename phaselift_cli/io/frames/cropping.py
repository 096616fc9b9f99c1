"""Cropping and binning frames as they are read, so that the whole detector is never held."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Shape
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.blocks import gathered, read_in_blocks
from phaselift_cli.io.frames.counts import Corrections, read_intensities
from phaselift_cli.io.frames.geometry import SETTLES, stored_beam
from phaselift_cli.io.frames.reduction import Reduction
from phaselift_cli.io.frames.sources import Sources
from phaselift_cli.io.readers.base import Streamed
from phaselift_cli.io.readers.stacks import Stack

LOCATING_FRAMES = 16


@dataclass(frozen=True)
class _Window:
    origin: Shape
    shape: Shape
    wraps: bool = False  # round a beam in the corner

    def of(self, frame: np.ndarray) -> np.ndarray:
        """Zero beyond the detector."""
        lines = [at + np.arange(n) for at, n in zip(self.origin, self.shape, strict=True)]
        rows, columns = (each % n for each, n in zip(lines, frame.shape, strict=True))
        part = frame[rows][:, columns]
        if not self.wraps:
            part[rows != lines[0]], part[:, columns != lines[1]] = 0, 0
        return part

    def on(self, stack: Stack) -> Stack:
        def frames() -> Iterator[np.ndarray]:
            return map(self.of, stack.frames())

        shape = (stack.shape[0], *self.shape)
        fetch = Streamed(lambda: gathered(frames(), shape[0]), frames)
        return replace(stack, shape=shape, fetch=fetch)


def read_reduced(
    found: Sources, source: DataSource, notes: list[str], keeps_counts: bool
) -> tuple[Sources, np.ndarray, np.ndarray]:
    """The sources with zero frequency in the new pixels, the frames, and their valid pixels."""
    reduction = found.reduction
    assert reduction
    beam = stored_beam(found, source)
    if beam is None and source.crop and not source.crop_center:
        beam = _find_beam(found, source, reduction, notes)
    window = _window(found, source, reduction, beam)
    cut = replace(
        found,
        frames=window.on(found.frames),
        valid=list(map(window.on, found.valid)),
        responses=list(map(window.on, found.responses)),
        dark=found.dark and window.on(found.dark),
        flat=found.flat and window.on(found.flat),
        beamstop=found.beamstop and window.on(found.beamstop),
    )
    if not (inside := window.of(np.broadcast_to(True, reduction.stored))[None]).all():
        cut.valid.append(Stack(found.frames.name, inside.shape, inside.copy))
    if beam is not None:
        place = np.subtract(beam, window.origin)
        row, column = (place - (reduction.bin - 1) / 2) / reduction.bin
        is_inside = ((place >= 0) & (place < reduction.cropped)).all()
        cut.zero_frequency = (float(row), float(column)) if is_inside else "auto"
    if reduction.bin == 1 and not keeps_counts:
        return cut, *read_intensities(cut, source, notes)
    return cut, *read_in_blocks(cut, source, notes, keeps_counts)


def _window(
    found: Sources, source: DataSource, reduction: Reduction, beam: tuple[float, float] | None
) -> _Window:
    stored, cropped, step = reduction.stored, reduction.cropped, reduction.bin
    if source.crop_center and np.greater_equal(source.crop_center, stored).any():
        raise InputError(f"{found.frames.name}: data.crop_center lies outside the frames")
    is_pattern = reduction.view.endswith("pattern")
    wraps = beam is not None and not np.minimum(beam, np.subtract(stored, beam) - 1).any()
    middle = (
        source.crop_center
        or (reduction.view not in ("picture", "near field") and beam)
        or np.array(stored) // 2
    )
    # The middle of the reduced frame's central pixel comes as near to it as can be.
    origin = np.floor(middle - np.array(reduction.shape) // 2 * step - step / 2 + 1).astype(int)
    if not (wraps or (is_pattern and source.crop)):
        origin = origin.clip(0, np.subtract(stored, cropped))
    return _Window(tuple(origin.tolist()), cropped, wraps)


def _find_beam(
    found: Sources, source: DataSource, reduction: Reduction, notes: list[str]
) -> tuple[float, float] | None:
    """The centre of the light in the first frames. Masks spread theirs, and show none."""
    from scipy.ndimage import median_filter  # slow to load

    from phaselift_cli.instruments.ptychography.beam import mean_frame

    if reduction.view not in ("scan pattern", "point"):
        return None
    corrections, total, counts = Corrections(found, source, []), np.zeros(()), np.zeros((), int)
    lit = 0
    for at, raw in enumerate(found.frames.frames()):
        frames, valid = corrections.applied(np.array(raw)[None], [], slice(at, at + 1))
        total, counts = total + np.where(valid, frames, 0), counts + valid
        lit += bool(frames.max(where=valid, initial=0) > 0)
        if lit == LOCATING_FRAMES and reduction.view == "scan pattern":
            break
    if not total.sum() > 0:
        return None
    mean = median_filter(mean_frame(total / np.maximum(counts, 1), counts > 0), 3, mode="wrap")
    floor, shape = np.median(mean), np.array(mean.shape)
    light = np.maximum(mean - floor - 0.05 * (mean.max() - floor), 0)
    if not light.any():
        return None
    waves = [np.exp(2j * np.pi * np.arange(length) / length) for length in shape]
    turns = np.angle([light.sum(axis=1) @ waves[0], light.sum(axis=0) @ waves[1]]) / (2 * np.pi)
    beam = np.rint(turns * shape).astype(int) % shape
    if reduction.view == "scan pattern" and np.abs(turns).max() < 1 / 24:
        beam[:] = 0
    cure = SETTLES if reduction.view == "scan pattern" else "data.crop_center settles it"
    notes.append(f"cropped the frames round the centre of their light, {beam.tolist()}; {cure}")
    return float(beam[0]), float(beam[1])
