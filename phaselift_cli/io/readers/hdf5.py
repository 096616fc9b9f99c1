"""HDF5, and the formats built on it: CXI, NeXus and the master files of Eiger detectors."""

import math
import re
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.readers.base import ArrayFile, Stated, StoredArray, Streamed, stacked
from phaselift_cli.io.readers.hdf5_links import (
    find,
    find_if_whole,
    has_unmapped_parts,
    holding_files,
    opened,
    read_live,
)

BLOCK_BYTES, LARGEST_BLOCK_BYTES = 2**23, 2**27  # of the frames that are streamed at once


class Hdf5File(ArrayFile):
    """Where a group lacks `data`, its `data_000001`, `data_000002` and so on go by that name."""

    kind = "HDF5"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        # The formats have many optional fields, and to ask the file for each takes long.
        self.members = cache(self._members)
        self.attribute = cache(self._attribute)

    def _lacks(self, name: str) -> bool:
        """Whether the groups' lists show as much."""
        parts = [part for part in name.split("/") if part not in ("", ".")]
        for depth, part in enumerate(parts):
            if not (members := self.members("/".join(parts[:depth]) or "/")):
                break
            if part not in members:
                return part != "data" and part.isascii()
        return False

    def has(self, name: str) -> bool:
        if self._lacks(name):
            return False
        with opened(self.path) as file:
            is_there = bool(name) and find(file, name, self.label(name)) is not None
            return is_there or bool(_numbered_parts(file, name))

    def label(self, name: str) -> str:
        return f"{self.path}:/{name.lstrip('/')}"

    def _attribute(self, name: str, of: str = "/") -> Any:
        """An attribute of the root, or of a member, as a plain value. None if it is absent."""
        with opened(self.path) as file:
            member = find_if_whole(file, of)
            # `attrs.get` would take a damaged attribute for an absent one.
            is_there = member is not None and name in member.attrs
            return _plain(_stored_attribute(member, name)) if is_there else None

    def numbers(self, name: str, of: str) -> np.ndarray | None:
        """An attribute that lists numbers."""
        with opened(self.path) as file:
            member = find_if_whole(file, of)
            if member is None or name not in member.attrs:
                return None
            stored = _stored_attribute(member, name)
            is_text = isinstance(stored, str | bytes)
            words = re.findall(r"[-+\d.e]+", _plain(stored)) if is_text else stored
            return np.ravel(np.array(words, float))

    def vector(self, name: str) -> np.ndarray | None:
        """A dataset of one to three finite numbers. None for anything else."""
        with opened(self.path) as file:
            member = find(file, name, self.label(name))
            if not isinstance(member, h5py.Dataset) or member.dtype.kind not in "iuf":
                return None
            values = np.ravel(member[()]) if member.size in (1, 2, 3) else None
            return values if values is not None and np.isfinite(values).all() else None

    def value(self, name: str) -> Any:
        """The number or the text in a dataset of one value. None if there is no such dataset."""
        if self._lacks(name):
            return None
        with opened(self.path) as file:
            member = find(file, name, self.label(name))
            is_one = isinstance(member, h5py.Dataset) and member.size == 1
            return _plain(member[()]) if is_one else None

    def _members(self, group: str) -> dict[str, None]:
        """Their names, in order."""
        with opened(self.path) as file:
            member = find_if_whole(file, group)
            names = member if isinstance(member, h5py.Group) else ()
            return dict.fromkeys(name for name in names if isinstance(name, str))  # not damaged

    def is_same(self, name: str, other: str) -> bool:
        """Whether two names lead to one object, by whatever links."""
        with opened(self.path) as file:
            first, second = find_if_whole(file, name), find_if_whole(file, other)
            return first is not None and second is not None and first == second

    def signal(self, group: str = "") -> str | None:
        """The dataset to which NeXus's `default` and `signal` attributes lead from a group."""
        for _ in range(4):  # root, entry, subentry, data
            if isinstance(name := self.attribute("signal", group), str):
                return f"{group}/{name}".strip("/")
            if not isinstance(name := self.attribute("default", group), str):
                break
            group = name if name.startswith("/") else f"{group}/{name}"
        return None

    def _names(self) -> list[str]:
        """One name for each array. Soft links only repeat them."""
        links: list[str] = []
        names: dict[tuple[str, int], str] = {}
        with opened(self.path) as file:
            file.visit_links(links.append)
            for name in links:
                if name[0] == "#" or isinstance(file.get(name, getlink=True), h5py.SoftLink):
                    continue
                member = find_if_whole(file, name)
                is_array = isinstance(member, h5py.Dataset) and member.shape is not None
                if is_array and _number_type(member).kind in "biufc":
                    names.setdefault(_place(member), f"/{name}")
        return list(names.values())

    def _passed_over(self) -> dict[str, str]:
        is_raw_mri = {"data", "xml"} <= set(self.members("dataset"))
        return {"/dataset": "is in the ISMRMRD format, which is unsupported"} if is_raw_mri else {}

    def _array(self, name: str) -> StoredArray:
        label = self.label(name)
        with opened(self.path) as file:
            member = find(file, name, label)
            if member is None:
                return self._joined(file, name)
            if isinstance(member, h5py.Dataset) and member.shape is not None:
                is_matlab = "MATLAB_class" in member.attrs or self.path.suffix.lower() == ".mat"
                return stored_dataset(self.path, name, member, label, is_matlab)
        if (inner := self.signal(name)) and self.has(inner) and not self.members(inner):
            return self._array(inner)
        raise InputError(f"{label}: is a group or empty, not an array; {self.listing()}")

    def _joined(self, file: h5py.File, name: str) -> StoredArray:
        """A master file links to as many parts as were planned, even if the series ended early."""
        names, left_out = _numbered_parts(file, name), []
        while len(names) > 1 and find_if_whole(file, names[-1]) is None:
            left_out.append(names.pop())
        whole = stacked(self.label(name), [self._array(part) for part in names])
        remark = f"took the frames before {left_out[-1]}, whose file is missing" if left_out else ""
        return whole.remarking(remark) if remark else whole


