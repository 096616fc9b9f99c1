"""From the detector's coordinates to the model's, where zero frequency is at [0, 0]."""

from itertools import product

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.coded.alignment import (
    FLIPS,
    Pixel,
    find_beam,
    is_beam_in_corner,
    turned,
)
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.sources import Sources
from phaselift_cli.io.limits import format_shape

SETTLES = "data.zero_frequency settles it"


def to_model(
    frames: np.ndarray,
    valid: np.ndarray,
    masks: np.ndarray,
    found: Sources,
    source: DataSource,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Transpose, flip, pad to the full pattern, move the beam to the corner, hide the beamstop."""
    detector = _Detector(frames.shape[1:], source)
    frames, valid = (
        _padded(turned(each, source.transpose is True, source.flip), found.full_shape)
        for each in (frames, valid)
    )
    stated, rest = found.zero_frequency, (0.0, 0.0)
    if stated == "corner":
        beam = (0, 0)
    elif stated == "center":
        beam = detector.middle
    elif isinstance(stated, tuple):
        row, column = _stated_beam(stated, detector, found)
        beam = round(row), round(column)
        rest = row - beam[0], column - beam[1]
    else:
        is_centred = stated == "near-center" or detector.shape != frames.shape[1:]
        beam = _detect_beam(frames, valid, masks, detector, is_centred, notes)
    if beam != (0, 0):
        for frame in (*frames, *valid):
            frame[:] = np.roll(frame, (-beam[0], -beam[1]), axis=(0, 1))
    _hide_beamstop(valid, rest, source, notes)
    return frames, valid, _tilted(masks, rest, frames.shape[1:]) if any(rest) else masks


def _tilted(masks: np.ndarray, shift: tuple[float, float], period: tuple[int, ...]) -> np.ndarray:
    """Masks whose patterns lie a fraction of a pixel further on, so no count is resampled."""
    rows, columns = np.ogrid[: masks.shape[1], : masks.shape[2]]
    turns = rows * shift[0] / period[0] + columns * shift[1] / period[1]
    return masks * np.exp(2j * np.pi * turns).astype(np.result_type(masks, np.complex64))


def to_camera(
    frames: np.ndarray, valid: np.ndarray, found: Sources, source: DataSource, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, tuple[float, float] | None]:
    """Transposed and flipped alone, with the place of zero frequency if that is stated."""
    if source.full_shape:
        raise InputError(
            f"{found.frames.name}: data.full_shape belongs to masked Fourier data without optics"
        )
    detector, stated = _Detector(frames.shape[1:], source), found.zero_frequency
    # One map may stand for all frames.
    frames, valid = (
        np.ascontiguousarray(turned(each, source.transpose is True, source.flip))
        for each in (frames, valid if valid.strides[0] else valid[:1])
    )
    beam: tuple[float, float] | None
    if isinstance(stated, tuple):
        beam = _stated_beam(stated, detector, found)
    else:
        beam = {"corner": (0, 0), "center": detector.middle}.get(stated)
    _hide_beamstop(valid, beam or detector.middle, source, notes)
    valid = valid if len(valid) == len(frames) else np.broadcast_to(valid, frames.shape)
    return frames, valid, beam


def stored_beam(found: Sources, source: DataSource) -> tuple[float, float] | None:
    """Zero frequency in the stored frames, if it is stated."""
    detector, stated = _Detector(found.frames.shape[1:], source), found.zero_frequency
    if isinstance(stated, tuple):
        _stated_beam(stated, detector, found)
        return stated
    if stated not in ("corner", "center"):
        return None
    row, column = detector.stored((0, 0) if stated == "corner" else detector.middle)
    return row, column


def _stated_beam(
    stated: tuple[float, float], detector: "_Detector", found: Sources
) -> tuple[float, float]:
    if np.greater_equal(stated, detector.stored_shape).any():
        raise InputError(
            f"{found.frames.name}: data.zero_frequency [{stated[0]:g}, {stated[1]:g}] lies outside "
            f"the frames, whose shape is {format_shape(detector.stored_shape)}"
        )
    return detector.from_stored(stated)


def _hide_beamstop(
    valid: np.ndarray, beam: tuple[float, float], source: DataSource, notes: list[str]
) -> None:
    if isinstance(source.beamstop, float):
        sides = zip(valid.shape[1:], beam, strict=True)
        rows, columns = ((np.arange(n) - at + n / 2) % n - n / 2 for n, at in sides)
        shadow = np.hypot(rows[:, None], columns) <= source.beamstop / source.bin
        valid &= ~shadow
        notes.append(f"left out {np.count_nonzero(shadow):,} pixels a frame behind the beamstop")


class _Detector:
    """The stored frames, and their coordinates once they are transposed and flipped."""

    def __init__(self, stored_shape: tuple[int, ...], source: DataSource) -> None:
        self._step, self._flipped = -1 if source.transpose else 1, FLIPS[source.flip]
        self.stored_shape, self.shape = stored_shape, stored_shape[:: self._step]
        self.middle = (self.shape[0] // 2, self.shape[1] // 2)

    def from_stored(self, pixel: tuple[float, float]) -> tuple[float, float]:
        return self._mirrored(*pixel[:: self._step])

    def stored(self, pixel: Pixel) -> list[float]:
        return list(self._mirrored(*pixel)[:: self._step])

    def _mirrored(self, row: float, column: float) -> tuple[float, float]:
        return (
            self.shape[0] - 1 - row if -2 in self._flipped else row,
            self.shape[1] - 1 - column if -1 in self._flipped else column,
        )


def _padded(stack: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if stack.shape == shape:
        return np.ascontiguousarray(stack)
    return np.pad(stack, [(0, full - seen) for full, seen in zip(shape, stack.shape, strict=True)])


def _detect_beam(
    frames: np.ndarray,
    valid: np.ndarray,
    masks: np.ndarray,
    detector: _Detector,
    is_centred: bool,
    notes: list[str],
) -> Pixel:
    """A shifted pattern is also that of a tilted object, so only clear evidence moves the beam."""
    is_centred = is_centred or _is_light_central(frames, masks)
    if not is_centred and is_beam_in_corner(frames, masks, valid):
        return (0, 0)
    usual, name = (detector.middle, "centre") if is_centred else ((0, 0), "corner")
    beam = find_beam(frames, masks, valid)
    if beam is None:
        notes.append(f"the frames do not show zero frequency; assumed the {name}; {SETTLES}")
        return usual
    offset = np.abs(np.subtract(beam.pixel, detector.middle))
    is_central = (offset <= np.array(detector.shape) / 6).all()
    if is_central and beam.strength_at((0, 0)) < 0.5:
        usual, name, is_centred = detector.middle, "centre", True
    place = detector.stored(beam.pixel)
    if is_centred and beam.is_sharp and beam.strength_at(usual) < 0.2:
        notes.append(f"found zero frequency off the centre, at {place}; {SETTLES}")
        return beam.pixel
    if is_centred or beam.strength_at(usual) < 0.2:
        doubt = "" if beam.pixel == usual else f", though the light is centred on {place}"
        notes.append(f"took the {name} of the frames for zero frequency{doubt}; {SETTLES}")
    return usual


def _is_light_central(frames: np.ndarray, masks: np.ndarray) -> bool:
    """Smooth masks, such as a defocus, leave a broad spot with no speckle to correlate.

    A pattern's first Fourier coefficient is the likeness of the field's neighbouring pixels. It
    has the sign of the masks' own, unless the pattern was moved by half a period.
    """
    agreement, sample = np.zeros(2), range(0, len(frames), -(-len(frames) // 8))
    with np.errstate(all="ignore"):
        for at, axis in product(sample, (0, 1)):
            frame, mask = (np.moveaxis(each[at], axis, 0) for each in (frames, masks))
            profile = frame.sum(axis=1, dtype=float)
            wave = np.exp(2j * np.pi * np.arange(len(profile)) / len(profile))
            lines = mask[:, :: mask.shape[1] // 128 | 1]
            lines = lines / np.abs(lines).max()
            expected = np.vdot(lines[:-1], lines[1:]) / np.vdot(lines, lines)
            seen = profile @ wave / np.abs(profile).sum()
            agreement[axis] += np.nan_to_num((seen * expected.conj()).real) / len(sample)
    return bool(agreement.max() < -max(0.01, 4 / masks[0].size))
