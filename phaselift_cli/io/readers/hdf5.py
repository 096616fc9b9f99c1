"""HDF5, and the formats built on it: CXI, NeXus and MAT v7.3."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.readers.base import ArrayFile, StoredArray, reading

MAX_VIRTUAL_DEPTH = 8
_FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstandard"}


class Hdf5File(ArrayFile):
    kind = "HDF5"

    def has(self, name: str) -> bool:
        with _opened(self.path) as file:
            return bool(name) and _find(file, name, self.label(name)) is not None

    def label(self, name: str) -> str:
        return f"{self.path}:/{name.lstrip('/')}"

    def attribute(self, name: str) -> Any:
        """A root attribute as a plain value, or None."""
        with _opened(self.path) as file:
            # `attrs.get` would take a damaged attribute for an absent one.
            value = file.attrs[name] if name in file.attrs else None  # noqa: SIM401
        if isinstance(value, np.ndarray | np.generic):
            value = value.item() if value.size == 1 else str(value)
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def _names(self) -> list[str]:
        names = []

        def note(name: str, member: Any) -> None:
            is_array = isinstance(member, h5py.Dataset) and member.shape is not None
            if is_array and _number_type(member).kind in "biufc" and not name.startswith("#"):
                names.append(f"/{name}")

        with _opened(self.path) as file:
            file.visititems(note)
        return names

    def _array(self, name: str) -> StoredArray:
        label = self.label(name)
        with self.path.open("rb") as stream:
            has_matlab_header = stream.read(6) == b"MATLAB"
        with _opened(self.path) as file:
            dataset = file[name]
            if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
                raise InputError(f"{label}: is a group or empty, not an array; {self.listing()}")
            _check_readable(dataset, label)
            is_matlab = has_matlab_header or "MATLAB_class" in dataset.attrs
            is_matlab |= self.path.suffix.lower() == ".mat"
            shape, dtype = dataset.shape[:: -1 if is_matlab else 1], _number_type(dataset)
            stored = None if dataset.is_virtual else dataset.id.get_storage_size()

        def fetch() -> np.ndarray:
            with _opened(self.path) as file:
                values = np.asarray(file[name][()])
            if values.dtype.names:
                parts = {part.lower()[0]: values[part] for part in values.dtype.names}
                values = np.empty(values.shape, dtype)
                values.real, values.imag = parts["r"], parts["i"]
            return values.T if is_matlab else values

        return StoredArray(label, shape, dtype, stored, fetch, "matlab" if is_matlab else "array")


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    with reading(path):
        try:
            file = h5py.File(path, "r")
        except BlockingIOError:  # a viewer has it open for writing
            file = h5py.File(path, "r", locking=False)
        with file:
            yield file


def _find(file: h5py.File, name: str, label: str) -> Any:
    """The object at a path, or None. A link that leads nowhere is an error."""
    member = file
    for part in filter(None, name.split("/")):
        if not isinstance(member, h5py.Group) or not member.id.links.exists(os.fsencode(part)):
            return None
        link = member.get(part, getlink=True)
        try:
            member = member[part]
        except (KeyError, RuntimeError):
            if isinstance(link, h5py.HardLink):
                raise
            place = f"{link.filename}:" if isinstance(link, h5py.ExternalLink) else ""
            raise InputError(f"{label}: links to {place}{link.path}, which is missing") from None
    return member


def _number_type(dataset: h5py.Dataset) -> np.dtype:
    dtype = dataset.dtype
    parts = sorted(part.lower() for part in dtype.names or ())
    if parts in (["imag", "real"], ["im", "re"], ["i", "r"]) and dtype[0].kind in "iuf":
        return np.result_type(dtype[0], np.complex64)
    return dtype


def _check_readable(dataset: h5py.Dataset, label: str, depth: int = 0) -> None:
    if dataset.is_virtual:
        _check_sources(dataset, label, depth)
        return
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code, _, _, stored_name = properties.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                importlib.import_module("hdf5plugin")  # registers its filters
        if not h5py.h5z.filter_avail(code):
            name = _FILTERS.get(code) or stored_name.decode(errors="replace") or "unnamed"
            raise InputError(
                f"{label}: needs the HDF5 compression filter {code} ({name}), which is missing; "
                "`pip install hdf5plugin` adds the filters that detectors use"
            )


def _check_sources(dataset: h5py.Dataset, label: str, depth: int) -> None:
    """HDF5 reads a missing source as fill values, without a word."""
    if depth > MAX_VIRTUAL_DEPTH:
        raise InputError(f"{label}: its virtual sources form a loop, or nest too deeply")
    own = Path(dataset.file.filename)
    for file_name, name in {(at.file_name, at.dset_name) for at in dataset.virtual_sources()}:
        given = own.absolute() if file_name == "." else Path(file_name)
        places = (own.parent / given, given, own.parent / given.name)  # where HDF5 looks
        missing = InputError(f"{label}: its virtual source {file_name}:{name} is missing")
        if (path := next(filter(os.path.isfile, places), None)) is None:
            raise missing
        with _opened(path) as file:
            if not isinstance(source := _find(file, name, label), h5py.Dataset):
                raise missing
            _check_readable(source, label, depth + 1)