def stored_dataset(
    path: Path, name: str, dataset: h5py.Dataset, label: str, is_matlab: bool
) -> StoredArray:
    linked = frozenset(holding_files(dataset, label) - {path.resolve()})
    shape, dtype = dataset.shape[:: -1 if is_matlab else 1], _number_type(dataset)
    if is_partial := dtype.kind in "iuf" and has_unmapped_parts(dataset):
        dtype = np.result_type(dtype, np.float32)

    def read(file: h5py.File) -> np.ndarray:
        source = find(file, name, label)
        return _mapped_parts(source, dtype) if is_partial else np.asarray(source[()])

    def read_block(place: tuple[int | slice, ...], file: h5py.File) -> np.ndarray:
        source = find(file, name, label)
        return _mapped_block(source, place, dtype) if is_partial else source[place]

    def frames() -> Iterator[np.ndarray]:
        for line in np.ndindex(stored_shape[:-3]):
            for start in range(0, stored_shape[-3], step):
                place = (*line, slice(start, min(start + step, stored_shape[-3])))
                yield from read_live(path, partial(read_block, place))

    def whole() -> np.ndarray:
        values = read_live(path, read)
        if values.dtype.names:
            parts = {part.lower()[0]: values[part] for part in values.dtype.names}
            values = np.empty(values.shape, dtype)
            values.real, values.imag = parts["r"], parts["i"]
        return values.T if is_matlab else values

    def numbers(*keys: str) -> list[float]:
        found = (_plain(dataset.attrs[key]) for key in keys if key in dataset.attrs)
        return [value for value in found if isinstance(value, int | float)]

    is_streamed = dataset.ndim > 2 and dataset.size and not (is_matlab or dataset.dtype.names)
    stored_shape, step = dataset.shape, _frames_at_once(dataset) if is_streamed else 0
    array = StoredArray(
        label,
        shape,
        dtype,
        None if dataset.is_virtual else dataset.id.get_storage_size(),
        Streamed(whole, frames) if is_streamed else whole,
        "matlab" if is_matlab else "array",
        stated=Stated(gaps=tuple(numbers("_FillValue", "missing_value"))),  # as NetCDF has them
        linked=linked,
    )
    scale, offset = [*numbers("scale_factor"), 1][0], [*numbers("add_offset"), 0][0]
    return array if (scale, offset) == (1, 0) else array.calibrated(scale, offset)


def _mapped_parts(dataset: h5py.Dataset, dtype: np.dtype) -> np.ndarray:
    values = np.full(dataset.shape, np.nan, dtype)
    for source in dataset.virtual_sources():
        dataset.id.read(source.vspace, source.vspace, values)
    return values


def _mapped_block(dataset: h5py.Dataset, place: tuple[Any, ...], dtype: np.dtype) -> np.ndarray:
    """Some frames, with NaN where no source is mapped."""
    *line, frames = place
    values = dataset[place].astype(dtype)
    start, shape = (*line, frames.start, 0, 0), (*[1] * len(line), *values.shape)
    is_mapped = np.zeros(shape, bool)
    for source in dataset.virtual_sources():
        part = source.vspace.copy()
        part.select_hyperslab(start, (1,) * len(shape), block=shape, op=h5py.h5s.SELECT_AND)
        if part.get_select_npoints():
            for first, last in part.get_select_hyper_blocklist().astype(int) - start:
                is_mapped[tuple(map(slice, first, last + 1))] = True
    return np.where(is_mapped.reshape(values.shape), values, np.nan)


def _frames_at_once(dataset: h5py.Dataset) -> int:
    """Whole chunks if they are not too large, as a chunk is unpacked each time that it is met."""
    size, chunk = math.prod(dataset.shape[-2:]) * dataset.dtype.itemsize, dataset.chunks
    unit = max(1, min(chunk[-3] if chunk else 1, LARGEST_BLOCK_BYTES // size))
    return unit * max(1, BLOCK_BYTES // (unit * size))


def _numbered_parts(file: h5py.File, name: str) -> list[str]:
    folder, _, last = name.strip("/").rpartition("/")
    group = file.get(folder or "/") if last == "data" else None
    members = group if isinstance(group, h5py.Group) else []
    return sorted(f"{folder}/{part}" for part in members if re.fullmatch(r"data_\d{6}", part))


def _place(dataset: h5py.Dataset) -> tuple[str, int]:
    return dataset.file.filename, h5py.h5o.get_info(dataset.id).addr


def _stored_attribute(member: Any, name: str) -> Any:
    """A damaged text may pass for a sequence, and to read that would crash the library."""
    dtype = member.attrs.get_id(name).dtype
    if dtype.hasobject and not h5py.check_string_dtype(dtype):
        raise ValueError(f"its attribute {name} is neither text nor numbers")
    return member.attrs[name]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else str(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _number_type(dataset: h5py.Dataset) -> np.dtype:
    dtype = dataset.dtype
    parts = sorted(part.lower() for part in dtype.names or ())
    if parts in (["imag", "real"], ["im", "re"], ["i", "r"]) and dtype[0].kind in "iuf":
        return np.result_type(dtype[0], np.complex64)
    return dtype
