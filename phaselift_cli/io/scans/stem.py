"""What the files of 4D-STEM state: EMD, the EMPAD's XML, and the master of an Arina."""

import re
from functools import partial

import h5py
import numpy as np

from phaselift_cli.io.readers.base import ArrayFile, squeezed
from phaselift_cli.io.readers.empad import EmpadFile
from phaselift_cli.io.readers.hdf5 import Hdf5File
from phaselift_cli.io.scans.fields import Layout, Optics, number
from phaselift_cli.io.scans.pairs import real_values
from phaselift_cli.io.scans.units import METRES, RADIANS, known_unit

_DETECTOR = "entry/instrument/detector"
_NOVENA = "STEM Metadata"


def stem_layout(file: ArrayFile, member: str | None) -> Layout | None:
    """They have no positions, only a raster."""
    if isinstance(file, EmpadFile):
        return _empad(file)
    if not isinstance(file, Hdf5File):
        return Layout("positions", None) if file.kind == "Merlin MIB" else None
    return _arina(file) or _emd(file, member)


def _empad(file: EmpadFile) -> Layout:
    """The scan's rotation is against the column, not the detector, and so of no use. Nor is the
    nominal camera length."""

    def step() -> float | None:
        of_scope = "iom_measurements/{}".format
        view = "full_scan_field_of_view"
        whole = file.number(of_scope(f"{view}/x"), of_scope(f"optics.get_{view}"))
        share = file.number("scan_parameters[@mode='acquire']/scan_size")
        factor = file.number(of_scope(f"{view}/scale_factor")) or 1
        return whole * share / factor / max(file.scan_shape) if whole and share else None

    tags = ("iom_measurements/high_voltage", "iom_measurements/source.get_voltage")
    return Layout("positions", None, {"voltage": partial(file.number, *tags), "scan_step": step})


def _arina(file: Hdf5File) -> Layout | None:
    """NAME_master.h5, with the scan in NAME.h5 if NOVENA has recorded it."""
    stem = re.sub(r"_(master|data_\d{6})$", "", file.path.stem)
    master, scan = (file.path.with_name(f"{stem}{end}.h5") for end in ("_master", ""))
    if stem == file.path.stem or not master.is_file():
        return None
    if "ARINA" not in str((file := Hdf5File(master)).value(f"{_DETECTOR}/description")).upper():
        return None
    optics: Optics = {
        "voltage": partial(number, file, f"{_DETECTOR}/detectorSpecific/photon_energy")
    }
    if not (scan.is_file() and h5py.is_hdf5(scan)):
        return Layout("positions", None, optics)
    stated = partial(Hdf5File(scan).attribute, of=_NOVENA)
    if stated("IsPixelSizeCalibrated") and isinstance(step := stated("Pixel Size"), float):
        optics["scan_step"] = partial(float, step * METRES["nm"])
    shape = stated("NumPixelsY"), stated("NumPixelsX")
    is_whole = all(isinstance(each, int) and each > 0 for each in shape)
    return Layout("positions", None, optics, {"scan_shape": shape} if is_whole else {})


def datacubes(file: ArrayFile) -> list[str]:
    """The real arrays of four axes."""
    arrays = ((name, file.array(name)) for name in file.names())
    return [n for n, a in arrays if len(squeezed(a.shape, 0)) == 4 and a.dtype.kind in "iuf"]


def _emd(file: Hdf5File, member: str | None) -> Layout | None:
    """Beside its data lie their axes, from `dim1` on; from `dim0` on since version 1.0."""
    groups = ("/", *list(file.members("/"))[:4])
    if not any(file.attribute("version_major", each) is not None for each in groups):
        return None
    if not (cubes := [name for name in datacubes(file) if name.strip("/") == member or not member]):
        return None
    group = cubes[0].rpartition("/")[0]
    axes = sorted(f"{group}/{n}" for n in file.members(group) if re.fullmatch(r"dim\d", n))
    if len(axes) != 4 or len(cubes) > 1:
        return Layout("positions", None)

    def spacing(axis: str) -> tuple[float, str]:
        values, unit = real_values(file, axis).ravel(), str(file.attribute("units", axis) or "")
        return abs(float(np.diff(values[:2]).sum())), re.sub(r"[\[\]_ ]", "", unit)

    # Prismatic calls its ångströms nanometres.
    is_prismatic = "/CBED_array" in group and group.startswith("/4DSTEM_simulation")

    def metres(unit: str) -> float | None:
        return METRES["a"] if is_prismatic else METRES.get(known_unit(unit) or "")

    def steps() -> list[float] | None:
        found = [size * (metres(unit) or 0) for size, unit in map(spacing, axes[:2])]
        return found if all(found) else None

    def detector_angle() -> float | None:
        size, unit = spacing(axes[2])
        return size * RADIANS[unit] or None if unit in RADIANS else None

    def pixel() -> float | None:
        size, unit = spacing(axes[2])
        inverse = re.fullmatch(r"1/(.+)|(.+?)\^?-1", unit)
        length = inverse and metres(inverse[1] or inverse[2])
        return length / (size * file.array(cubes[0]).shape[-2]) if length and size else None

    optics: Optics = {"scan_step": steps, "detector_angle": detector_angle, "pixel": pixel}
    return Layout("positions", None, optics)
