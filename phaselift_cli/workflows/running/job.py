"""What is asked of every item of a `reconstruct` command, and the memory that an item needs."""

import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from phaselift_cli.core.resources import Share, usable_cores
from phaselift_cli.engines.array import Engine
from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import Config
from phaselift_cli.io.limits import format_bytes
from phaselift_cli.workflows.problems import Sizes, Source, size_problem
from phaselift_cli.workflows.running.batch import Item


@dataclass(frozen=True)
class Job:
    config: Config = field(default_factory=Config)
    config_path: Path | None = None
    inputs_from_config: bool = False  # the `data:` mapping names the frames; an item only labels
    into_folder: bool = False
    resume: bool = False
    force: bool = False
    series: bool = False
    writes: bool = True  # else there is no output, and so no checkpoint
    threads: int | None = None
    share: Share | None = None  # None: all of this machine
    place: Callable[[Engine], Engine] | None = None  # spreads a scan over a cluster
    run: str = field(default_factory=lambda: secrets.token_hex(8))

    def source(self, item: Item) -> Source:
        source = self.config.source_for(None if self.inputs_from_config else item.input.absolute())
        assert source is not None
        return source

    @property
    def cores(self) -> int:
        return self.threads or (self.share.cores if self.share else usable_cores())


class Observer:
    """Is told how a run goes. This one ignores it all."""

    def note(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def step(self, row: Mapping[str, Any], planned_iterations: int | None) -> None: ...


@dataclass(frozen=True)
class Need:
    sizes: Sizes
    budget: int
    limited_by_setting: bool

    def check(self, item: Item, job: Job) -> None:
        memory = self.sizes.memory
        if memory.fits:
            return
        if self.limited_by_setting:
            limit, cure = "the memory setting allows", "Raise it"
        elif job.share and job.share.jobs > 1:
            limit, cure = f"each of {job.share.jobs} jobs has", "Run fewer jobs at once"
        else:
            limit, cure = "this machine has free", "Free some"
        raise InputError(
            f"{item.input}: needs at least {format_bytes(memory.minimum_bytes)} of memory, "
            f"but {limit} {format_bytes(self.budget)}. {cure}, or lower solver.max_rank"
        )


def estimate(job: Job, item: Item) -> Need:
    free, allowed = (job.share or Share.of_machine()).memory, job.config.memory
    budget = min(free, allowed or free)
    return Need(size_problem(job.source(item), job.config, budget), budget, budget == allowed)
