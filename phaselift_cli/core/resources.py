"""How many cores and how much memory this process may really use."""

import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil

CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")
# Past memory.high a job is not killed, but slowed to a crawl.
MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


@dataclass(frozen=True)
class Share:
    """What each of several jobs that run at once may use."""

    jobs: int
    cores: int
    memory: int

    @classmethod
    def of_machine(cls, jobs: int = 1) -> "Share":
        return cls(jobs, max(1, usable_cores() // jobs), available_memory() // jobs)


@functools.cache
def limit_blas_threads() -> None:
    """Our matrices are thin: BLAS threads would only spin on the cores that the transforms need."""
    os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
    if "numpy" in sys.modules:  # too late for the variables
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, user_api="blas")


@functools.cache
def reuse_freed_memory() -> None:
    """By default glibc hands image-sized temporaries back, and each new one faults in again."""
    trim_threshold, mmap_threshold = -1, -3
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        set_option(mmap_threshold, 16 * 2**20)
        set_option(trim_threshold, 64 * 2**20)


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for group in _control_groups("cpu"):
        quota = _numbers(group / "cpu.max") or (
            _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        )
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def available_memory() -> int:
    """Bytes that can be taken without swapping, or passing a container's or batch job's limit."""
    limits = [psutil.virtual_memory().available]
    for group in _control_groups("memory"):
        for name in MEMORY_LIMITS:
            limits += [max(limit - _unreclaimable(group), 0) for limit in _numbers(group / name)]
    return min(limits)


def _unreclaimable(group: Path) -> int:
    """A group's own usage figure counts the file cache too, which the kernel gives back."""
    words = _read(group / "memory.stat").split()
    counters = dict(zip(words[::2], words[1::2], strict=False))
    held = ("anon", "shmem") if "anon" in counters else ("total_rss", "total_shmem")
    return sum(int(counters.get(name, 0)) for name in held)


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's group and those above it, in both versions of the cgroup layout."""
    for line in _read(CGROUP_MEMBERSHIP).splitlines():
        _, controllers, place = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(place.lstrip("/"))
            # The mount may list its controllers in another order, or be linked under each name.
            mounts = {controllers, ",".join(sorted(controllers.split(",")))}
            for mount in mounts | {controller} if controllers else mounts:
                yield from (CGROUP_ROOT / mount / each for each in (group, *group.parents))


def _numbers(path: Path) -> list[int]:
    """The file's numbers, without the `max` or -1 that stands for no limit."""
    return [int(word) for word in _read(path).split() if word.isdigit()]


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
