"""Stored values that are no counts: gaps, clipped pixels, and differences that wrapped around."""

from collections.abc import Sequence

import numpy as np

from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.readers.base import Stated

FULL_SCALES = tuple(2**bits - 1 for bits in (10, 12, 14, 16))
# The maxima of wide types, also as they round in floats, outlive a change of type.
WIDE_MARKERS = (2**31 - 1, 2**31, 2**32 - 2, 2**32 - 1, 2**32, 2**63, 2**64)
SAMPLE_FRAMES = 16


def unwrapped(raw: np.ndarray, notes: list[str]) -> np.ndarray:
    """A dark that was subtracted in an unsigned type leaves -1 at its top, -2 below, and so on."""
    if raw.dtype == np.int16 and raw.max() > 2**14 and ((raw < -(2**14)) & (raw > -(2**15))).any():
        notes.append("took the frames for unsigned counts that wrapped around in a signed type")
        return raw.view(np.uint16)
    sample = raw[:: -(-len(raw) // SAMPLE_FRAMES), :: 1 + raw[0].size // 2**18]
    period = float(sample.max()) + 1
    if period not in (2**8, 2**16, 2**32) or raw.min() != 0:
        return raw
    depths = period - sample[sample > period / 2]
    near = depths[(depths > 2) & (depths <= min(period / 16, 4096))]  # 1 and 2 may mark gaps
    if len(near) < 10:
        return raw
    reach = min(8 * float(np.median(near)), period / 4)
    beyond = np.count_nonzero((depths > reach) & (depths <= 2 * reach))
    is_continuous = 3 * np.count_nonzero(sample < 3) > np.count_nonzero(near < 6) > 0
    if not is_continuous or 10 * beyond > len(near):
        return raw
    signed = raw.astype(np.result_type(raw.dtype, np.int8))
    np.subtract(signed, int(period), out=signed, where=(wrapped := raw >= period - reach))
    notes.append(
        f"took {np.count_nonzero(wrapped):,} values just under {period:.0f} for negative ones that "
        "wrapped around when a dark was subtracted; `data.gaps: none` keeps them"
    )
    return signed


def leave_out_markers(
    raw: np.ndarray, valid: np.ndarray, stated: Stated, source: DataSource, notes: list[str]
) -> None:
    def leave_out(bad: np.ndarray, what: str) -> None:
        if count := np.count_nonzero(np.logical_and(bad, valid, out=bad)):
            valid[bad] = False
            notes.append(f"left out {count:,} invalid pixels that {what}")

    low, peaks = float(raw.min()), raw.max(axis=(1, 2)).astype(float)
    if not np.isfinite([low, *peaks]).all():
        leave_out(~np.isfinite(raw), "are NaN, infinite or absent from the file")
        low = float(raw.min(where=valid, initial=0))
    span = low, _peaks(raw, valid, peaks).max()
    for marker in _gap_markers(raw, valid, span, stated, source, notes):
        with np.errstate(over="ignore"):
            bad = raw == marker
        leave_out(bad, f"hold {marker:.15g}, which marks a gap or saturation (data.gaps)")
    if source.saturation is not None:
        leave_out(raw >= np.float64(source.saturation), f"are saturated at {source.saturation:g}")
    elif source.gaps != "none" and raw.dtype != bool:
        if level := stated.saturation:
            leave_out(raw >= np.float64(level), f"reach the file's saturation level of {level:.9g}")
        if stated.most is not None:
            leave_out(raw > np.float64(stated.most), "are above the file's saturation value")
        if stated.least is not None:
            leave_out(raw < np.float64(stated.least), "are under the file's underload value")
        levels = _clipping_levels(raw, valid, _peaks(raw, valid, peaks), stated.white)
        if levels is not None and stated.most not in levels:
            found = np.unique(levels[np.isfinite(levels)])
            place = f"{found[0]:.9g}" if len(found) == 1 else "each frame's own peak"
            leave_out(raw >= levels[:, None, None], f"seem saturated at {place} (data.saturation)")


def _peaks(raw: np.ndarray, valid: np.ndarray, of_all: np.ndarray) -> np.ndarray:
    """Each frame's largest valid value."""
    return of_all if valid.all() else raw.max(axis=(1, 2), where=valid, initial=0).astype(float)


def _gap_markers(
    raw: np.ndarray,
    valid: np.ndarray,
    span: tuple[float, float],
    stated: Stated,
    source: DataSource,
    notes: list[str],
) -> list[float]:
    if source.gaps != "auto":
        return [] if source.gaps == "none" else np.atleast_1d(source.gaps).tolist()
    markers = list(stated.gaps)
    if raw.dtype.kind in "iu":
        markers.append(int(np.iinfo(raw.dtype).max))
    low, high = map(float, span)
    if high in WIDE_MARKERS:
        markers += [int(high), int(high) - 1]  # Eiger: gap, bad pixel
    if low > -1:
        return markers
    zero, one, two, three = (np.count_nonzero(valid & (raw == -level)) for level in range(4))
    if not (two and three):
        return [*markers, -1, -2]  # Pilatus: gap, bad pixel
    if one > zero + two + 4 * np.sqrt(one):  # more than noise would put between its neighbours
        return [*markers, -1]
    notes.append("took -1 for a count, as lower ones occur too; `data.gaps: [-1]` marks it a gap")
    return markers


def _clipping_levels(
    raw: np.ndarray, valid: np.ndarray, peaks: np.ndarray, white: int | None
) -> np.ndarray | None:
    """For each frame, or infinity. Frames that were scaled one by one each have their own."""
    counts = np.array(
        [np.count_nonzero(v & (r == p)) for r, v, p in zip(raw, valid, peaks, strict=True)]
    )
    levels, peak = np.full(len(raw), np.inf), float(peaks.max())
    at_peak = counts * (peaks == peak)
    if at_peak.sum() > 1 and peak > 0:
        fullest = np.argsort(-at_peak, kind="stable")[
            : min(SAMPLE_FRAMES, 4 + 2**22 // raw[0].size)
        ]
        is_full_scale = peak in FULL_SCALES or peak == white
        if is_full_scale or (
            at_peak.sum() > 2 and _piles_up(raw, valid, fullest.tolist(), peak, least=3)
        ):
            levels[peaks == peak] = peak
    others = np.flatnonzero((counts >= 8) & (peaks > 0) & np.isinf(levels)).tolist()
    others = [at for at in others if _piles_up(raw, valid, [at], peaks[at], least=8)]
    if len(others) + np.isfinite(levels).sum() > 1:  # one alone may show a flat specimen in focus
        levels[others] = peaks[others]
    return levels if np.isfinite(levels).any() else None


def _piles_up(
    raw: np.ndarray, valid: np.ndarray, frames: Sequence[int], peak: float, least: int
) -> bool:
    """Unclipped values grow rarer towards their peak. Clipping puts the whole tail on it."""
    for floor in (peak / 2, peak / 100, -np.inf):
        values = np.concatenate([raw[at][valid[at] & (raw[at] > floor)] for at in frames])
        values = np.rint(values * np.float64(1e5 / peak))  # so that rounding parts no equals
        below = values[values < 1e5]
        count = len(values) - len(below)
        if len(below) >= count + 8:
            nearest = np.partition(below, len(below) - count - 8)[-count - 8 :]
            others = np.unique(nearest, return_counts=True)[1]
            usual = float(others[-8:].mean())
            return count >= least and len(others) > 3 and count > 2 * usual + 4 * (usual - 1) ** 0.5
    return False
