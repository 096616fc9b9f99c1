"""Scans in CXI files, and in NeXus's NXcxi_ptycho and NXptycho."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.lengths import ENERGY_UNITS, unit_named
from phaselift_cli.instruments.setup import HC
from phaselift_cli.io.readers.entries import describing_groups, groups_of, parts_of, usual_frames
from phaselift_cli.io.readers.hdf5 import Hdf5File
from phaselift_cli.io.scans.detector import Detector
from phaselift_cli.io.scans.fields import Layout, aspect, metres, number
from phaselift_cli.io.scans.pairs import (
    Pairs,
    pairs_along,
    real_values,
    stated_unit,
    with_axis_last,
)
from phaselift_cli.io.scans.transformations import (
    angle_of,
    axes_of,
    direction_of,
    is_rotation,
    vector_of,
)

JOULE = 1 / 1.602176634e-19  # in electronvolts


def nexus_layout(file: Hdf5File, member: str | None) -> Layout | None:
    """Of the entry in which a member lies, or else of the one with the usual frames."""
    frames = member if member and member.endswith("/data") else usual_frames(file)
    entries = groups_of(file, "", "entry")
    tops = [name.strip("/").partition("/")[0] for name in (member, frames) if name]
    if not (entry := next(filter(entries.__contains__, [*tops, *entries]), None)):
        return None
    groups = parts_of(file, entry, "detector") or [f"{entry}/instrument/detector"]
    if frames and frames.strip("/").startswith(f"{entry}/"):
        owner = describing_groups(file, frames)[-1]
        groups = [owner] if "/instrument" in owner or owner in groups else groups
    detector, samples = Detector(file, groups[0]), groups_of(file, entry, "sample")
    owners = [*(f"{s}/geometry_1" for s in samples), f"{entry}/data_1", detector.group, *samples]
    listed = [f"{owner}/translation" for owner in owners]
    listed = [member, *listed] if member and member.endswith("/translation") else listed
    pairs: Callable[[], Pairs]
    if name := next(filter(partial(_is_scanned, file), listed), None):
        pairs = partial(_translations, file, name, detector)
    elif axes := _scanned_axes(file, entry, samples):
        pairs = partial(_motions, file, axes, detector)
    else:
        return None
    beams = parts_of(file, entry, "beam") + [b for s in samples for b in groups_of(file, s, "beam")]
    beams += parts_of(file, entry, "monochromator") + parts_of(file, entry, "source")
    optics: dict[str, Callable[[], Any]] = {
        "wavelength": partial(_wavelength, file, beams),
        "distance": detector.distance,
        "detector_pixel": lambda: detector.pixel(0) or detector.pixel(1),
        "detector_aspect": lambda: aspect(detector.pixel(1), detector.pixel(0)),
    }
    return Layout("positions", pairs, optics)


def _is_scanned(file: Hdf5File, name: str) -> bool:
    """One translation just says where the detector or the specimen stands."""
    return file.has(name) and not file.members(name) and math.prod(file.array(name).shape) > 3


def _scanned_axes(file: Hdf5File, entry: str, samples: list[str]) -> list[str]:
    """With any rotations among them. A scan has at least two translations."""
    choices = [axes_of(file, sample) for sample in samples]
    if file.value(f"{entry}/definition") in ("NXcxi_ptycho", "NXptycho"):
        choices += [[f"{group}/x", f"{group}/y"] for group in groups_of(file, entry, "data")]
    for axes in choices:
        scanned = [axis for axis in axes if _is_scanned(file, axis)]
        turns = [axis for axis in scanned if is_rotation(file, axis)]
        moves = [
            axis for axis in scanned if axis not in turns and vector_of(file, axis) is not None
        ]
        if len(moves) > 1:
            return moves + turns
    return []


def _translations(file: Hdf5File, member: str, detector: Detector) -> Pairs:
    """The specimen moves, so the window moves the other way."""
    name = file.label(member)
    moves = with_axis_last(real_values(file, member), (3, 2), name)
    directions = detector.directions.T[: moves.shape[-1]]
    moves = np.where(directions.any(axis=1), moves, 0)  # z may be left as NaN
    return Pairs(name, -moves @ directions, stated_unit(file, member) or "m")


def _motions(file: Hdf5File, axes: list[str], detector: Detector) -> Pairs:
    steps = {}
    for axis in axes:
        if (direction := direction_of(file, axis)) is None:
            angle_of(file, axis)  # refuses a specimen that turns
        elif np.abs(step := -detector.directions @ direction).max() > 1e-9:
            steps[axis] = step
    if not steps:
        raise InputError(f"{file.label(axes[0])}: moves along the beam; set data.positions")
    return pairs_along(file, steps, "m")


def _wavelength(file: Hdf5File, beams: list[str]) -> float | None:
    """The beam comes first: in NeXus, the source's energy is that of the storage ring."""
    for beam in beams:
        if wavelength := metres(file, f"{beam}/wavelength", f"{beam}/incident_wavelength"):
            return wavelength
        for name in (f"{beam}/{each}energy" for each in ("", "incident_", "incident_beam_")):
            if not (energy := number(file, name)):
                continue
            unit = unit_named(str(file.attribute("units", name) or "J"))
            if unit in ENERGY_UNITS:
                return HC / (energy * 10.0 ** ENERGY_UNITS[unit])
            if unit not in ("j", "joule", "joules") or energy > 1e-10:
                raise InputError(
                    f"{file.label(name)}: {energy:g} is no photon's energy in joules, and no "
                    "attribute gives eV or keV as its units; set optics.energy"
                )
            return HC / (energy * JOULE)
    return None
