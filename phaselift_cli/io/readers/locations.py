"""From what a user typed (a file, file:name, a glob or a folder) to arrays."""

import glob
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import MAX_FRAMES
from phaselift_cli.io.readers.base import ArrayFile, StoredArray, reading
from phaselift_cli.io.readers.kinds import open_file
from phaselift_cli.io.readers.suffixes import (
    CONTAINER_SUFFIXES,
    IMAGE_SUFFIXES,
    without_parameter_files,
)
from phaselift_cli.text import natural_key


@dataclass(frozen=True)
class Location:
    path: Path
    member: str | None = None


class Found(NamedTuple):
    file: ArrayFile
    member: str
    array: StoredArray


def expand(given: Path | Sequence[Path]) -> list[Location]:
    """A list keeps its order. The files of a glob or a folder come in natural order."""
    if not isinstance(given, Path):
        return [location for each in given for location in expand(each)]
    path, member = _split(given)
    if os.path.isdir(path):
        files = _frames_in(path)
    elif os.path.lexists(path) or not re.search(r"[*?[]", str(path)):
        files = [path]
    elif not (files := _matches(path)):
        raise InputError(f"{path}: no such file, and no file matches it as a pattern")
    if len(files) > MAX_FRAMES:
        raise InputError(f"{path}: {len(files):,} files: the limit is {MAX_FRAMES:,} frames")
    files = sorted(without_parameter_files(files), key=natural_order)
    return [Location(file, member) for file in files]


def find_array(location: Location, usual_names: Sequence[str]) -> StoredArray:
    file = open_file(location.path)
    return file.array(location.member or choose_member(file, usual_names))


def find_arrays(locations: Sequence[Location], choose: Callable[[ArrayFile], str]) -> list[Found]:
    """A file whose values another one links to is not counted again."""
    found: list[tuple[Path, Found]] = []
    linked: set[Path] = set()
    for location in locations:
        if (path := Path(os.path.realpath(location.path))) not in linked:
            file = open_file(location.path)
            member = location.member or choose(file)
            found.append((path, Found(file, member, array := file.array(member))))
            linked |= array.linked
    return [each for path, each in found if path not in linked]


def choose_member(file: ArrayFile, usual_names: Sequence[str]) -> str:
    """The array under one of its usual names, or else the only one that could be meant."""
    if (name := next(filter(file.has, usual_names), None)) is not None:
        return name
    names = file.names()
    if len(names) > 1:
        names = [name for name in names if name.lstrip("/").lower() in usual_names] or [
            name for name in names if sum(length > 1 for length in file.array(name).shape) > 1
        ]
    if len(names) == 1:
        return names[0]
    hint = f"; name the one to use, as in {file.label(names[0])}" if names else ""
    raise InputError(f"{file.path}: has no array {usual_names[0]!r}; {file.listing()}{hint}")


def _split(given: Path) -> tuple[Path, str | None]:
    text = str(given)
    if not os.path.lexists(given):
        for colon in re.finditer(":", text):
            file, member = text[: colon.start()], text[colon.end() :]
            if os.path.isfile(file) or file.lower().endswith(CONTAINER_SUFFIXES):
                return Path(file), member.strip().lstrip("/") or None
    return given, None


def _is_visible_file(path: Path) -> bool:
    return not path.name.startswith(".") and not path.is_dir()


def _kind(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).suffix.lower().replace(".tiff", ".tif")


def _frames_in(folder: Path) -> list[Path]:
    with reading(folder):
        files = [path for path in folder.iterdir() if _kind(path) in IMAGE_SUFFIXES]
    if not (files := list(filter(_is_visible_file, files))):
        raise InputError(f"{folder}: the folder holds no pictures or arrays")
    kinds = sorted(set(map(_kind, files)))
    if len(kinds) > 1:
        raise InputError(
            f"{folder}: holds files of several kinds ({', '.join(kinds)}); "
            f"choose one with a pattern, such as {folder / f'*{kinds[-1]}'}"
        )
    return files


def _matches(pattern: Path) -> list[Path]:
    """Brackets in the names of folders that exist are no pattern."""
    root = next(filter(os.path.isdir, pattern.parents), Path())
    rest = str(pattern.relative_to(root))
    names = glob.glob(rest, root_dir=root) or glob.glob(rest.replace("[", "[[]"), root_dir=root)
    return [root / name for name in names if _is_visible_file(root / name)]


def natural_order(path: Path) -> tuple[list[str | int], str]:
    return natural_key(str(path).casefold()), str(path)
