"""Load a measurement, however it was saved, in the form that the model expects."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.counts import read_frames
from phaselift_cli.io.frames.geometry import to_model
from phaselift_cli.io.frames.mask_values import read_masks
from phaselift_cli.io.frames.sources import Sources, as_source, find_sources, source_files
from phaselift_cli.io.limits import check_memory, format_shape
from phaselift_cli.io.store.measurement_file import checksum_of, write_measurement

__all__ = [
    "Measurement",
    "load_measurement",
    "measurement_shapes",
    "source_files",
    "write_measurement",
]

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Measurement:
    intensities: np.ndarray  # (L, M2, M1) floats, zero frequency at [0, 0], 0 where invalid
    masks: np.ndarray  # (L, N2, N1), real or complex floats
    valid: np.ndarray | None = None  # booleans like `intensities`; None if every pixel is valid
    truth: np.ndarray | None = None
    source: str = ""
    notes: tuple[str, ...] = ()  # what was left out or assumed, to be shown to the user

    @cached_property
    def checksum(self) -> str:
        """Covers all that the solver sees, and nothing else."""
        return checksum_of(self.intensities, self.masks, self.valid)


def load_measurement(source: Path | DataSource) -> Measurement:
    source = as_source(source)
    found = find_sources(source)
    name = found.frames.name
    check_memory(name, 9 * math.prod(found.full_shape) + 8 * math.prod(_masks_shape(found)))
    notes = [stack.note for stack in (found.frames, found.masks) if stack.note]
    masks = read_masks(found.masks, source, found.is_own, notes)
    frames, valid = read_frames(found, source, notes)
    frames, valid = to_model(frames, valid, masks, found, source, notes)
    is_all_valid = valid.all()
    if not is_all_valid:
        frames[~valid] = 0
    kept = _frames_with_light(frames, masks, name, notes)
    frames, valid, masks = (_compacted(each, kept) for each in (frames, valid, masks))
    _check_range(frames, masks, name)
    given = source.intensities
    return Measurement(
        frames,
        masks,
        None if is_all_valid or valid.all() else valid,
        _truth(found, notes),
        str(given[0] if isinstance(given, tuple) else given),
        tuple(notes),
    )


def measurement_shapes(source: Path | DataSource) -> tuple[Shape, Shape]:
    """The shapes of the masks and the frames, from the headers alone. Empty frames still count."""
    found = find_sources(as_source(source))
    return _masks_shape(found), found.full_shape


def _masks_shape(found: Sources) -> Shape:
    return (found.full_shape[0], *found.masks.shape[1:])


def _frames_with_light(
    frames: np.ndarray, masks: np.ndarray, name: str, notes: list[str]
) -> list[int]:
    if not masks.any():
        raise InputError(f"{name}: every mask is zero, so no light passes")
    kept = [at for at, frame in enumerate(frames) if frame.max() > 0 and masks[at].any()]
    if not kept:
        raise InputError(f"{name}: all frames are empty: no valid pixel is above zero")
    if empty := sorted(set(range(len(frames))) - set(kept)):
        numbers = ", ".join(map(str, empty[:20])) + ", ..." * (len(empty) > 20)
        notes.append(f"left out each empty frame, or frame of an empty mask: {numbers} (from 0)")
    return kept


def _compacted(stack: np.ndarray, kept: list[int]) -> np.ndarray:
    """`stack[kept]` without a second copy."""
    for target, origin in enumerate(kept):
        if target != origin:
            stack[target] = stack[origin]
    return stack[: len(kept)]


def _check_range(frames: np.ndarray, masks: np.ndarray, name: str) -> None:
    """The solver squares these values."""
    for what, values in (("intensities", frames), ("masks", masks.view(masks.real.dtype))):
        peak = max(float(values.max()), -float(values.min()))
        if not 1e-100 < peak < 1e100:
            raise InputError(
                f"{name}: the {what} reach {peak:.3g}, outside the limits of 1e-100 to 1e100"
            )


def _truth(found: Sources, notes: list[str]) -> np.ndarray | None:
    """Only `evaluate` wants it, so one that is of no use stops nothing."""
    if found.truth is None:
        return None
    if found.truth.shape != found.masks.shape[1:]:
        notes.append(f"ignored the truth: its shape {format_shape(found.truth.shape)} fits no mask")
        return None
    truth = found.truth.read()
    if not np.isfinite(truth).all():
        notes.append("ignored the truth: it holds NaN or infinite values")
        return None
    return truth.astype(np.result_type(truth, float), copy=False)
