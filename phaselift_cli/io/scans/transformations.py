"""NeXus's NXtransformations: each axis moves along its `vector`, and rides on the one that it
`depends_on`. The beam runs along z, and y points up."""

import posixpath
import re

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.readers.entries import groups_of
from phaselift_cli.io.readers.hdf5 import Hdf5File
from phaselift_cli.io.scans.pairs import real_values, stated_unit
from phaselift_cli.io.scans.units import RADIANS

LONGEST_CHAIN = 64
STEADY = np.radians(0.1)  # the jitter of a rotation stage at rest
_BY_NAME = ("x|horizontal", "y|vertical", "z")  # for axes without a vector


def axes_of(file: Hdf5File, owner: str) -> list[str]:
    """Those that carry a sample or a detector: its chain, or else all that it lists."""
    if first := _resolved(owner, file.value(f"{owner}/depends_on")):
        return chain(file, first)
    groups = groups_of(file, owner, "transformations")
    return [f"{group}/{name}" for group in groups for name in file.members(group)]


def chain(file: Hdf5File, axis: str | None) -> list[str]:
    """An axis, and all on which it rides."""
    axes: list[str] = []
    while axis and file.has(axis):
        if axis in axes or len(axes) > LONGEST_CHAIN:
            raise InputError(f"{file.label(axis)}: its depends_on attributes form a loop")
        axes.append(axis)
        axis = _resolved(posixpath.dirname(axis), file.attribute("depends_on", axis))
    return axes


def _resolved(group: str, target: object) -> str | None:
    if not isinstance(target, str) or target.strip() in ("", "."):
        return None
    return posixpath.normpath(posixpath.join("/", group, target.strip())).lstrip("/")


def is_rotation(file: Hdf5File, axis: str) -> bool:
    kind = file.attribute("transformation_type", axis)
    return kind == "rotation" if kind else stated_unit(file, axis) in RADIANS


def vector_of(file: Hdf5File, axis: str) -> np.ndarray | None:
    """Of length 1."""
    if (stated := file.numbers("vector", axis)) is None:
        named = [bool(re.fullmatch(each, posixpath.basename(axis))) for each in _BY_NAME]
        return np.array(named, float) if any(named) else None
    if stated.size != 3 or not 0 < np.linalg.norm(stated) < np.inf:
        raise InputError(f"{file.label(axis)}: its vector is no direction")
    return stated / np.linalg.norm(stated)


def angle_of(file: Hdf5File, axis: str) -> float:
    """In radians. One image cannot hold a turning specimen or detector."""
    if (unit := stated_unit(file, axis) or "deg") not in RADIANS:
        raise InputError(f"{file.label(axis)}: its unit {unit} is no known angle")
    angles = real_values(file, axis) * RADIANS[unit]
    if not np.ptp(angles) <= STEADY:
        raise InputError(
            f"{file.label(axis)}: turns during the scan, which tfpr cannot model; "
            "save each angle on its own, or set data.positions"
        )
    return float(angles.mean())


def turned_by(file: Hdf5File, axes: list[str], vector: np.ndarray) -> np.ndarray:
    """In the laboratory's frame, after the rotations among some axes."""
    for axis in axes:
        if is_rotation(file, axis) and (angle := angle_of(file, axis)):
            if (pivot := vector_of(file, axis)) is None:
                raise InputError(f"{file.label(axis)}: is a rotation without a vector")
            along = pivot * (pivot @ vector)
            vector = (
                along + (vector - along) * np.cos(angle) + np.cross(pivot, vector) * np.sin(angle)
            )
    return vector


def direction_of(file: Hdf5File, axis: str) -> np.ndarray | None:
    """In which a translation moves. None for anything else."""
    if file.members(axis) or is_rotation(file, axis) or (vector := vector_of(file, axis)) is None:
        return None
    return turned_by(file, chain(file, axis)[1:], vector)
