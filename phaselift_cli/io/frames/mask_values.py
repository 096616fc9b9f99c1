"""Stored mask values to transmissions."""

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.exposures import read_exposures
from phaselift_cli.io.readers.stacks import Stack

TURN = 2 * np.pi


def read_masks(
    stack: Stack, source: DataSource, is_own: bool, notes: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """One mask for each frame, and their phases if these leave the first turn. A longer exposure
    is a brighter mask, so counts stay counts."""
    values = stack.read(notes)
    if source.mask_order is not None:
        values = values[list(source.mask_order)]
    if not np.isfinite(values).all():
        raise InputError(f"{stack.name}: the masks hold NaN or infinite values")
    if np.iscomplexobj(values) and not values.imag.any():
        values = values.real
    levels = values
    is_settled = is_own and source.masks is None and source.mask_type == "auto"
    if np.iscomplexobj(values):
        if source.mask_type == "phase" or source.mask_2pi is not None:
            raise InputError(f"{stack.name}: is complex, so it holds no phases; see data.mask_type")
    elif source.mask_type == "phase" or source.mask_2pi is not None:
        values = _from_phases(values, stack.name, source.mask_2pi, notes)
    elif source.mask_type == "auto" and not is_settled and _look_like_radians(values):
        notes.append("took the masks for phases in radians, by their range; see data.mask_type")
        values = _from_phases(values, stack.name, None, notes)
    elif source.mask_type != "complex" and not is_settled:
        values = _from_levels(values, stack.stated.white, source, notes)
    if values.dtype not in (np.float32, np.complex64):
        values = values.astype(complex if np.iscomplexobj(values) else float, copy=False)
    if source.exposure is not None:
        values = values * np.sqrt(read_exposures(source.exposure, len(values)))[:, None, None]
    phases, unit = None, TURN / (source.mask_2pi or TURN)
    if np.iscomplexobj(values) and not np.iscomplexobj(levels):
        ends = unit * np.array([levels.min(), levels.max()], float)
        if ends.min() < 0 or ends.max() > TURN - 1e-4:
            phases = (unit * levels.astype(float)).astype(np.float32)
    return np.ascontiguousarray(values), phases


def _look_like_radians(values: np.ndarray) -> bool:
    """Phases fill a whole turn evenly, or are multiples of a quarter turn."""
    if values.dtype.kind != "f":
        return False
    low, high = float(values.min()), float(values.max())
    if not any(start - 1e-3 <= low and high <= start + TURN + 1e-3 for start in (0, -np.pi)):
        return False
    sample = values[0].astype(float)
    quarters = sample / (TURN / 4)
    if high - low > 3 and np.abs(quarters - np.rint(quarters)).max() < 1e-4:
        return True
    if np.unique(np.abs(sample[sample != 0])).size < 2:  # such as 0 and ±3: signs, not angles
        return False
    return high - low > 0.9 * TURN and bool(sample.std() > 1.5)  # 1.81 if uniform


def _from_phases(values: np.ndarray, name: str, turn: float | None, notes: list[str]) -> np.ndarray:
    if turn is None:
        reach = max(float(values.max()), -float(values.min()))
        if values.dtype.kind != "f" or (reach > 2 * TURN and (values == np.rint(values)).all()):
            raise InputError(
                f"{name}: holds grey levels, not radians; set data.mask_2pi to the level that "
                "means a phase of 2π, such as 256"
            )
        if reach > 2 * TURN:
            notes.append(f"took phases up to {reach:.4g} for radians; see data.mask_2pi")
    masks = np.empty(values.shape, complex)
    with np.errstate(all="ignore"):
        for mask, levels in zip(masks, values, strict=True):
            np.exp(levels.astype(float) * (1j * TURN / (turn or TURN)), out=mask)
    return masks


def _from_levels(
    values: np.ndarray, white: int | None, source: DataSource, notes: list[str]
) -> np.ndarray:
    peak = float(values.max())
    if peak in (255, 65535) and values.min() >= 0:
        white = int(peak)
    if white is None or peak <= 1:
        return values
    note = f"took the masks for transmissions, with grey level {white} as 1"
    if source.mask_type == "auto" and ((values != 0) & (values != peak)).any():
        note += "; if they are phases, set data.mask_2pi to the level that means 2π"
    notes.append(note)
    return values.astype(float) / white
