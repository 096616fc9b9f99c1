"""The stacks of one measurement, and the files that its `data:` entry names."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.reduction import Reduction
from phaselift_cli.io.readers.base import StoredArray
from phaselift_cli.io.readers.locations import expand
from phaselift_cli.io.readers.stacks import Stack


@dataclass
class Sources:
    """The stacks of one measurement. Maps have one frame, or one for each."""

    frames: Stack
    masks: Stack | None
    full_shape: tuple[int, ...]  # of the patterns in the model
    zero_frequency: str | tuple[float, float]
    is_own: bool
    setup: Setup = field(default_factory=Setup)
    dark: Stack | None = None
    valid: list[Stack] = field(default_factory=list)
    beamstop: Stack | None = None
    flat: Stack | None = None
    responses: list[Stack] = field(default_factory=list)  # like flats, but not in counts
    shows_specimen: np.ndarray | None = None  # for each frame, if not all do
    reduction: Reduction | None = None
    extras: dict[str, Stack] = field(default_factory=dict)
    truths: dict[str, StoredArray] = field(default_factory=dict)
    are_amplitudes: bool = False
    notes: list[str] = field(default_factory=list)


def as_source(source: Path | DataSource) -> DataSource:
    return source if isinstance(source, DataSource) else DataSource(intensities=source)


def source_files(source: Path | DataSource) -> list[Path]:
    """Every file that a source names, as far as it can be found."""
    files = []
    for _, value in as_source(source):
        for given in value if isinstance(value, tuple) else [value]:
            try:
                files += [at.path for at in expand(given)] if isinstance(given, Path) else []
            except InputError:
                continue
    return list(dict.fromkeys(files))
