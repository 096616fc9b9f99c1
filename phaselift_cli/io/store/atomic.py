"""Writing files so that a crash, a full disk or a second writer never harms what is there."""

import errno
import hashlib
import os
import secrets
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType

from phaselift_cli.errors import InputError, TfprError

_held: set[tuple[int, Path]] = set()


class Inputs:
    """Files that are never replaced. However many there are, a target is found in one step."""

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self._paths: dict[tuple[int, int] | None, Path] = {}
        self.add(paths)

    def add(self, paths: Iterable[Path]) -> None:
        self._paths.update((_identity(path), path) for path in paths)
        self._paths.pop(None, None)

    def same_as(self, target: Path) -> list[Path]:
        return list(filter(None, [self._paths.get(_identity(target))]))


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def check_output(
    target: Path, inputs: Iterable[Path] = (), force: bool = False, size: int = 1
) -> None:
    """Refuse an output that must not or cannot be written, before any work. Makes its folder."""
    if str(target) == "-":
        raise InputError("-: this output cannot go to stdout; give it a name")
    try:
        if target.exists():
            _check_replaceable(target, inputs, force)
        probe = _temporary_name(_real(target))
        probe.parent.mkdir(parents=True, exist_ok=True)
        try:
            _reserve(probe, size)
        finally:
            probe.unlink(missing_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{target}: cannot be written: part of its path is a file") from None
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {cause_of(error)}") from None


@contextmanager
def atomic_path(target: Path) -> Iterator[Path]:
    """Give a hidden path with the target's suffix. Once written, it replaces the target."""
    real = _real(target)
    temporary = _temporary_name(real)
    with exclusive(target), writing(target):
        try:
            if real.exists():
                _check_replaceable(target, (), force=True)
            yield temporary
            _sync(temporary, os.O_RDWR)
            os.replace(temporary, real)
        finally:
            temporary.unlink(missing_ok=True)
    with suppress(OSError):  # not every system can sync a folder
        _sync(real.parent, os.O_RDONLY)


def write_bytes(target: Path, content: bytes) -> None:
    with atomic_path(target) as temporary:
        temporary.write_bytes(content)


@contextmanager
def exclusive(target: Path) -> Iterator[None]:
    """Keep other writers away from a target. The lock ends with its process, however that ends."""
    real = _real(target)
    key = (threading.get_ident(), real)
    if key in _held or sys.platform == "win32":
        yield
        return
    lock = real.with_name(f"{_prefix(real)}.lock")
    with writing(target):
        real.parent.mkdir(parents=True, exist_ok=True)
        abandoned = lock.exists()
        descriptor = _acquire(lock, target)
    _held.add(key)
    try:
        if abandoned:
            for leftover in real.parent.glob(f"{_prefix(real)}-*"):
                with suppress(OSError):
                    leftover.unlink()
        yield
    finally:
        _held.discard(key)
        with suppress(OSError):
            lock.unlink()
        os.close(descriptor)


@contextmanager
def writing(target: Path) -> Iterator[None]:
    """Turn the system's refusal to write into a message."""
    try:
        yield
    except OSError as error:
        raise TfprError(f"{target}: could not be written: {cause_of(error)}") from None


def stop_signals() -> list[signal.Signals]:
    """The signals that ask a process to stop. Under nohup, a closed terminal is not one."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    return numbers


@contextmanager
def stop_signals_to(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """Only the main thread can take signals, so in any other this does nothing."""
    is_main = threading.current_thread() is threading.main_thread()
    previous = {each: signal.signal(each, handler) for each in stop_signals() if is_main}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


def cause_of(error: OSError) -> str:
    return os.strerror(error.errno).lower() if error.errno else str(error)


def _check_replaceable(target: Path, inputs: Iterable[Path], force: bool) -> None:
    if not target.is_file():
        kind = "a folder" if target.is_dir() else "a device or a pipe"
        raise InputError(f"{target}: is {kind}; give the name of a file")
    if any(os.path.exists(source) and target.samefile(source) for source in inputs):
        raise InputError(f"{target}: is an input, and inputs are never replaced")
    if not force:
        raise InputError(f"{target}: already exists; pass --force to replace it")


def _reserve(path: Path, size: int) -> None:
    """Really take the space: the figure for free space knows nothing of quotas and size limits."""
    if size > shutil.disk_usage(path.parent).free > 0:  # some mounts always report 0
        raise OSError(errno.ENOSPC, "")
    with path.open("wb") as file:
        file.write(b"\0")
        if size > 1 and hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise


def _acquire(lock: Path, target: Path) -> int:
    import fcntl

    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EWOULDBLOCK, errno.EACCES):
                return descriptor  # a file system without locks: writes are still atomic
            os.close(descriptor)
            raise TfprError(f"{target}: another run is writing this file") from None
        # The last holder may have removed the file between our open and our lock.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)


def _real(target: Path) -> Path:
    """Write through a symbolic link rather than over it."""
    return Path(os.path.realpath(target))


def _prefix(target: Path) -> str:
    """Short whatever the name's length, and free of glob characters."""
    return f".tfpr-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}"


def _temporary_name(target: Path) -> Path:
    return target.with_name(f"{_prefix(target)}-{secrets.token_hex(4)}{target.suffix[:16]}")


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
