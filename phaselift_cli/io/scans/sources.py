"""The frames of a scan, and the positions or angles that go with them."""

import math
from collections.abc import Callable
from functools import partial

from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.readers.base import ArrayFile, Stated
from phaselift_cli.io.readers.kinds import open_file
from phaselift_cli.io.readers.locations import Found, expand, find_arrays
from phaselift_cli.io.readers.stacks import Stack
from phaselift_cli.io.scans.conversion import in_pixels, in_sines, with_unit
from phaselift_cli.io.scans.finding import entry_in, find_pairs, layouts_of
from phaselift_cli.io.scans.series import SCAN_FRAME_NAMES, in_series, scan_member, whole_array


def is_whole_scan(file: ArrayFile) -> bool:
    """Whether it holds frames, and leads to their positions or angles."""
    stacks = (name for name in file.names() if len(file.array(name).shape) > 2)
    return bool(entry_in(file)) and (file.has(SCAN_FRAME_NAMES[-1]) or any(stacks))


class ScanSources:
    """`entry` is positions or angles. They are few, so they are read at once."""

    def __init__(self, entry: str, source: DataSource) -> None:
        assert source.intensities is not None
        self.entry, self._source, self._locations = entry, source, expand(source.intensities)
        key = f"{entry[:-1]}_unit"
        self.pairs = with_unit(
            find_pairs(entry, source, self._locations), getattr(source, key), key
        )

    def frames(self, choose: Callable[[ArrayFile], str]) -> list[Found]:
        """With the frame axis first."""
        member_of = partial(scan_member, count=len(self.pairs), otherwise=choose)
        series = partial(in_series, pairs=self.pairs, frame_axis=self._source.frame_axis)
        parts = find_arrays(self._locations, member_of)
        return [part._replace(array=series(whole_array(part))) for part in parts]

    def converted(self, setup: Setup, frame_shape: tuple[int, ...]) -> Stack:
        """In pixels of the image, or as direction sines."""
        if self.entry == "angles":
            values = in_sines(self.pairs, setup)
        else:
            layouts = layouts_of(self._source, open_file(self._locations[0].path))
            aspect = math.prod(layout.aspect() for layout in layouts[:1])
            aspect **= -1 if self._source.transpose else 1
            values = in_pixels(self.pairs, setup, frame_shape, aspect)
        return Stack(self.pairs.name, values.shape, values.copy, Stated(remarks=self.pairs.remarks))
