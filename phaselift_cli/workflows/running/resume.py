"""Whether an earlier result or checkpoint may be continued."""

from pathlib import Path
from typing import Any

from pydantic import ValidationError

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.keys import dotted
from phaselift_cli.io.config.schema import Config
from phaselift_cli.io.store.results import Header, read_header
from phaselift_cli.workflows.problems import Loaded
from phaselift_cli.workflows.running.job import Job

# These say where files are and what is kept. The data themselves are compared by checksum.
BOOKKEEPING = {"data", "output", "snapshots", "checkpoint", "memory", "start", "calibration"}
# These decide only where a run ends, and what is computed then.
EXTENDING = ("solver.iterations", "solver.tolerance", "certificate", "uncertainty")
WAY_OUT = "or add --force to start again"


def find_earlier(job: Job, output: Path) -> tuple[Header | None, bool]:
    """The output's header if it is to be continued, and whether the config extends its run."""
    if not output.exists():
        return None, False
    try:
        earlier = read_header(output)
        # A cluster repeats a task whose worker died: what this command wrote is its own.
        if job.resume or earlier.run == job.run:
            return earlier, _check_settings(output, earlier, job.config)
    except InputError:
        if job.resume and not job.force:
            raise
    if not job.force:
        raise InputError(
            f"{output}: already exists; pass --force to replace it, or --resume to continue it"
        )
    return None, False


def has_same_data(job: Job, output: Path, earlier: Header, loaded: Loaded) -> bool:
    """Other data are an error, unless the job may start again."""
    if earlier.checksum != loaded.checksum:
        change = f"the data have changed since it was made from {earlier.input} (another checksum)"
    elif earlier.support_checksum != loaded.support_checksum:
        change = "prior.support has changed"
    else:
        return True
    if job.force:
        return False
    raise InputError(f"{output}: cannot be resumed: {change}. Restore the original, {WAY_OUT}")


def _check_settings(path: Path, earlier: Header, config: Config) -> bool:
    """Refuse settings that would have led to other iterates. Tell whether any extends the run."""
    before, now = _steering(_stored_config(path, earlier)), _steering(config)
    changed = [key for key in before | now if before.get(key) != now.get(key)]
    if clashes := [key for key in changed if key not in EXTENDING]:
        told = "; ".join(
            f"{key} was {_shown(before.get(key))} and is now {_shown(now.get(key))}"
            for key in clashes
        )
        raise InputError(
            f"{path}: cannot be resumed with another config: {told}. Restore that, {WAY_OUT}"
        )
    return bool(changed)


def _stored_config(path: Path, earlier: Header) -> Config:
    """Keys that an older version did not have take their defaults."""
    try:
        return Config.model_validate(
            {key: value for key, value in earlier.config.items() if key not in BOOKKEEPING}
        )
    except ValidationError:
        raise InputError(
            f"{path}: cannot be resumed: tfpr {earlier.version} made it with settings that "
            f"this version lacks. Upgrade tfpr, {WAY_OUT}"
        ) from None


def _steering(config: Config) -> dict[str, Any]:
    values = dict(dotted(config.model_dump(exclude=BOOKKEEPING)))
    del values["prior.support"]
    return values


def _shown(value: Any) -> str:
    return "unset" if value is None else str(value).lower()
