"""MAT files of every version, with the arrays inside structs and cells under MATLAB's names."""

import re
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import h5py
import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.readers import mat5
from phaselift_cli.io.readers.base import ArrayFile, StoredArray, reading, stacked
from phaselift_cli.io.readers.hdf5 import stored_dataset
from phaselift_cli.io.readers.hdf5_links import opened

Entry = StoredArray | str  # an array, or what it is instead

_LAST_INDEX = re.compile(r"[({]\d+[)}](?=[^({]*$)")


class MatFile(ArrayFile):
    """Alike frames in `c{1}`, `c{2}` make the stack `c`, and `s(1).a`, `s(2).a` make `s.a`."""

    kind = "MAT"

    def has(self, name: str) -> bool:
        with reading(self.path):
            return self._entries.get(self._full(name), mat5.NO_NUMBERS) != mat5.NO_NUMBERS

    def _names(self) -> list[str]:
        arrays = [name for name, entry in self._entries.items() if isinstance(entry, StoredArray)]
        wholes, known = [_LAST_INDEX.sub("", name) for name in arrays], set(arrays)
        return [
            a for a, whole in zip(arrays, wholes, strict=True) if a == whole or whole not in known
        ]

    def _passed_over(self) -> dict[str, str]:
        return {name: why for name, why in self._entries.items() if why == mat5.SPARSE}

    def _array(self, name: str) -> StoredArray:
        if isinstance(entry := self._entries[self._full(name)], str):
            raise InputError(f"{self.label(name)}: {entry}; {self.listing()}")
        return entry

    def _full(self, name: str) -> str:
        """Where one struct holds all the images, its fields need not be named through it."""
        name = name.strip("/").replace("/", ".")
        entry = self._entries.get(inner := f"{self._only_struct}.{name}")
        return inner if name not in self._entries and _is_image(entry) else name

    @cached_property
    def _only_struct(self) -> str:
        owners = {name.partition(".")[0] for name, each in self._entries.items() if _is_image(each)}
        return owners.pop() if len(owners) == 1 else ""

    @cached_property
    def _entries(self) -> dict[str, Entry]:
        entries, series = dict(self._walk()), defaultdict[str, list[Any]](list)
        for name, entry in entries.items():
            if (whole := _LAST_INDEX.sub("", name)) != name:
                series[whole].append(entry)
        for name, parts in series.items():
            shapes = {getattr(part, "shape", ()) for part in parts}
            if len(shapes) == 1 and len(shapes.pop()) == 2:
                entries[name] = stacked(self.label(name), parts)
        return entries

    @abstractmethod
    def _walk(self) -> Iterator[tuple[str, Entry]]: ...


def _is_image(entry: Entry | None) -> bool:
    return isinstance(entry, StoredArray) and sum(length > 1 for length in entry.shape) > 1


class Mat5File(MatFile):
    """Versions 5 to 7."""

    def _walk(self) -> Iterator[tuple[str, Entry]]:
        size = self.path.stat().st_size
        for name, found in mat5.walk(self.path):
            if isinstance(found, str):
                yield name, found
            else:
                fetch, label = partial(found.read, self.path), self.label(name)
                yield name, StoredArray(label, found.shape, found.dtype, size, fetch, "matlab")


class Mat4File(MatFile):
    def _walk(self) -> Iterator[tuple[str, Entry]]:
        import scipy.io  # slow to load, and most runs never need it

        def read(name: str) -> np.ndarray:
            return scipy.io.loadmat(self.path, variable_names=[name], appendmat=False)[name]

        size = self.path.stat().st_size
        for name, shape, kind in scipy.io.whosmat(self.path, appendmat=False):
            fetch = partial(read, name)
            array = StoredArray(self.label(name), shape, np.dtype(float), size, fetch, "matlab")
            yield name, array if kind == "double" else mat5.NO_NUMBERS


class Mat73File(MatFile):
    """HDF5, in which a struct is a group, and a cell is an array of references."""

    def _walk(self) -> Iterator[tuple[str, Entry]]:
        with opened(self.path) as file:
            waiting = [(name, file[name], 0) for name in file if not name.startswith("#")]
            for count, (name, member, depth) in enumerate(waiting):
                mat5.check_nesting(count, depth)
                if inner := _members(name, member):
                    waiting += [(*each, depth + 1) for each in inner]
                yield name, self._entry(name, member)

    def _entry(self, name: str, member: Any) -> Entry:
        if "MATLAB_sparse" in member.attrs:
            return mat5.SPARSE
        is_other = {"MATLAB_empty", "MATLAB_object_decode"} & set(member.attrs)
        if is_other or not isinstance(member, h5py.Dataset) or _class_of(member) == "char":
            return mat5.NO_NUMBERS
        if member.dtype.kind not in "biufc" and member.dtype.names != ("real", "imag"):
            return mat5.NO_NUMBERS
        return stored_dataset(self.path, member.name, member, self.label(name), is_matlab=True)


def _class_of(member: Any) -> str:
    name = member.attrs.get("MATLAB_class", b"")
    return name.decode(errors="replace") if isinstance(name, bytes) else str(name)


def _members(name: str, member: Any) -> list[tuple[str, Any]]:
    if isinstance(member, h5py.Group):
        is_plain = "MATLAB_sparse" not in member.attrs
        return [(f"{name}.{field}", member[field]) for field in member if is_plain]
    if not h5py.check_ref_dtype(member.dtype):
        return []
    mat5.check_nesting(member.size, 0)
    struct, _, field = name.rpartition(".")
    is_cell = _class_of(member) == "cell" or not struct  # else a field of each of many structs
    return [
        (f"{name}{{{at}}}" if is_cell else f"{struct}({at}).{field}", member.file[reference])
        for at, reference in enumerate(np.ravel(member[()]), start=1)
    ]
