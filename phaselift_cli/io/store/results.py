"""The result file. A checkpoint is a result file whose status is not `done`."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from phaselift_cli.core.coherence import modes_of
from phaselift_cli.errors import InputError
from phaselift_cli.io.store.atomic import cause_of
from phaselift_cli.io.store.atomic_hdf5 import atomic_hdf5
from phaselift_cli.text import to_json
from phaselift_cli.version import __version__

FORMAT = "tfpr-result"
FORMAT_VERSION = 1
CHUNK_BYTES = 2**24
HEADER_BYTES = 2**15
MAX_COMPRESSION = 1100  # deflate's limit: an array that claims more is not in the file
PLAIN_ATTRIBUTES = (
    *("status", "stop_reason", "verdict", "iterations", "passes", "residual", "rank"),
    *("problem", "amplitude_residual", "pixel_size", "pixel_aspect", "wavelength"),
)

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Header:
    """What a result file says about itself."""

    config: dict[str, Any]  # resolved; its `data` is an absolute path or a mapping
    summary: dict[str, Any]  # the object that `reconstruct --json` prints
    input: str
    checksum: str  # of the measurement
    run: str = ""  # tells a task that a cluster repeats from a new command
    version: str = __version__
    support_checksum: str = ""

    @property
    def finished(self) -> bool:
        return self.summary["status"] == "done"


@dataclass(frozen=True)
class Result(Header):
    path: Path = field(kw_only=True)
    nearby_input: Path = field(kw_only=True)  # where the input is if both were moved together
    image: np.ndarray = field(kw_only=True)
    partner: np.ndarray | None = field(kw_only=True)
    factors: Arrays = field(kw_only=True)
    log: Arrays = field(kw_only=True)  # `values` has a row per iteration, padded with zeros
    snapshot_iterations: tuple[int, ...] = field(kw_only=True)
    arrays: Arrays = field(kw_only=True)  # the others at the root, such as a probe
    fitted: Arrays = field(kw_only=True)  # the instrument's parameters

    @property
    def modes(self) -> np.ndarray | None:
        """Of partially coherent light, each with its own share."""
        if "modes" not in (self.summary.get("details") or {}):
            return None
        return modes_of(self.factors["vectors"], self.factors["values"])

    def snapshot(self, iteration: int) -> Arrays:
        with _opened(self.path) as file:
            return _read_tree(file[f"snapshots/{iteration}"])


def write_result(
    path: Path,
    header: Header,
    *,
    image: np.ndarray,
    factors: Arrays,
    partner: np.ndarray | None = None,
    arrays: Arrays | None = None,
    fitted: Arrays | None = None,
    log: Arrays | None = None,
    snapshots: Iterable[tuple[int, Arrays]] = (),
    state: Mapping[str, Any] | None = None,
) -> None:
    tree = {"image": image, "factors": factors, "log": log or {}, "state": state or {}}
    if partner is not None:
        tree["partner"] = partner
    tree |= (arrays or {}) | ({"fitted": fitted} if fitted else {})
    with atomic_hdf5(path) as file:
        _write_header(file, header, path.parent)
        _write_tree(file, tree)
        group = file.create_group("snapshots")
        for iteration, arrays in snapshots:
            _write_tree(group.create_group(str(iteration)), arrays)


def read_header(path: Path) -> Header:
    with _opened(path) as file:
        return _read_header(file)


def holds_other_data(path: Path) -> bool:
    """Whether this is a sound HDF5 file that is not a result."""
    try:
        with open(path, "rb") as stream, h5py.File(stream, "r") as file:
            return not _is_result(file)
    except (OSError, KeyError, ValueError, RuntimeError, OverflowError):
        return False


def is_result(path: Path) -> bool:
    return os.path.isfile(path) and h5py.is_hdf5(path) and not holds_other_data(path)


def read_result(path: Path) -> Result:
    with _opened(path) as file:
        return Result(
            **vars(_read_header(file)),
            path=path,
            nearby_input=path.parent / json.loads(file.attrs["header"])["input_relative"],
            image=_read_array(file["image"]),
            partner=_read_array(file["partner"]) if "partner" in file else None,
            factors=_read_tree(file["factors"]),
            log=_read_tree(file["log"]),
            snapshot_iterations=tuple(sorted(map(int, file["snapshots"]))),
            arrays={
                name: _read_array(file[name])
                for name in file
                if isinstance(file[name], h5py.Dataset) and name not in ("image", "partner")
            },
            fitted=_read_tree(file["fitted"]) if "fitted" in file else {},
        )


def read_state(path: Path) -> dict[str, Any]:
    with _opened(path) as file:
        return _read_tree(file["state"])


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    if not os.path.isfile(path):
        raise InputError(f"{path}: {'not a file' if os.path.exists(path) else 'no such file'}")
    try:
        # Results are replaced whole and never edited, so a viewer's lock need not stop us.
        with open(path, "rb") as stream, h5py.File(stream, "r") as file:
            _check_format(file, path)
            yield file
    except PermissionError as error:
        raise InputError(f"{path}: {cause_of(error)}") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(f"{path}: damaged, or not a tfpr result file: {error}") from None


def _check_format(file: h5py.File, path: Path) -> None:
    if not _is_result(file):
        hint = "; it is a measurement: run tfpr reconstruct on it" if "intensities" in file else ""
        raise InputError(f"{path}: not a tfpr result file{hint}")
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path}: format version {version} is newer than this tfpr can read "
            f"({FORMAT_VERSION}); upgrade tfpr"
        )


def _is_result(file: h5py.File) -> bool:
    name = file.attrs.get("format")
    return isinstance(name, str | bytes) and name in (FORMAT, FORMAT.encode())


def _write_header(file: h5py.File, header: Header, folder: Path) -> None:
    """tfpr reads only strings of fixed length: they lie under a checksum. Others lie in a heap
    that has none, where one damaged bit can hang the HDF5 library. Those are copies for people.
    """
    try:
        relative = os.path.relpath(header.input, folder)
    except ValueError:  # no relative path leads to another drive
        relative = header.input
    attributes = {
        "format": np.bytes_(FORMAT),
        "format_version": FORMAT_VERSION,
        "header": np.bytes_(to_json(vars(header) | {"input_relative": relative})),
        "version": header.version,
        "config": to_json(header.config),
        "summary": to_json(header.summary),
        "input": header.input.encode(errors="backslashreplace").decode(),
        "input_checksum": header.checksum,
    }
    plain = {key: header.summary.get(key) for key in PLAIN_ATTRIBUTES}
    file.attrs.update(attributes | {key: each for key, each in plain.items() if each is not None})


def _read_header(file: h5py.File) -> Header:
    stored = json.loads(file.attrs["header"])
    return Header(
        **{each.name: stored[each.name] for each in fields(Header) if each.name in stored}
    )


def _write_tree(group: h5py.Group, tree: Mapping[str, Any]) -> None:
    """Python's own scalars go into JSON, which keeps their type and integers of any size."""
    scalars = {}
    for name, value in tree.items():
        if isinstance(value, Mapping):
            _write_tree(group.create_group(name), value)
        elif isinstance(value, np.ndarray | np.generic):
            _write_array(group, name, np.asarray(value))
        else:
            scalars[name] = value
    if scalars:
        group.attrs["scalars"] = np.bytes_(to_json(scalars))


