"""The one loader: it finds out which instrument made a measurement, and reads it for that."""

from pathlib import Path

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Instrument, instrument_named
from phaselift_cli.instruments.measurement import Measurement, naming
from phaselift_cli.instruments.registry import MASKED_FOURIER, REGISTRY
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.arrays import ArraysFile
from phaselift_cli.io.frames.camera import CameraFile
from phaselift_cli.io.frames.sources import as_source
from phaselift_cli.io.readers.base import ArrayFile
from phaselift_cli.io.readers.entries import frame_locations
from phaselift_cli.io.readers.kinds import open_file
from phaselift_cli.io.readers.locations import Location, expand
from phaselift_cli.io.scans.finding import completed, entry_in
from phaselift_cli.io.scans.stem import datacubes
from phaselift_cli.io.store.measurement_file import is_own_file, problem_in, setup_in


def open_measurement(
    source: Path | DataSource, problem: str | None = None, optics: Setup | None = None
) -> CameraFile | ArraysFile:
    """Reads the headers alone. The config's `problem` and `optics` come before the file's."""
    source = as_source(source)
    instrument, home, setup = identify(source, problem, optics)
    assert source.intensities is not None
    member = frame_locations(source.intensities)[0].member
    source, setup = completed(source, setup, home, member, instrument)
    with naming(home.path):
        setup = checked_optics(setup, instrument)
    return (CameraFile if instrument.has_camera else ArraysFile)(source, instrument, setup)


def checked_optics(setup: Setup, instrument: Instrument) -> Setup:
    """As the instrument takes them. A scan's `detector_aspect` reaches it through its sampling."""
    setup = instrument.equivalent(setup)
    if "pixel" in instrument.needs:
        setup = setup.at_specimen()
    is_scan = "positions" in instrument.entries
    instrument.check(setup.model_copy(update={"detector_aspect": None}) if is_scan else setup)
    return setup


def load_measurement(
    source: Path | DataSource, problem: str | None = None, optics: Setup | None = None
) -> Measurement:
    return open_measurement(source, problem, optics).load()


def identify(
    source: DataSource, problem: str | None, optics: Setup | None
) -> tuple[Instrument, ArrayFile, Setup]:
    """The instrument is known even if the measurement still lacks something."""
    if source.intensities is None:
        raise InputError("data.intensities is missing: name the detector frames")
    location = expand(source.intensities)[0]
    home = open_file(location.path)
    is_own_file(home)
    setup = (optics or Setup()).over(setup_in(home))
    stated = problem_in(home)
    if stated and stated not in REGISTRY:
        known = ", ".join(REGISTRY)
        raise InputError(f"{home.path}: holds the problem {stated!r}; this tfpr knows {known}")
    if stated and problem and stated != problem:
        raise InputError(f"{home.path}: holds a {stated} problem, but the config says {problem}")
    instrument = instrument_named(problem or stated or _implied(source, setup, home, location))
    return instrument, home, setup


def _implied(source: DataSource, setup: Setup, home: ArrayFile, location: Location) -> str:
    """By the config's arrays, else by the file's, else by the optics."""
    clues = [(name, clue) for name, row in REGISTRY.items() for clue in row.clues]
    keys = dict(source) | ({"angles": True} if source.led_pitch else {})
    by_key = [name for name, clue in clues if keys.get(clue) is not None]
    by_array = [name for name, clue in clues if home.has(clue)]
    if whole := [name for name in by_array if not instrument_named(name).has_camera]:
        is_meant = len(whole) == 1 and not location.member and not home.has("intensities")
        by_array = whole if is_meant else [name for name in by_array if name not in whole]
    by_optics = [name for name, clue in clues if clue in setup.stated()]
    if not (by_key or by_array):
        listed = entry_in(home)
        by_array = [name for name, clue in clues if clue == listed]
    if named := [*by_key, *by_array, *by_optics]:
        return named[0]
    is_raster = source.scan_shape or (not home.has("intensities") and datacubes(home))
    return "ptychography" if is_raster else MASKED_FOURIER
