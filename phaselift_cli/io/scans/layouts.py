"""Where the scan formats keep things, and with which signs and units."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.setup import HC
from phaselift_cli.io.readers.base import ArrayFile
from phaselift_cli.io.readers.hdf5 import Hdf5File
from phaselift_cli.io.readers.kinds import open_file
from phaselift_cli.io.scans.pairs import (
    Pairs,
    joined,
    pairs_in_array,
    pairs_in_two,
    real_values,
    stated_unit,
    with_axis_last,
)
from phaselift_cli.io.scans.units import METRES

ELECTRONVOLTS = {"ev": 1.0, "kev": 1e3, "j": 1 / 1.602176634e-19}
USUAL_BASIS = np.array([[0.0, -1.0], [-1.0, 0.0], [0.0, 0.0]])  # CXI's: (xyz, row or column)
WIDEST_STAGE = 0.1  # metres


@dataclass(frozen=True)
class Layout:
    """What a file says of its scan. The callables read only what the config leaves open."""

    entry: str  # positions or angles
    pairs: Callable[[], Pairs]
    optics: Mapping[str, Callable[[], Any]] = field(default_factory=dict)  # lengths in metres
    data: Mapping[str, Any] = field(default_factory=dict)  # keys of the config's `data`
    aspect: Callable[[], float] = lambda: 1.0  # a detector pixel's width over its height


def layout_of(file: ArrayFile) -> Layout | None:
    return _ptylab(file) or _cxi(file) or _fold_slice(file) or _ptyd(file)


def _first(file: ArrayFile, *names: str) -> str | None:
    return next(filter(file.has, names), None)


def _number(file: ArrayFile, *names: str, at: int = 0) -> float | None:
    """The first of these that is set. Writers fill unknown values with zero."""
    for name in filter(file.has, names):
        values = real_values(file, name).ravel()
        if value := float(values[min(at, len(values) - 1)]):
            return value
    return None


def _metres(file: ArrayFile, *names: str) -> float | None:
    for name in names:
        if value := _number(file, name):
            if (unit := stated_unit(file, name) or "m") not in METRES:
                raise InputError(f"{file.label(name)}: its unit {unit} is no known length")
            return value * METRES[unit]
    return None


def _ratio(above: float | None, below: float | None) -> float | None:
    return above / below if above and below else None


# CXI, and NeXus's NXcxi_ptycho


def _cxi(file: ArrayFile) -> Layout | None:
    if not isinstance(file, Hdf5File):
        return None
    entry, number = ("entry_1", "_1") if file.members("entry_1") else ("entry", "")
    if file.members(f"{entry}/instrument_1"):
        number = "_1"
    instrument = f"{entry}/instrument{number}"
    detector, sample = f"{instrument}/detector{number}", f"{entry}/sample{number}"
    groups = f"{sample}/geometry_1", f"{entry}/data_1", detector, sample
    moves = [(f"{group}/translation",) for group in groups]
    motors = f"{sample}/transformations", f"{entry}/data", f"{entry}/data_1"
    both = [(f"{group}/x", f"{group}/y") for group in motors]
    is_ptycho = file.value(f"{entry}/definition") == "NXcxi_ptycho"
    candidates: list[tuple[str, ...]] = [*moves, *(both if is_ptycho else both[:1])]
    found = (each for each in candidates if all(map(file.has, each)))
    # One translation just says where the detector or the specimen stands.
    if not (names := next((e for e in found if np.prod(file.array(e[0]).shape) > 3), None)):
        return None
    height, width = (partial(_cxi_pixel, file, detector, axis) for axis in (0, 1))
    beams = f"{instrument}/beam{number}", f"{sample}/beam", f"{instrument}/source{number}"
    optics: dict[str, Callable[[], Any]] = {
        "wavelength": partial(_cxi_wavelength, file, beams),
        "distance": partial(_cxi_distance, file, detector),
        "detector_pixel": lambda: height() or width(),
    }
    pairs = partial(_cxi_positions, file, names, detector)
    return Layout("positions", pairs, optics, aspect=lambda: _ratio(width(), height()) or 1.0)


def _cxi_basis(file: ArrayFile, detector: str) -> np.ndarray | None:
    if not file.has(name := f"{detector}/basis_vectors"):
        return None
    basis = real_values(file, name)
    basis = basis.T if basis.shape == (2, 3) else basis
    if basis.shape != (3, 2) or not np.isfinite(basis).all() or not basis.any(axis=0).all():
        raise InputError(f"{file.label(name)}: expected two vectors of three numbers")
    return basis


def _cxi_pixel(file: ArrayFile, detector: str, axis: int) -> float | None:
    stated, basis = _metres(file, f"{detector}/{'yx'[axis]}_pixel_size"), _cxi_basis(file, detector)
    return stated or (None if basis is None else float(np.linalg.norm(basis[:, axis])))


def _cxi_distance(file: ArrayFile, detector: str) -> float | None:
    corner = f"{detector}/corner_position"
    return _metres(file, f"{detector}/distance") or _number(file, corner, at=2)


def _cxi_wavelength(file: Hdf5File, beams: tuple[str, ...]) -> float | None:
    """The beam comes first: in NeXus, the source's energy is that of the storage ring."""
    for beam in beams:
        if wavelength := _metres(file, f"{beam}/wavelength", f"{beam}/incident_wavelength"):
            return wavelength
        for name in (f"{beam}/{each}energy" for each in ("", "incident_", "incident_beam_")):
            if energy := _number(file, name):
                unit = re.sub("oules?", "", str(file.attribute("units", name) or "J").lower())
                if unit not in ELECTRONVOLTS or (unit == "j" and energy > 1e-10):
                    raise InputError(
                        f"{file.label(name)}: {energy:g} is no photon's energy in joules, and no "
                        "attribute gives eV or keV as its units; set optics.energy"
                    )
                return HC / (energy * ELECTRONVOLTS[unit])
    return None


