"""What CXI, NeXus and Eiger files say about their own frames."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.readers.base import ArrayFile, StoredArray
from phaselift_cli.io.readers.hdf5 import Hdf5File
from phaselift_cli.io.readers.hdf5_links import DanglingLink
from phaselift_cli.io.readers.locations import choose_member
from phaselift_cli.io.scans.series import ptyd_weights

CXI_DETECTOR = "entry_1/instrument_1/detector_1"
FRAME_NAMES = ("intensities", f"{CXI_DETECTOR}/data", "entry_1/data_1/data", "entry/data/data")
# The other bits only describe a pixel.
BAD_BITS = {r":/entry_\d+/.*/mask": 0x69F, r"/pixel_mask(_\d+)?": 0xFFFF}
_CUTOFFS = ("saturation_value", "detectorSpecific/countrate_correction_count_cutoff")


@dataclass
class Companions:
    valid: list[StoredArray] = field(default_factory=list)
    dark: StoredArray | None = None
    flat: StoredArray | None = None
    saturation: float | None = None
    least: float | None = None  # lower values are no counts
    zero_frequency: str | tuple[float, float] = "auto"
    are_amplitudes: bool = False
    notes: list[str] = field(default_factory=list)


def frames_member(file: ArrayFile) -> str:
    """Under a usual name, else where NeXus's attributes point, else the only one that fits."""
    signal = file.signal() if isinstance(file, Hdf5File) else None
    if name := next(filter(file.has, filter(None, (*FRAME_NAMES, signal))), None):
        return name
    called_data = [name for name in file.names() if re.fullmatch(r"/entry.*/data", name)]
    return called_data[0] if len(called_data) == 1 else choose_member(file, FRAME_NAMES)


def as_valid_map(array: StoredArray) -> StoredArray:
    """A format's own mask marks the bad pixels, by bits."""
    bits = sum(bits for ending, bits in BAD_BITS.items() if re.search(f"{ending}$", array.name))

    def fetch() -> np.ndarray:
        return array.fetch().real.astype(np.int64) & bits == 0

    return replace(array, dtype=np.dtype(bool), fetch=fetch) if bits else array


def companions_of(file: ArrayFile, member: str) -> Companions:
    found, member = Companions(), member.strip("/")
    if member == "intensities":
        found.valid = [file.array("valid")] if file.has("valid") else []
        unused = [file.label(name) for name in ("dark", "flat") if file.has(name)]
        found.notes = [f"did not use {name}; data.{name[-4:]} would" for name in unused]
    if member.startswith("chunks/") and (weights := ptyd_weights(file)):
        found.valid = [weights]
    if not isinstance(file, Hdf5File) or "/" not in member:
        return found
    if series := re.fullmatch(r"(.*)_data_\d{6}\.h5", file.path.name):
        master = file.path.with_name(f"{series[1]}_master.h5")
        if master.is_file():
            file, member = Hdf5File(master), "entry/data/data"
    for group in _describing_groups(file, member):
        if re.match(r"entry_\d+/", group):
            _add_cxi(found, file, group)
        try:
            _add_nexus(found, file, group)
        except DanglingLink as error:  # frames are often copied without their metadata
            found.notes.append(f"did not use {error}")
    return found


def _describing_groups(file: Hdf5File, member: str) -> list[str]:
    """The frames' own group, and the detector or image whose `data` they are."""
    entry, group = member.partition("/")[0], member.rpartition("/")[0]
    inner = [f"{entry}/{name}" for name in file.members(entry)]
    instruments = [name for name in inner if re.search(r"/instrument(_\d+)?$", name)]
    parts = [f"{each}/{name}" for each in instruments for name in file.members(each)]
    owners = [name for name in inner if re.search(r"/image_\d+$", name)] + parts
    if member.count("/") > 2 or group in owners:
        return [group]
    linked = [name for name in owners if file.is_same(member, f"{name}/data")]
    usual = [name for name in parts if re.search(r"/detector(_1)?$", name)]
    classed = [name for name in parts if file.attribute("NX_class", name) == "NXdetector"]
    return [group, *(linked or usual or classed * (len(classed) == 1))[:1]]


def _add_cxi(found: Companions, file: Hdf5File, group: str) -> None:
    if file.has(f"{group}/mask"):
        found.valid.append(as_valid_map(file.array(f"{group}/mask")))
    if file.has(f"{group}/data_dark"):
        found.dark = file.array(f"{group}/data_dark")
    kind = str(file.value(f"{group}/data_type")).strip().lower()
    if kind in ("electron density", "autocorrelation"):
        raise InputError(f"{file.label(group)}: holds an {kind}, not a detector's frames")
    if kind.endswith("amplitude"):
        found.are_amplitudes = True
        found.notes.append("squared the frames, as the file calls them amplitudes")
    if file.has(flag := f"{group}/is_fft_shifted"):
        found.zero_frequency = "corner" if file.array(flag).read().any() else "near-center"
    if found.zero_frequency != "corner" and file.has(name := f"{group}/image_center"):
        centre = file.array(name).read().real.ravel()[:2] - 0.5  # x and y, from a pixel's corner
        if len(centre) == 2 and (centre >= 0).all():
            found.zero_frequency = (float(centre[1]), float(centre[0]))


def _add_nexus(found: Companions, file: Hdf5File, group: str) -> None:
    specific = f"{group}/detectorSpecific"
    names = [f"{each}/{name}" for each in (group, specific) for name in file.members(each)]
    masks = [name for name in names if re.search(r"/pixel_mask(_\d+)?$", name)]
    found.valid += [as_valid_map(file.array(name)) for name in masks]
    levels = [file.value(f"{group}/{name}") for name in _CUTOFFS]
    levels = [level for level in levels if isinstance(level, int | float) and level > 0]
    found.saturation = min(levels, default=found.saturation)
    if isinstance(least := file.value(f"{group}/underload_value"), int | float):
        found.least = least
    if (
        f"{specific}/flatfield" in names
        and file.value(f"{group}/flatfield_correction_applied") == 0
    ):
        factors = file.array(f"{specific}/flatfield")  # an Eiger multiplies by them

        def response() -> np.ndarray:
            with np.errstate(divide="ignore"):
                return 1 / factors.fetch()

        found.flat = replace(factors, fetch=response)
    elif f"{group}/flatfield" in names and file.value(f"{group}/flatfield_applied") == 0:
        name = file.label(f"{group}/flatfield")  # NeXus does not say whether to divide by it
        found.notes.append(f"did not use {name}; data.flat would divide by it")
