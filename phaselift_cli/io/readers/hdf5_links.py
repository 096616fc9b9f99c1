"""Opening HDF5 files, and following their links and virtual datasets to where the values lie."""

import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.readers.base import reading

MAX_DEPTH = 8  # of links, and of virtual datasets
_BEING_WRITTEN = "open for write"
_FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstandard"}


class DanglingLink(InputError):
    pass


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    with reading(path), _open(path) as file:
        yield file


def read_live(path: Path, read: Callable[[h5py.File], np.ndarray]) -> np.ndarray:
    """The sources of a virtual dataset are opened by HDF5, which must be told of their writers."""
    try:
        with _open(path) as file:
            return read(file)
    except OSError as error:
        if _BEING_WRITTEN not in str(error):
            raise
    with h5py.File(path, "r", locking=False, swmr=True) as file:
        return read(file)


def _open(path: Path) -> h5py.File:
    """Without a lock, as a viewer or a detector may hold the file."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if _BEING_WRITTEN not in str(error):
            return h5py.File(path, "r")  # this process may hold it, with a lock
    try:
        return h5py.File(path, "r", locking=False, swmr=True)
    except OSError:
        raise InputError(
            f"{path}: another program is writing it; if none is, `h5clear -s` frees it"
        ) from None


def _linked_file(own: Path, name: str) -> Path | None:
    given = own.absolute() if name == "." else Path(name)
    places = (own.parent / given, given, own.parent / given.name)  # where HDF5 looks
    return next(filter(os.path.isfile, places), None)


def find(file: h5py.Group, name: str, label: str, depth: int = 0) -> Any:
    """The object at a path, or None. A link that leads nowhere is an error."""
    member = file
    for part in filter(None, name.split("/")):
        if not isinstance(member, h5py.Group) or not member.id.links.exists(os.fsencode(part)):
            return None
        link = member.get(part, getlink=True)
        try:
            member = member[part]
        except (KeyError, RuntimeError, OSError):
            if isinstance(link, h5py.HardLink):
                raise
            member = _followed(member, link, label, depth)
    return member


def find_if_whole(file: h5py.File, name: str) -> Any:
    """None also where a link leads nowhere."""
    try:
        return find(file, name, name)
    except DanglingLink:
        return None


def _followed(group: h5py.Group, link: Any, label: str, depth: int) -> Any:
    """HDF5 itself follows no link into a file that is being written."""
    place, target = "", None
    if isinstance(link, h5py.ExternalLink):
        place = f"{link.filename}:"
        if depth < MAX_DEPTH and (path := _linked_file(Path(group.file.filename), link.filename)):
            target = find(_open(path), link.path, label, depth + 1)
    elif depth < MAX_DEPTH:
        target = find(
            group.file if link.path.startswith("/") else group, link.path, label, depth + 1
        )
    if target is None:
        raise DanglingLink(f"{label}: links to {place}{link.path}, which is missing") from None
    return target


def holding_files(dataset: h5py.Dataset, label: str, depth: int = 0) -> set[Path]:
    """Refuses what cannot be read: HDF5 reads a missing source as fill values, without a word."""
    own = Path(dataset.file.filename)
    if not dataset.is_virtual:
        _check_filters(dataset, label)
        return {own.resolve()}
    if depth > MAX_DEPTH:
        raise InputError(f"{label}: its virtual sources form a loop, or nest too deeply")
    files = set()
    for names in {(at.file_name, at.dset_name) for at in dataset.virtual_sources()}:
        # Of a numbered series, HDF5 takes as many as there are.
        file_name, name = ("%".join(p.replace("%b", "0") for p in n.split("%%")) for n in names)
        missing = InputError(f"{label}: its virtual source {file_name}:{name} is missing")
        if (path := _linked_file(own, file_name)) is None:
            raise missing
        with opened(path) as file:
            if not isinstance(source := find(file, name, label), h5py.Dataset):
                raise missing
            files |= holding_files(source, label, depth + 1)
    return files


def has_unmapped_parts(dataset: h5py.Dataset) -> bool:
    """Such as the gaps between a detector's modules."""
    if not dataset.is_virtual or None in dataset.maxshape:
        return False
    return sum(at.vspace.get_select_npoints() for at in dataset.virtual_sources()) < dataset.size


def _check_filters(dataset: h5py.Dataset, label: str) -> None:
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
