"""Where the programs for ptychography keep things, and with which signs and units."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.setup import HC
from phaselift_cli.io.readers.base import ArrayFile
from phaselift_cli.io.readers.hdf5 import Hdf5File
from phaselift_cli.io.readers.kinds import open_file
from phaselift_cli.io.readers.suffixes import parameter_file
from phaselift_cli.io.scans.fields import Layout, Optics, aspect, metres, number, ratio
from phaselift_cli.io.scans.nexus import nexus_layout
from phaselift_cli.io.scans.pairs import (
    Pairs,
    joined,
    pairs_in_array,
    pairs_in_two,
    real_values,
    stated_unit,
)
from phaselift_cli.io.scans.stem import stem_layout
from phaselift_cli.io.scans.units import METRES

WIDEST_STAGE, WIDEST_PIXEL = 0.1, 1e-3  # metres


def layout_of(file: ArrayFile, member: str | None = None) -> Layout | None:
    """A `member` tells the entry, in a file that may have several."""
    layout = _ptylab(file) or _beside_dp(file)
    if not layout and isinstance(file, Hdf5File):
        layout = nexus_layout(file, member) or _ptyd(file)
    return layout or stem_layout(file, member)


# PtyLab


def _ptylab(file: ArrayFile) -> Layout | None:
    if not (file.has("ptychogram") and file.has("encoder")):
        return None
    code = number(file, "orientation") or 0
    if code not in range(8):
        raise InputError(f"{file.label('orientation')}: is {code:g}; expected 0 to 7")
    flip = ("none", "horizontal", "vertical", "both")[int(code) % 4]
    data: dict[str, Any] = {"transpose": code >= 4, "flip": flip}
    length = partial(partial, metres, file)
    optics: Optics = {
        "wavelength": partial(_ptylab_wavelength, file),
        "detector_pixel": length("dxd"),
    }

    def encoder() -> Pairs:
        pairs = pairs_in_array(file, "encoder")
        return replace(pairs, unit=pairs.unit or "m")

    if file.has("zled"):
        optics |= {
            "distance": length("zled"),
            "magnification": partial(number, file, "magnification"),
            "na": partial(number, file, "NA"),
        }
        return Layout("angles", encoder, optics, data)
    tilt = {"theta": "tilts the specimen to the beam"} if _is_set(file, "theta") else {}
    optics["distance"] = length("zo")
    return Layout("positions", encoder, optics, data | {"zero_frequency": "center"}, tilt)


def _is_set(file: ArrayFile, name: str) -> bool:
    """MATLAB saves what is unset as an empty array."""
    return file.has(name) and 0 not in file.array(name).shape and bool(number(file, name))


def _ptylab_wavelength(file: ArrayFile) -> float | None:
    """`spectralDensity` lists the wavelengths of a source."""
    if not _is_set(file, name := "spectralDensity"):
        return metres(file, "wavelength")
    spectrum = real_values(file, name)
    if np.ptp(spectrum) > 1e-3 * abs(spectrum.mean()):
        raise InputError(
            f"{file.label(name)}: lists {spectrum.size} wavelengths, and tfpr models a scan with "
            "one; set optics.wavelength to go on with that one"
        )
    return metres(file, "wavelength", name)


# fold_slice and Ptychodus, whose frames lie in NAME_dp.hdf5, and the rest in NAME_para.hdf5


def _beside_dp(file: ArrayFile) -> Layout | None:
    beside = parameter_file(file.path)
    if beside and beside.is_file() and file.has("dp") and (layout := _beside_dp(open_file(beside))):
        return layout
    if file.has("ppX"):
        return _fold_slice(file)
    return _ptychodus(file) if file.has("probe_position_x_m") else None


def _fold_slice(file: ArrayFile) -> Layout:
    """It takes metres for X-rays, and ångströms for electrons."""

    def positions() -> Pairs:
        pairs = pairs_in_two(file, "ppY", "ppX")
        is_wide = np.ptp(pairs.listed, axis=0).max() > WIDEST_STAGE
        return replace(pairs, unit=pairs.unit or ("a" if is_wide else "m"))

    def length(name: str) -> float | None:
        side = metres(file, name)
        is_long = side and side >= WIDEST_PIXEL and not stated_unit(file, name)
        return side * METRES["a"] if side and is_long else side

    optics: Optics = {"pixel": partial(length, "dx"), "wavelength": partial(length, "lambda")}
    return Layout("positions", positions, optics)


def is_for_matlab(file: ArrayFile, member: str) -> bool:
    """fold_slice reads `dp` with MATLAB's h5read, which reverses the axes, as h5write does."""
    if member.lstrip("/") != "dp" or not isinstance(file, Hdf5File):
        return False
    beside = parameter_file(file.path)
    if beside and beside.is_file():
        return open_file(beside).has("ppX")
    return file.has("ppX") or bool(beside and beside.name.startswith("data_roi"))


def _ptychodus(file: ArrayFile) -> Layout:
    def stated(name: str, of: str = "/") -> float | None:
        value = file.attribute(name, of) if isinstance(file, Hdf5File) else None
        return value if isinstance(value, int | float) and value else None

    height, width = (stated(f"pixel_{side}_m", "object") for side in ("height", "width"))
    energy = stated("photon_energy_eV") or stated("probe_energy_eV")
    optics: Optics = {
        "wavelength": lambda: ratio(HC, energy),
        "pixel": lambda: height,
        "detector_aspect": lambda: aspect(height, width),  # the far field inverts it
    }
    if isinstance(file, Hdf5File) and file.attribute("far_field") in (False, 0):
        optics["propagation"] = lambda: "near"
        optics["distance"] = partial(stated, "detector_object_distance_m")
        optics["focus_distance"] = partial(stated, "focus_object_distance_m")
    names = "probe_position_y_m", "probe_position_x_m"
    return Layout("positions", partial(pairs_in_two, file, *names), optics)


# PtyPy


def ptyd_chunks(file: ArrayFile) -> list[str]:
    numbers = file.members("chunks") if isinstance(file, Hdf5File) else []
    return [f"chunks/{number}" for number in sorted(filter(str.isdecimal, numbers), key=int)]


def _ptyd(file: Hdf5File) -> Layout | None:
    if not (chunks := ptyd_chunks(file)):
        return None

    def positions() -> Pairs:
        names = [f"{chunk}/positions" for chunk in chunks]
        if not file.has(names[0]):
            whole = (f"{group}/positions_scan" for group in ("info", "meta", "common"))
            names = [next(filter(file.has, whole), names[0])]
        return replace(joined([pairs_in_array(file, name) for name in names]), unit="m")

    def propagation() -> str | None:
        is_near = "nearfield" in (file.value(f"{each}/propagation") for each in ("meta", "info"))
        return "near" if is_near else None

    height, width = (partial(number, file, "meta/psize", at=axis) for axis in (0, 1))
    optics: Optics = {
        "wavelength": lambda: ratio(HC / 1e3, number(file, "meta/energy")),
        "distance": partial(number, file, "meta/distance"),
        "detector_pixel": height,
        "detector_aspect": lambda: aspect(width(), height()),
        "propagation": propagation,
    }
    return Layout("positions", positions, optics)
