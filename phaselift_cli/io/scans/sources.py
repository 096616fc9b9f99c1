"""The frames of a scan, with their positions in pixels of the image, or their direction sines."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.lengths import format_length
from phaselift_cli.instruments.measurement import naming
from phaselift_cli.instruments.ptychography.sampling import image_pixel, lacking_for_pixel
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.readers.base import ArrayFile, Stated, StoredArray
from phaselift_cli.io.readers.entries import frame_locations, frames_member
from phaselift_cli.io.readers.kinds import open_file
from phaselift_cli.io.readers.locations import Found, find_arrays
from phaselift_cli.io.readers.stacks import Stack
from phaselift_cli.io.scans.finding import entry_in, find_pairs
from phaselift_cli.io.scans.layouts import layout_of
from phaselift_cli.io.scans.pairs import Pairs
from phaselift_cli.io.scans.raster import STEP, raster
from phaselift_cli.io.scans.series import SCAN_FRAME_NAMES, in_series, scan_member, whole_array
from phaselift_cli.io.scans.units import METRES, PIXELS, RADIANS, SINES


def is_whole_scan(file: ArrayFile) -> bool:
    """Whether it holds frames, and leads to their positions or angles."""
    if (layout := layout_of(file)) and not layout.pairs:
        return False
    stacks = (name for name in file.names() if len(file.array(name).shape) > 2)
    return bool(entry_in(file)) and (file.has(SCAN_FRAME_NAMES[-1]) or any(stacks))


class ScanSources:
    """`entry` is positions or angles. They are few, so they are read at once."""

    def __init__(self, entry: str, source: DataSource, setup: Setup) -> None:
        assert source.intensities is not None
        self.entry, self._source, self._locations = (
            entry,
            source,
            frame_locations(source.intensities),
        )
        if entry == "positions" and setup.scan_step and not source.positions:
            self.pairs = raster(self._stored(), source, setup.scan_step, self._step_remarks(setup))
            return
        if source.scan_shape or (not source.positions and self._is_raster()):
            self._stored()  # a file with several scans tells the step of none
            raise InputError(
                f"{source.first}: optics.scan_step, or data.positions, is missing"
                if not source.positions
                else f"{source.first}: give data.scan_shape or data.positions, not both"
            )
        key = f"{entry[:-1]}_unit"
        pairs, unit = find_pairs(entry, source, self._locations), getattr(source, key)
        if unit and pairs.unit and unit != pairs.unit:
            remark = f"took data.{key}, {unit}, over the file's {pairs.unit}"
            pairs = replace(pairs, remarks=(*pairs.remarks, remark))
        self.pairs = pairs.taken_for(unit) if unit else pairs

    def _is_raster(self) -> bool:
        layout = layout_of(open_file(self._locations[0].path))
        return bool(layout and not layout.pairs)

    def _step_remarks(self, setup: Setup) -> list[str]:
        """Few microscopes have a calibrated scan."""
        layout = layout_of(open_file((first := self._locations[0]).path), first.member)
        try:
            step = layout.optics["scan_step"]() if layout else None
        except (KeyError, InputError):
            return []
        if not (step and setup.scan_step and np.allclose(step, setup.scan_step, 1e-9, 0)):
            return []
        return [f"is the file's, {format_length(setup.scan_step[0])}; set it if you know better"]

    def _stored(self) -> list[StoredArray]:
        member_of = partial(scan_member, count=0, otherwise=frames_member)
        return list(map(whole_array, find_arrays(self._locations, member_of)))

    def frames(self, choose: Callable[[ArrayFile], str]) -> list[Found]:
        """With the frame axis first."""
        member_of = partial(scan_member, count=len(self.pairs), otherwise=choose)
        series = partial(in_series, pairs=self.pairs, frame_axis=self._source.frame_axis)
        parts = find_arrays(self._locations, member_of)
        return [part._replace(array=series(whole_array(part))) for part in parts]

    def converted(self, setup: Setup, frame_shape: tuple[int, ...], growth: np.ndarray) -> Stack:
        """In pixels of the image, which cropping and binning have grown, or as direction sines."""
        if self.entry == "angles":
            values = in_sines(self.pairs, setup)
        else:
            values = in_pixels(self.pairs, setup, frame_shape, growth)
        return Stack(self.pairs.name, values.shape, values.copy, Stated(remarks=self.pairs.remarks))


def in_pixels(
    pairs: Pairs, setup: Setup, frame_shape: tuple[int, ...], growth: np.ndarray
) -> np.ndarray:
    from phaselift_cli.instruments.ptychography.overlap import check_steps  # slow to load

    positions, unit = pairs.listed / growth, pairs.unit or PIXELS
    advice = "they were taken for pixels: if they are lengths, set data.position_unit"
    with naming(pairs.name):
        if unit not in (PIXELS, *METRES):
            raise InputError(f"{unit} is no unit of positions; set data.position_unit")
        if unit != PIXELS:
            shown = "Å" if unit == "a" else unit
            if (pixel := image_pixel(setup, frame_shape)) is None:
                keys = " and ".join(f"optics.{key}" for key in lacking_for_pixel(setup))
                raise InputError(
                    f"the positions are in {shown}, so the image's pixel must be known: "
                    f"set {keys}, or optics.pixel"
                )
            positions = pairs.listed * METRES[unit] / pixel
            advice = (
                f"they were taken for {shown}, and a pixel for {format_length(pixel[0])}: "
                "check data.position_unit, and the lengths and propagation under optics"
            )
            if pairs.name == STEP:
                advice = f"a pixel of the image is {format_length(pixel[0])}: check the step's unit"
        check_steps(positions, frame_shape, advice)
    return positions


def in_sines(pairs: Pairs, setup: Setup) -> np.ndarray:
    """Lengths are the LEDs' places, on a plane `optics.distance` from the specimen."""
    values, unit = pairs.listed, pairs.unit or SINES
    with naming(pairs.name):
        if unit in METRES:
            if not setup.has("distance"):
                raise InputError(
                    f"holds places in {unit}, so optics.distance must give the LEDs' distance"
                )
            values = values * METRES[unit]
            return values / np.hypot(np.hypot(*values.T), setup["distance"])[:, None]
        if unit in RADIANS:
            if np.abs(values := values * RADIANS[unit]).max() > np.pi / 2:
                raise InputError(
                    f"holds angles beyond 90°, if {unit} is right; see data.angle_unit"
                )
            return np.sin(values)
        if unit != SINES:
            raise InputError(f"{unit} is no unit of angles; set data.angle_unit")
        if (largest := np.hypot(*values.T).max()) > (setup.index or 1):
            raise InputError(
                f"reaches {largest:.4g}, which no direction sine can; for degrees, or for the "
                "LEDs' places, set data.angle_unit"
            )
    return values
