"""The standard streams: paths in on stdin, paths or JSON out on stdout, messages on stderr."""

import codecs
import itertools
import json
import os
import re
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import click

from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.io.readers.suffixes import without_parameter_files
from phaselift_cli.io.store.atomic import cause_of
from phaselift_cli.text import Lines, natural_key, printable, say, to_json
from phaselift_cli.workflows.running.batch import Attempt, Item
from phaselift_cli.workflows.running.interrupts import Interrupted

MAX_PATH_BYTES = 32_768
LINE_END = rb"[\r\n]"
DATA_SIGNATURES = (b"\x89HDF", b"\x89PNG", b"\x93NUMPY", b"II*\0", b"MM\0*", b"\xff\xd8\xff")


def complain(error: BaseException, lead: str = "error: ") -> None:
    is_lines = error.args and isinstance(error.args[0], Lines)
    say(f"{lead}{error if is_lines else printable(error)}")


def emit(value: Path | str | Mapping[str, Any]) -> None:
    """Write a path, text or one JSON object to stdout, at once. A pipe gets a path's own bytes."""
    if isinstance(value, Mapping):
        strict = json.loads(to_json(value), parse_constant=lambda _: None)  # JSON has no NaN
        data = json.dumps(strict).encode()
    elif isinstance(value, Path) and not sys.stdout.isatty():
        data = os.fsencode(value)
    else:
        lines = [value] if isinstance(value, Path) else value.split("\n")
        data = "\n".join(map(printable, lines)).encode(sys.stdout.encoding, "backslashreplace")
    try:
        sys.stdout.buffer.write(data + b"\n")
        sys.stdout.buffer.flush()
    except OSError as error:
        error.filename = "stdout"
        raise


def iter_inputs(
    arguments: Iterable[str], suffixes: Collection[str], skip: tuple[str, ...] = ()
) -> Iterator[Path]:
    """Paths as they arrive: arguments, and stdin for `-`.

    A folder stands for its files with one of `suffixes`, less those whose name ends in `skip`.
    """
    arguments = list(arguments)
    found = False
    for argument in arguments:
        for name in _stdin_names() if argument == "-" else [argument]:
            path = _as_meant(name)
            for each in _folder_files(path, suffixes, skip) if os.path.isdir(path) else [path]:
                found = True
                yield each
    if not found:
        places = ", ".join("stdin" if each == "-" else each for each in arguments)
        raise InputError(f"{places}: no input files ({', '.join(sorted(suffixes))})")


class Tally:
    """Reports each failure as it happens, sums up at the end, and sets the exit status."""

    def __init__(self) -> None:
        self.total = 0
        self.failures: list[TfprError] = []

    def record(self, attempt: Attempt) -> bool:
        """Count an item, and tell whether it succeeded."""
        if isinstance(attempt.error, Interrupted):
            if str(attempt.error):
                say(printable(attempt.error))
            return False
        self.total += 1
        if attempt.error is None:
            return True
        item, error = attempt.item, attempt.error
        name = Path(item.input if isinstance(item, Item) else item)
        self.failures.append(error if name.name in str(error) else type(error)(f"{name}: {error}"))
        complain(self.failures[-1])
        return False

    def finish(self) -> None:
        """Leave with a lone item's own status, or with 1 if some of several failed."""
        if not self.failures:
            return
        if self.total == 1:
            raise click.exceptions.Exit(self.failures[0].exit_status)
        say(f"{len(self.failures)} of {self.total} items failed:")
        for failure in self.failures:
            complain(failure, "  ")
        raise click.exceptions.Exit(1)


def _as_meant(name: str) -> Path:
    """The name itself if it exists. A typed list may have stray spaces, quotes or a `~`."""
    stripped = os.path.expanduser(name.strip().strip("\"'"))
    is_meant = not os.path.exists(name) and os.path.exists(stripped)
    return Path(stripped if is_meant else name)


def _folder_files(folder: Path, suffixes: Collection[str], skip: tuple[str, ...]) -> list[Path]:
    try:
        files = [
            path
            for path in folder.iterdir()
            if path.suffix.lower() in suffixes
            and not (path.name.startswith(".") or path.name.endswith(skip) or path.is_dir())
        ]
    except OSError as error:
        raise InputError(f"{folder}: cannot be listed: {cause_of(error)}") from None
    return sorted(without_parameter_files(files), key=lambda path: natural_key(path.name))


def _stdin_names() -> Iterator[str]:
    """One name a line, or between NULs once a NUL is seen."""
    pending, separator = b"", LINE_END
    for chunk in _stdin_chunks():
        if b"\0" in chunk:
            separator = b"\0"
        *names, pending = re.split(separator, pending + chunk)
        if len(pending) > MAX_PATH_BYTES:
            raise InputError("stdin: expected paths, one a line or separated by NUL")
        yield from _decoded(names)
    yield from _decoded([pending.removesuffix(b"\n")])


def _decoded(names: list[bytes]) -> Iterator[str]:
    for name in names:
        if (name := name.removeprefix(codecs.BOM_UTF8)).strip():
            yield os.fsdecode(name)


def _stdin_chunks() -> Iterator[bytes]:
    start, rest = _read_stdin(), iter(_read_stdin, b"")
    if start.startswith(DATA_SIGNATURES):
        raise InputError("stdin: holds a data file, but - reads paths; give the file's name")
    chunks = itertools.chain([start], rest if start else ())
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # as PowerShell saves lists
        return (text.encode() for text in codecs.iterdecode(chunks, "utf-16", "replace"))
    return chunks


def _read_stdin() -> bytes:
    # Unbuffered: Python cannot exit cleanly while a thread waits inside a buffered read.
    stream = sys.stdin.buffer
    return getattr(stream, "raw", stream).read(4096)
