"""Naming the outputs of many inputs, and running one function over a stream of them."""

import hashlib
import logging
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.io.readers.suffixes import CONFIG_SUFFIXES, HDF5_SUFFIXES, IMAGE_SUFFIXES
from phaselift_cli.io.store.atomic import cause_of
from phaselift_cli.workflows.running.interrupts import stop_requested

T = TypeVar("T")
R = TypeVar("R")

OTHER_SUFFIXES = tuple({*IMAGE_SUFFIXES, *CONFIG_SUFFIXES, ".csv", ".html"} - {*HDF5_SUFFIXES})
MAX_STEM_BYTES = 200


@dataclass(frozen=True)
class Item:
    input: Path
    output: Path


@dataclass(frozen=True)
class Attempt(Generic[T, R]):
    """What became of one item: a value or an error."""

    item: T
    value: R | None = None
    error: TfprError | None = None


def attempt(work: Callable[[T], R], item: T) -> Attempt[T, R]:
    """Run one item. Whatever goes wrong is that item's failure alone."""
    name = item.input if isinstance(item, Item) else item
    try:
        return Attempt(item, work(item))
    except TfprError as error:
        # A bare copy: the traceback would keep the item's arrays alive.
        return Attempt(item, error=type(error)(*error.args))
    except MemoryError:
        return Attempt(item, error=TfprError(f"{name}: ran out of memory"))
    except OSError as error:
        return Attempt(item, error=TfprError(f"{error.filename or name}: {cause_of(error)}"))
    except Exception as error:
        return Attempt(item, error=TfprError(f"{name}: {unexpected(error)}"))


def unexpected(error: Exception) -> TfprError:
    if os.environ.get("TFPR_DEBUG"):
        raise error
    return TfprError(f"unexpected {type(error).__name__}: {error} (TFPR_DEBUG=1 shows where)")


@contextmanager
def libraries_silent() -> Iterator[None]:
    """Their warnings and logs quote source lines. What matters to a user, tfpr says itself."""
    if os.environ.get("TFPR_DEBUG"):
        yield
        return
    last_resort, logging.lastResort = logging.lastResort, logging.NullHandler()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.lastResort = last_resort


def run_items(work: Callable[[T], R], items: Iterable[T]) -> Iterator[Attempt[T, R]]:
    """Run the items in this process, each as soon as it arrives."""
    for item in items:
        yield attempt(work, item)
        if stop_requested():
            raise KeyboardInterrupt


def output_is_folder(output: str, arguments: Iterable[str]) -> bool:
    """Decide what `-o` names from the command line alone, so that a pipe can stream."""
    arguments = list(arguments)
    if os.path.isdir(output) or output.endswith(("/", os.sep)):
        return True
    if output == "-":
        raise InputError("-o -: stdout carries the paths of the outputs; name a file or a folder")
    if output.lower().endswith(OTHER_SUFFIXES):
        raise InputError(
            f"{output}: the output is an HDF5 file, so name it .h5; "
            "tfpr evaluate --export saves a result's image in other formats"
        )
    if len(arguments) <= 1 and not any(each == "-" or os.path.isdir(each) for each in arguments):
        return False
    if not output.lower().endswith(HDF5_SUFFIXES) and not os.path.exists(output):
        return True
    if len(arguments) > 1:
        raise InputError(f"{output}: names a file, but several inputs need a folder")
    return False


def plan_items(
    inputs: Iterable[Path],
    output: Path | None,
    *,
    folder: bool,
    suffix: str = ".h5",
    made_from: Callable[[Path], Path | None] = lambda _: None,
    has_moved: Callable[[Item], bool] = lambda _: False,
) -> Iterator[Item]:
    """Give each distinct input an output of its own: in the folder, or beside it if there is none.

    A name that belongs to another input gets a tag from this input's full path. `made_from` tells
    which input an existing output belongs to, so that names hold from one command to the next.
    If that input is gone, the output is kept, unless `has_moved` finds it to be this very input.
    """
    seen: set[str] = set()
    taken: set[str] = set()
    for source in inputs:
        full_path = os.path.abspath(source)
        if full_path in seen:
            continue
        seen.add(full_path)
        if output is not None and not folder:
            if len(seen) > 1:
                raise InputError(f"{output}: names a file, but several inputs need a folder")
            yield Item(source, output)
            continue
        file, _ = _parts(source)
        place, stem = output or file.parent, _plain_stem(file)
        tag = hashlib.sha256(os.fsencode(full_path)).hexdigest()[:8]
        target, tagged = place / f"{stem}{suffix}", place / f"{stem}-{tag}{suffix}"
        is_free = _key(target) not in taken and not os.path.exists(tagged)
        if not is_free or _is_other(made_from(target), Item(source, target), has_moved):
            target = tagged
        taken.add(_key(target))
        yield Item(source, target)


def _parts(source: Path) -> tuple[Path, str]:
    """The file and the array in `scan.h5:/entry/data`."""
    parts = None if os.path.exists(source) else re.fullmatch(r"(?s)(.*?\.\w+):(.*)", str(source))
    return (Path(parts[1]), parts[2].strip("/")) if parts else (source, "")


def _plain_stem(source: Path) -> str:
    """A stem that fits in a file name, and on one line of a pipe."""
    stem = re.sub(r"[\x00-\x1f\x7f]", "_", source.stem)
    while len(os.fsencode(stem)) > MAX_STEM_BYTES:
        stem = stem[:-1]
    return stem


def _key(target: Path) -> str:
    return os.path.abspath(target).casefold()  # some file systems ignore case


def _is_other(owner: Path | None, item: Item, has_moved: Callable[[Item], bool]) -> bool:
    if owner is None or os.path.abspath(owner) == os.path.abspath(item.input):
        return False
    (file, member), (own_file, own_member) = _parts(item.input), _parts(owner)
    try:
        return not own_file.samefile(file) or member != own_member
    except OSError:
        return not has_moved(item)
