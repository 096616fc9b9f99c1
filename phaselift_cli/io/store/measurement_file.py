"""tfpr's own measurement file: its attributes, its checksum, and writing it."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from phaselift_cli import __version__
from phaselift_cli.errors import InputError
from phaselift_cli.io.readers.base import ArrayFile
from phaselift_cli.io.readers.hdf5 import Hdf5File
from phaselift_cli.io.readers.locations import open_file
from phaselift_cli.io.store.atomic_hdf5 import atomic_hdf5

FORMAT = "tfpr-measurement"
FORMAT_VERSION = 1
MASKED_FOURIER = "masked-fourier"
CHUNK_BYTES = 2**22


def write_measurement(
    path: Path,
    intensities: np.ndarray,
    masks: np.ndarray,
    *,
    valid: np.ndarray | None = None,
    truth: np.ndarray | None = None,
    simulation: Mapping[str, Any] | None = None,
) -> None:
    """`intensities` have their zero frequency at [0, 0]."""
    valid = None if valid is None else (valid != 0).astype(np.uint8)
    arrays = {"intensities": intensities, "masks": masks, "valid": valid, "truth": truth}
    write_problem(path, MASKED_FOURIER, arrays, simulation)


def write_problem(
    path: Path,
    problem: str,
    arrays: Mapping[str, np.ndarray | None],
    simulation: Mapping[str, Any] | None = None,
) -> None:
    """Write the measurement file of any problem, atomically."""
    texts = {"format": FORMAT, "problem": problem, "version": __version__}
    if simulation is not None:
        texts["simulation"] = json.dumps(simulation)
    with atomic_hdf5(path) as file:
        # Strings of fixed length lie in the header, which has a checksum. Others do not.
        file.attrs.update({name: np.bytes_(text) for name, text in texts.items()})
        file.attrs["format_version"] = FORMAT_VERSION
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
    if is_ours and version != FORMAT_VERSION:
        cause = "newer than" if isinstance(version, int) and version > 1 else "not one that"
        raise InputError(
            f"{file.path}: format version {version} is {cause} this tfpr can read "
            f"({FORMAT_VERSION}); upgrade tfpr"
        )
    return is_ours


def problem_in(file: ArrayFile) -> str:
    """The root attribute `problem`. Files without it hold masked Fourier intensities."""
    return str((isinstance(file, Hdf5File) and file.attribute("problem")) or MASKED_FOURIER)


def simulation_of(path: Path) -> dict[str, Any]:
    """How `tfpr simulate` made a file; empty for any other file, or none."""
    try:
        file = open_file(path) if os.path.isfile(path) else None
        record = json.loads(file.attribute("simulation")) if isinstance(file, Hdf5File) else None
    except (InputError, TypeError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def checksum_of(*arrays: np.ndarray | None) -> str:
    """SHA-256 of shapes and values. The types that the values are held in do not matter."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(None if array is None else array.shape).encode())
        if array is not None:
            wide = {"b": "u1", "c": "<c16"}.get(array.dtype.kind, "<f8")
            for part in array if array.ndim > 2 else [array]:
                digest.update(np.ascontiguousarray(part, wide).data)
    return digest.hexdigest()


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
