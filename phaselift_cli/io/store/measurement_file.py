"""tfpr's own measurement file: its attributes, and writing it."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.readers.base import ArrayFile
from phaselift_cli.io.readers.hdf5 import Hdf5File
from phaselift_cli.io.readers.kinds import open_file
from phaselift_cli.io.store.atomic_hdf5 import atomic_hdf5
from phaselift_cli.version import __version__

FORMAT = "tfpr-measurement"
FORMAT_VERSION = 2  # adds `optics`; a file without them is written as version 1
CHUNK_BYTES = 2**22


def write_measurement(
    path: Path,
    problem: str,
    arrays: Mapping[str, np.ndarray | None],
    simulation: Mapping[str, Any] | None = None,
    setup: Setup | None = None,
) -> None:
    """Write the measurement file of any problem, atomically."""
    texts = {"format": FORMAT, "problem": problem, "version": __version__}
    if simulation is not None:
        texts["simulation"] = json.dumps(simulation)
    if setup and setup.stated():
        texts["optics"] = json.dumps(setup.stated())
    with atomic_hdf5(path) as file:
        # Strings of fixed length lie in the header, which has a checksum. Others do not.
        file.attrs.update({name: np.bytes_(text) for name, text in texts.items()})
        file.attrs["format_version"] = FORMAT_VERSION if "optics" in texts else 1
        for name, values in arrays.items():
            if values is not None:
                file.create_dataset(name, data=values, **_guarded_layout(values))


def is_own_file(file: ArrayFile) -> bool:
    """Whether tfpr wrote this measurement. Refuses a result, and a newer format."""
    if not isinstance(file, Hdf5File):
        return False
    name = file.attribute("format")
    if name == "tfpr-result":
        raise InputError(f"{file.path}: is a result, not a measurement; tfpr evaluate reads it")
    version = file.attribute("format_version")
    is_ours = isinstance(name, str) and name.startswith("tfpr")
    if is_ours and version not in range(1, FORMAT_VERSION + 1):
        cause = "newer than" if isinstance(version, int) and version > 1 else "not one that"
        raise InputError(
            f"{file.path}: format version {version} is {cause} this tfpr can read "
            f"({FORMAT_VERSION}); upgrade tfpr"
        )
    return is_ours


def problem_in(file: ArrayFile) -> str | None:
    """The root attribute `problem`."""
    return str((isinstance(file, Hdf5File) and file.attribute("problem")) or "") or None


def setup_in(file: ArrayFile) -> Setup:
    """The root attribute `optics`: the config's section, as JSON."""
    if not (isinstance(file, Hdf5File) and is_own_file(file) and file.attribute("optics")):
        return Setup()
    try:
        return Setup.model_validate_json(file.attribute("optics"))
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(["optics", *map(str, fault["loc"][:1])])
        raise InputError(f"{file.path}: its attribute {key} is wrong: {fault['msg']}") from None


def simulation_of(path: Path) -> dict[str, Any]:
    """How `tfpr simulate` made a file; empty for any other file, or none."""
    try:
        file = open_file(path) if os.path.isfile(path) else None
        record = json.loads(file.attribute("simulation")) if isinstance(file, Hdf5File) else None
    except (InputError, TypeError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def _guarded_layout(values: np.ndarray) -> dict[str, Any]:
    """Each chunk has a checksum. One that a damaged index has lost reads as a gap, not as zeros."""
    if values.ndim < 2:
        return {"fletcher32": values.size > 1}
    rows, columns = values.shape[-2:]
    pieces = -(-rows * columns * values.itemsize // CHUNK_BYTES)
    return {
        "chunks": (*[1] * (values.ndim - 2), -(-rows // pieces), columns),
        "fletcher32": True,
        "fillvalue": values.dtype.type(
            {"f": np.nan, "c": np.nan, "i": -1}.get(values.dtype.kind, 0)
        ),
    }
