"""Whether an earlier result or checkpoint may be continued."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from phaselift_cli.errors import InputError
from phaselift_cli.io.results import Header
from phaselift_cli.io.schema import Config

# These say where files are and what is kept. The data themselves are compared by checksum.
BOOKKEEPING = {"data", "output", "snapshots", "checkpoint", "memory"}
# These decide only where a run ends, and what is computed then.
EXTENDING = ("solver.iterations", "solver.tolerance", "certificate")
WAY_OUT = "or add --force to start again"


def check_settings(path: Path, earlier: Header, config: Config) -> bool:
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


def check_data(path: Path, earlier: Header, checksum: str, support_checksum: str) -> None:
    if earlier.checksum != checksum:
        raise InputError(
            f"{path}: cannot be resumed: the data have changed since it was made from "
            f"{earlier.input} (their checksum differs). Give the original data, {WAY_OUT}"
        )
    if earlier.support_checksum != support_checksum:
        raise InputError(
            f"{path}: cannot be resumed: prior.support has changed. Restore it, {WAY_OUT}"
        )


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
    values = dict(_flattened(config.model_dump(exclude=BOOKKEEPING)))
    del values["prior.support"]
    return values


def _flattened(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _shown(value: Any) -> str:
    return "unset" if value is None else str(value).lower()