def _read_tree(group: h5py.Group) -> dict[str, Any]:
    tree = json.loads(group.attrs.get("scalars", "{}"))
    for name in group:
        member = group[name]
        tree[name] = _read_tree(member) if isinstance(member, h5py.Group) else _read_array(member)
    return tree


def _write_array(group: h5py.Group, name: str, array: np.ndarray) -> None:
    if array.dtype.kind == "U":
        array = np.char.encode(array)
    if array.ndim == 0 or array.size == 0:
        group.create_dataset(name, data=array)
        return
    if array.nbytes <= HEADER_BYTES:  # under the header's checksum, and spared an index of chunks
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_layout(h5py.h5d.COMPACT)
        group.create_dataset(name, data=array, dcpl=layout)
        return
    chunks = list(array.shape)
    while np.prod(chunks) * array.itemsize > CHUNK_BYTES:
        axis = next(axis for axis, length in enumerate(chunks) if length > 1)
        chunks[axis] = 1 if axis < array.ndim - 2 else -(-chunks[axis] // 2)
    # A fitted spectrum or pupil is mostly zeros. Images hardly shrink, and would only take longer.
    packing = {"compression": 1, "shuffle": True} if group.name == "/fitted" else {}
    group.create_dataset(name, data=array, chunks=tuple(chunks), fletcher32=True, **packing)


def _read_array(dataset: h5py.Dataset) -> np.ndarray:
    if dataset.nbytes > MAX_COMPRESSION * dataset.id.get_storage_size():
        raise ValueError(f"{dataset.name} declares the shape {dataset.shape} but does not hold it")
    array = dataset[()]
    return np.char.decode(array) if dataset.dtype.kind == "S" else array
