"""Naming the outputs of many inputs, and running one function over a stream of them."""

import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator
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
        if os.environ.get("TFPR_DEBUG"):
            raise
        message = f"{name}: unexpected {type(error).__name__}: {error} (TFPR_DEBUG=1 shows where)"
        return Attempt(item, error=TfprError(message))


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
) -> Iterator[Item]:
    """Give each distinct input an output of its own: in the folder, or beside it if there is none.

    A name that belongs to another input gets a tag from this input's full path. `made_from` tells
    which input an existing output belongs to, so that names hold from one command to the next.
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
        place, stem = output or _file_of(source).parent, _plain_stem(_file_of(source))
        tag = hashlib.sha256(os.fsencode(full_path)).hexdigest()[:8]
        target, tagged = place / f"{stem}{suffix}", place / f"{stem}-{tag}{suffix}"
        if _key(target) in taken or os.path.exists(tagged) or _is_other(made_from(target), source):
            target = tagged
        taken.add(_key(target))
        yield Item(source, target)


def _file_of(source: Path) -> Path:
    """The file in `scan.h5:/entry/data`."""
    return source if os.path.exists(source) else Path(re.sub(r"(\.\w+):/.*", r"\1", str(source)))


def _plain_stem(source: Path) -> str:
    """A stem that fits in a file name, and on one line of a pipe."""
    stem = re.sub(r"[\x00-\x1f\x7f]", "_", source.stem)
    while len(os.fsencode(stem)) > MAX_STEM_BYTES:
        stem = stem[:-1]
    return stem


def _key(target: Path) -> str:
    return os.path.abspath(target).casefold()  # some file systems ignore case


def _is_other(owner: Path | None, source: Path) -> bool:
    try:
        return owner is not None and not _file_of(owner).samefile(_file_of(source))
    except OSError:
        return False
