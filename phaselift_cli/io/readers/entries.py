"""Where a CXI or NeXus file keeps its frames: in which entry, and of which detector."""

import re
from collections.abc import Sequence
from pathlib import Path

from phaselift_cli.io.readers.base import ArrayFile
from phaselift_cli.io.readers.hdf5 import Hdf5File
from phaselift_cli.io.readers.kinds import open_file
from phaselift_cli.io.readers.locations import Location, choose_member, expand
from phaselift_cli.text import natural_key

CXI_DETECTOR = "entry_1/instrument_1/detector_1"
FRAME_NAMES = ("intensities", f"{CXI_DETECTOR}/data", "entry_1/data_1/data", "entry/data/data")
_NUMBER = r"(?:_?\d+)?"


def groups_of(file: Hdf5File, parent: str, kind: str) -> list[str]:
    """CXI knows a group by its name, as in `detector_1`, and NeXus by its class."""
    names = [f"{parent}/{name}".lstrip("/") for name in file.members(parent or "/")]
    names.sort(key=natural_key)
    named = [name for name in names if re.search(f"(?:^|/){kind}{_NUMBER}$", name)]
    return named or [name for name in names if file.attribute("NX_class", name) == f"NX{kind}"]


def parts_of(file: Hdf5File, entry: str, kind: str) -> list[str]:
    """The detectors, beams or sources of an entry's instruments."""
    instruments = groups_of(file, entry, "instrument")
    return [name for each in instruments for name in groups_of(file, each, kind)]


def frames_in_entry(file: Hdf5File, entry: str) -> str | None:
    groups = [*parts_of(file, entry, "detector"), *groups_of(file, entry, "data")]
    groups.sort(key=lambda name: not name.endswith("_1"))
    names = [*(f"{group}/data" for group in groups), file.signal(entry)]
    return next(filter(file.has, filter(None, names)), None)


def usual_frames(file: ArrayFile) -> str | None:
    """Under a usual name, else where NeXus's attributes point, else in the first entry."""
    if (name := next(filter(file.has, FRAME_NAMES), None)) or not isinstance(file, Hdf5File):
        return name
    if (name := file.signal()) and file.has(name):
        return name
    return next(
        filter(None, (frames_in_entry(file, e) for e in groups_of(file, "", "entry"))), None
    )


def frames_member(file: ArrayFile) -> str:
    """In a usual place, or else the only array that fits."""
    if name := usual_frames(file):
        return name
    called_data = [name for name in file.names() if re.fullmatch(r"/entry.*/data", name)]
    return called_data[0] if len(called_data) == 1 else choose_member(file, FRAME_NAMES)


def frame_locations(given: Path | Sequence[Path]) -> list[Location]:
    """An entry, as in `scan.cxi:entry_2`, stands for its frames."""

    def inside(location: Location) -> Location:
        if not location.member or "/" in location.member:
            return location
        file = open_file(location.path)
        name = frames_in_entry(file, location.member) if isinstance(file, Hdf5File) else None
        return Location(location.path, name or location.member)

    return list(map(inside, expand(given)))


def others_like(file: ArrayFile, member: str) -> list[str]:
    """The frames of other entries, detectors or images, which are other measurements."""
    if not isinstance(file, Hdf5File):
        return []
    *groups, last = member.strip("/").split("/")
    others = []
    for depth, group in enumerate(groups):
        kind = re.sub(r"_?\d+$", "", group) if depth else "entry"
        for sibling in groups_of(file, "/".join(groups[:depth]), re.escape(kind)):
            name = "/".join([sibling, *groups[depth + 1 :], last])
            is_there = last in file.members(name.rpartition("/")[0])
            if is_there and name != member.strip("/") and not file.is_same(name, member):
                others.append(name)
    return others


def describing_groups(file: Hdf5File, member: str) -> list[str]:
    """The frames' own group, and last the detector or image whose `data` they are."""
    member = member.strip("/")
    entry, group = member.partition("/")[0], member.rpartition("/")[0]
    instruments = groups_of(file, entry, "instrument")
    parts = [f"{each}/{name}" for each in instruments for name in file.members(each)]
    owners = groups_of(file, entry, "image") + parts
    if member.count("/") > 2 or group in owners:
        return [group]
    linked = [name for name in owners if file.is_same(member, f"{name}/data")]
    usual = [name for name in parts if re.search(r"/detector(_1)?$", name)]
    classed = [name for name in parts if file.attribute("NX_class", name) == "NXdetector"]
    return [group, *(linked or usual or classed * (len(classed) == 1))[:1]]
