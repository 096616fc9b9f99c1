"""Frames that are corrected a block at a time: binned ones, and those of a long scan."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.counts import Corrections
from phaselift_cli.io.frames.sources import Sources
from phaselift_cli.io.limits import check_memory

BLOCK = 2**21  # values that are corrected at once
PEAKS = 1, 2**12  # of the first block, between which half precision has room to both sides
_COUNT = re.compile(r"(?:(?<=^left out )|(?<=^took ))[\d,]+(?= )")


def read_in_blocks(
    found: Sources, source: DataSource, notes: list[str], is_long: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Pixels are corrected before they are summed, and a sum is valid if all its pixels are.

    A long scan stays in 16 bits: as whole counts, or else in half precision, whose rounding is
    below the noise of four million counts. One map of valid pixels serves while all are alike.
    """
    step, (count, *stored) = source.bin, found.frames.shape
    shape = count, stored[0] // step, stored[1] // step
    plain = source.model_copy(update={"mosaic": source.mosaic and step % 2 == 1})
    corrections, said = Corrections(found, plain, notes), list[str]()
    frames, stream = np.empty(shape, np.uint16 if is_long else np.float32), found.frames.frames()
    length, divisor = max(1, BLOCK // math.prod(stored)), 1.0
    for start in range(0, count, length):
        part = slice(start, start + length)
        raw = gathered(islice(stream, length), min(length, count - start))
        values, usable = corrections.applied(raw, said, part)
        with np.errstate(all="ignore"):
            if step > 1:
                cells = -1, shape[1], step, shape[2], step
                usable = np.asarray(usable.reshape(cells).all(axis=(2, 4)))
                values = values.reshape(cells).sum(axis=(2, 4), dtype=float)
            values[~usable] = 0
            if is_long and not start and found.setup.voltage:
                divisor = _divisor(values)
            values = values if divisor == 1 else values / divisor
            frames = _holding(frames, values, start, is_long, found.frames.name)
        if not start:
            valid = np.broadcast_to(usable[0].copy(), shape) if is_long else np.empty(shape, bool)
        if not valid.strides[0] and not (usable == valid[0]).all():
            valid = valid.copy()
        if valid.strides[0]:
            valid[part] = usable
    notes += [*found.frames.remarks(), *_added_up(said)]
    notes += [f"divided the frames by {divisor:g}, to hold them in 16 bits"] * (divisor != 1)
    return frames, valid


def _divisor(values: np.ndarray) -> float:
    """A power of two for analogue counts, whose unit means nothing."""
    peak = float(values.max())
    if not peak > 0 or PEAKS[0] <= peak <= PEAKS[1] or _are_held(values, np.uint16):
        return 1.0
    return 2.0 ** math.ceil(math.log2(peak / PEAKS[1]))


def _are_held(values: np.ndarray, kind: type | np.dtype) -> bool:
    if kind == np.float16:
        return bool(np.abs(values).max() < np.finfo(np.float16).max)
    return np.array_equal(values.astype(kind), values)


def _holding(
    frames: np.ndarray, values: np.ndarray, start: int, is_long: bool, name: str
) -> np.ndarray:
    """With the values from `start` on, in a wider type if they need one."""
    if not _are_held(values, frames.dtype):
        kind: type = np.float32 if is_long else float
        if is_long and not start and values.max() >= PEAKS[0] and _are_held(values, np.float16):
            kind = np.float16
        if kind != frames.dtype:
            check_memory(name, frames.size * np.dtype(kind).itemsize)
            frames, earlier = np.empty(frames.shape, kind), frames[:start]
            frames[:start] = earlier
    frames[start : start + len(values)] = values
    return frames


def gathered(frames: Iterator[np.ndarray], most: int) -> np.ndarray:
    """The files of one stack may differ in their type."""
    stack, count = np.empty(0), 0
    for count, frame in enumerate(frames, start=1):
        if count == 1:
            stack = np.empty((most, *frame.shape), frame.dtype)
        stack = stack.astype(np.result_type(stack, frame), copy=False)
        stack[count - 1] = frame
    return stack[:count]


def _added_up(notes: list[str]) -> list[str]:
    """The notes of many blocks, each once, with the sum of their counts."""
    totals = Counter[str]()
    for note in notes:
        found = _COUNT.search(note)
        totals[_COUNT.sub("\0", note, 1)] += int(found[0].replace(",", "")) if found else 0
    return [note.replace("\0", f"{total:,}") for note, total in totals.items()]
