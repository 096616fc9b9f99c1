"""What CXI, NeXus, Eiger and PtyPy files say about their own frames."""

import re
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.readers.base import ArrayFile, StoredArray
from phaselift_cli.io.readers.entries import describing_groups
from phaselift_cli.io.readers.hdf5 import Hdf5File
from phaselift_cli.io.readers.hdf5_links import DanglingLink
from phaselift_cli.io.readers.locations import Found
from phaselift_cli.io.scans.detector import Detector
from phaselift_cli.io.scans.series import ptyd_weights

# The other bits only describe a pixel.
BAD_BITS = {r":/entry_\d+/.*/mask": 0x69F, r"/pixel_mask(_\d+)?": 0xFFFF}
DARK_NAMES = ("data_dark", "dark", "darkfield", "dark_field")  # CXI's, PyNX's and NeXus's
_SPECIMEN, _FLAT, _DARK = range(3)  # NeXus's image keys


@dataclass
class Companions:
    valid: list[StoredArray] = field(default_factory=list)
    dark: StoredArray | None = None
    white: StoredArray | None = None  # frames without the specimen
    responses: list[StoredArray] = field(default_factory=list)  # of the pixels, to divide by
    shows_specimen: np.ndarray | None = None  # for each frame, if not all do
    saturation: float | None = None
    least: float | None = None  # lower values are no counts
    most: float | None = None  # nor are higher ones
    zero_frequency: str | tuple[float, float] = "auto"
    beam_field: str = ""  # that states it
    are_amplitudes: bool = False
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Group:
    """A group of a file, without the fields that the config ignores."""

    file: Hdf5File
    name: str
    ignored: tuple[str, ...]

    def has(self, key: str) -> bool:
        is_ignored = any(key.rpartition("/")[2].startswith(each) for each in self.ignored)
        return not is_ignored and self.file.has(f"{self.name}/{key}")

    def array(self, *keys: str) -> StoredArray | None:
        """The first of these that is there."""
        key = next(filter(self.has, keys), None)
        return self.file.array(f"{self.name}/{key}") if key else None

    def value(self, key: str) -> object:
        return self.file.value(f"{self.name}/{key}") if self.has(key) else None

    def level(self, key: str) -> float | None:
        return value if isinstance(value := self.value(key), int | float) else None

    def label(self, key: str) -> str:
        return self.file.label(f"{self.name}/{key}")


def as_valid_map(array: StoredArray) -> StoredArray:
    """A format's own mask marks the bad pixels, by bits."""
    bits = sum(bits for ending, bits in BAD_BITS.items() if re.search(f"{ending}$", array.name))
    return (
        array.mapped(lambda mask: mask.real.astype(np.int64) & bits == 0, bool) if bits else array
    )


def companions_of(part: Found, source: DataSource) -> Companions:
    found, file, member = Companions(), part.file, part.member.strip("/")
    _add_plain(found, file, member, source.ignore)
    if not isinstance(file, Hdf5File) or "/" not in member:
        return found
    if member.startswith("chunks/"):
        _add_ptyd(found, file, source.ignore)
    if series := re.fullmatch(r"(.*)_data_\d{6}\.h5", file.path.name):
        master = file.path.with_name(f"{series[1]}_master.h5")
        if master.is_file():
            file, member = Hdf5File(master), "entry/data/data"
    for name in describing_groups(file, member):
        group = _Group(file, name, source.ignore)
        if re.match(r"entry_\d+/", name):
            _add_cxi(found, group)
        for add in (_add_limits, _add_masks, _add_corrections):
            try:
                add(found, group)
            except DanglingLink as error:  # frames are often copied without their metadata
                found.notes.append(f"did not use {error}")
        if source.zero_frequency == "auto" and found.zero_frequency in ("auto", "near-center"):
            _add_beam(found, group, part.array.shape[-2:])
        if keys := group.array("image_key"):
            _add_image_keys(found, keys, part.array)
    return found


def _add_plain(found: Companions, file: ArrayFile, member: str, ignored: tuple[str, ...]) -> None:
    def has(name: str) -> bool:
        return name not in ignored and file.has(name)

    if member == "intensities":
        found.valid = [file.array("valid")] if has("valid") else []
        unused = [file.label(name) for name in ("dark", "flat") if has(name)]
        found.notes = [f"did not use {name}; data.{name[-4:]} would" for name in unused]
    if member == "patterns" and has("bad_pixels"):  # as Ptychodus saves them
        found.valid = [file.array("bad_pixels").mapped(np.logical_not, bool)]