def _cxi_positions(file: ArrayFile, names: tuple[str, ...], detector: str) -> Pairs:
    """The specimen moves, so the window moves the other way."""
    name, unit = file.label(names[0]), stated_unit(file, names[0])
    if len(names) == 2:
        moves = pairs_in_two(file, *names).values
    else:
        moves = with_axis_last(real_values(file, names[0]), (3, 2), name)
    basis = USUAL_BASIS if (stated := _cxi_basis(file, detector)) is None else stated
    moves = np.where(basis[: moves.shape[-1]].any(axis=1), moves, 0)  # z may be left as NaN
    directions = (basis / np.linalg.norm(basis, axis=0))[: moves.shape[-1]]
    return Pairs(name, -moves @ directions, unit or "m")


# PtyLab


def _ptylab(file: ArrayFile) -> Layout | None:
    if not (file.has("ptychogram") and file.has("encoder")):
        return None
    code = _number(file, "orientation") or 0
    if code not in range(8):
        raise InputError(f"{file.label('orientation')}: is {code:g}; expected 0 to 7")
    flip = ("none", "horizontal", "vertical", "both")[int(code) % 4]
    data: dict[str, Any] = {"transpose": code >= 4, "flip": flip}
    length = partial(partial, _metres, file)
    optics: dict[str, Callable[[], Any]] = {"wavelength": length("wavelength")}

    def encoder(sign: int) -> Pairs:
        pairs = pairs_in_array(file, "encoder")
        return replace(pairs, values=sign * pairs.values, unit=pairs.unit or "m")

    if not file.has("zled"):
        optics |= {"distance": length("zo"), "detector_pixel": length("dxd")}
        return Layout("positions", partial(encoder, 1), optics, data | {"zero_frequency": "center"})
    optics |= {
        "distance": length("zled"),
        "pixel": lambda: _ratio(_metres(file, "dxd"), _number(file, "magnification")),
        "na": partial(_number, file, "NA"),
    }
    return Layout("angles", partial(encoder, -1), optics, data)


# fold_slice


def _fold_slice(file: ArrayFile) -> Layout | None:
    """Its frames lie in NAME_dp.hdf5, and its positions in NAME_para.hdf5."""
    if not file.has("ppX"):
        beside = Path(re.sub(r"dp(?=\.\w+$)", "para", str(file.path)))
        is_pair = file.has("dp") and beside != file.path and beside.is_file()
        return _fold_slice(open_file(beside)) if is_pair else None

    def positions() -> Pairs:
        pairs = pairs_in_two(file, "ppY", "ppX")
        if pairs.unit is None and np.ptp(pairs.listed, axis=0).max() > WIDEST_STAGE:
            if not (pixel := _number(file, "dx")):
                raise InputError(
                    f"{pairs.name}: are too far apart for metres; set data.position_unit, "
                    "to Å for an electron microscope"
                )
            return replace(pairs, values=pairs.values / pixel, unit="px")
        return replace(pairs, unit=pairs.unit or "m")

    def pixel() -> float | None:
        side = _metres(file, "dx")
        return side if side and side < 1e-3 else None

    return Layout("positions", positions, {"pixel": pixel})


# PtyPy


def ptyd_chunks(file: ArrayFile) -> list[str]:
    numbers = file.members("chunks") if isinstance(file, Hdf5File) else []
    return [f"chunks/{number}" for number in sorted(filter(str.isdecimal, numbers), key=int)]


def _ptyd(file: ArrayFile) -> Layout | None:
    if not (isinstance(file, Hdf5File) and (chunks := ptyd_chunks(file))):
        return None

    def positions() -> Pairs:
        names = [f"{chunk}/positions" for chunk in chunks]
        if not file.has(names[0]):
            names = [_first(file, "info/positions_scan", "meta/positions_scan") or names[0]]
        return replace(joined([pairs_in_array(file, name) for name in names]), unit="m")

    def propagation() -> str | None:
        is_near = "nearfield" in (file.value(f"{each}/propagation") for each in ("meta", "info"))
        return "near" if is_near else None

    height, width = (partial(_number, file, "meta/psize", at=axis) for axis in (0, 1))
    optics: dict[str, Callable[[], Any]] = {
        "wavelength": lambda: _ratio(HC / 1e3, _number(file, "meta/energy")),
        "distance": partial(_number, file, "meta/distance"),
        "detector_pixel": height,
        "propagation": propagation,
    }
    return Layout("positions", positions, optics, aspect=lambda: _ratio(width(), height()) or 1.0)