def _add_ptyd(found: Companions, file: Hdf5File, ignored: tuple[str, ...]) -> None:
    if "weights" not in ignored and (weights := ptyd_weights(file)):
        found.valid = [weights]
    if "center" not in ignored and (centre := file.vector("meta/center")) is not None:
        found.zero_frequency = float(centre[0]), float(centre[-1])
        found.beam_field = file.label("meta/center")


def _add_cxi(found: Companions, group: _Group) -> None:
    if mask := group.array("mask"):
        found.valid.append(as_valid_map(mask))
    kind = str(group.value("data_type")).strip().lower()
    if kind in ("electron density", "autocorrelation"):
        raise InputError(
            f"{group.file.label(group.name)}: holds an {kind}, not a detector's frames"
        )
    found.are_amplitudes |= kind.endswith("amplitude")
    if flag := group.array("is_fft_shifted"):
        found.zero_frequency = "corner" if flag.read().any() else "near-center"
    if found.zero_frequency != "corner" and (stated := group.array("image_center")):
        centre = stated.read().real.ravel()[:2] - 0.5  # x and y, from a pixel's corner
        if len(centre) == 2 and (centre >= 0).all():
            found.zero_frequency = (float(centre[1]), float(centre[0]))
            found.beam_field = stated.name


def _add_beam(found: Companions, group: _Group, shape: tuple[int, ...]) -> None:
    detector = Detector(group.file, group.name)
    try:
        if group.has("beam_center_x") and (beam := detector.beam_center()):
            found.zero_frequency, found.beam_field = beam, group.label("beam_center_x and _y")
        elif group.has("corner_position") and (beam := detector.nearest_pixel()):
            # Writers that know no better put the corner at 0, or half a detector from the axis.
            offsets = np.abs(2 * np.array(beam) + 1 - shape)
            if offsets.max() > 0.1 and (offsets < np.subtract(shape, 1)).all():
                found.zero_frequency, found.beam_field = beam, group.label("corner_position")
    except DanglingLink as error:
        found.notes.append(f"did not use {error}")


def _add_masks(found: Companions, group: _Group) -> None:
    for inner in ("", "detectorSpecific/"):
        for name in group.file.members(f"{group.name}/{inner}"):
            if re.fullmatch(r"pixel_mask(_\d+)?", name) and (mask := group.array(inner + name)):
                found.valid.append(as_valid_map(mask))


def _add_limits(found: Companions, group: _Group) -> None:
    """NeXus's limits are valid counts themselves. An Eiger's cut-off is not."""
    if (most := group.level("saturation_value")) and most > 0:
        found.most = most
    if (least := group.level("underload_value")) is not None:
        found.least = least
    if (cutoff := group.level("detectorSpecific/countrate_correction_count_cutoff")) and cutoff > 0:
        found.saturation = cutoff


def _add_corrections(found: Companions, group: _Group) -> None:
    found.dark = group.array(*DARK_NAMES) or found.dark
    found.white = group.array("data_white") or found.white
    found.responses += filter(None, [group.array("qe_mask")])
    flags = [group.value(f"flatfield{name}_applied") for name in ("", "_correction")]
    is_applied = [str(flag).lower() in ("1", "1.0", "true") for flag in flags if flag is not None]
    if any(is_applied):
        return
    if not group.file.members(f"{group.name}/detectorSpecific"):
        found.responses += filter(None, [group.array("flatfield", "flat_field")])
    elif is_applied and (factors := group.array("detectorSpecific/flatfield", "flatfield")):
        found.responses.append(factors.mapped(_reciprocal, float))  # an Eiger multiplies by them


def _reciprocal(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 1 / values


def _add_image_keys(found: Companions, stored: StoredArray, frames: StoredArray) -> None:
    """Darks and flats may lie among the frames."""
    keys = stored.read().ravel()
    if len(keys) != np.prod(frames.shape[:-2]) or (keys == _SPECIMEN).all():
        return

    def among(key: int) -> StoredArray | None:
        def fetch() -> np.ndarray:
            return np.stack(list(compress(frames.frames(), keys == key)))

        shape = (int(np.sum(keys == key)), *frames.shape[-2:])
        name = f"{stored.name} {key}"
        return replace(frames, name=name, shape=shape, fetch=fetch) if shape[0] else None

    found.dark, found.white = among(_DARK) or found.dark, among(_FLAT) or found.white
    found.shows_specimen = keys == _SPECIMEN
    count = np.count_nonzero(keys != _SPECIMEN)
    found.notes.append(f"{stored.name}: marks {count:,} frames as darks, flats or invalid")
