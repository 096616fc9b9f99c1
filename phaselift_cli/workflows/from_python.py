"""What a Python program passes, as the job that the command would make of files."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import instrument_named
from phaselift_cli.instruments.registry import REGISTRY
from phaselift_cli.io.config.keys import accepted_by, all_keys, dotted
from phaselift_cli.io.config.loading import load_config
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.sources import as_source
from phaselift_cli.io.readers.memory import holding
from phaselift_cli.io.readers.suffixes import CONFIG_SUFFIXES
from phaselift_cli.io.store.results import Header
from phaselift_cli.workflows.outcome import Outcome
from phaselift_cli.workflows.running.batch import Item
from phaselift_cli.workflows.running.job import Job

HOME = Path("<data>")
# Keywords that stand for a key of a section
SHORT = {key: f"data.{key}" for key in DataSource.model_fields} | {"support": "prior.support"}


def numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name}: its parts differ in shape") from None
    if array.dtype.kind not in "biufc" or not array.size:
        raise InputError(f"{name}: expected an array of numbers")
    return array


class Request(ExitStack):
    """While it is open, the loader takes its arrays for files."""

    def __init__(self, data: Any, settings: dict[str, Any], threads: int | None) -> None:
        super().__init__()
        self._data, self._settings, self._threads = data, dict(settings), threads
        self._files: dict[Path, dict[str, np.ndarray]] = {}
        self._passing: set[Path] = set()  # names that mean nothing once it is closed

    def job(self) -> tuple[Job, Item]:
        if "output" in self._settings:
            raise InputError("output: no file is written; call save on the outcome")
        data, path, values = self._data, None, {}
        if not isinstance(data, str | os.PathLike):
            values["data.intensities"] = self._hold(HOME, self._named(data))
        elif os.fspath(data).lower().endswith(CONFIG_SUFFIXES):
            path = Path(data).expanduser()
        else:
            values["data.intensities"] = Path(data).expanduser().absolute()
        settings = {SHORT.get(key, key): value for key, value in dotted(self._settings)}
        values |= {key: self._value(key, value) for key, value in settings.items()}
        self.enter_context(holding(self._files))
        config = load_config(path, values=values)
        if (source := config.source_for()) is None:
            raise InputError(f"{path}: names no data; add a line such as 'data: measured.h5'")
        job = Job(config, path, inputs_from_config=True, writes=False, threads=self._threads)
        return job, Item(as_source(source).first, Path())

    def _named(self, data: Any) -> dict[str, Any]:
        """A problem without a camera has all its arrays in one file."""
        if isinstance(data, Mapping):
            return dict(data)
        problem = self._settings.get("problem")
        if problem not in list(REGISTRY) or instrument_named(problem).has_camera:
            return {"intensities": data}
        first, *others = instrument_named(problem).entries
        return {first: data} | {n: self._settings.pop(n) for n in others if n in self._settings}

    def _hold(self, path: Path, arrays: Mapping[str, Any]) -> Path:
        self._files[path] = {name: numbers(name or str(path), a) for name, a in arrays.items()}
        self._passing.add(path)
        return path

    def _value(self, key: str, value: Any) -> Any:
        parts = tuple(key.split("."))
        accepted = accepted_by(parts) if parts in all_keys() else []
        if isinstance(value, Outcome) and key in ("start", "calibration"):
            value.save(path := Path(self.enter_context(TemporaryDirectory())) / f"{key}.h5")
            self._passing.add(path)
            return path
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        is_listed = isinstance(value, list | tuple) and all(map(np.isscalar, value))
        is_listed = is_listed or (float in accepted and np.ndim(value) < 2)
        if Path in accepted and not (value is None or np.isscalar(value) or is_listed):
            is_names = isinstance(value, list | tuple) and isinstance(value[0], os.PathLike)
            return (
                [*map(os.fspath, value)] if is_names else self._hold(Path(f"<{key}>"), {"": value})
            )
        return value

    def lasting(self, header: Header) -> Header:
        def kept(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: kept(each) for key, each in value.items()}
            return None if isinstance(value, Path) and value in self._passing else value

        name = str(HOME) if HOME in self._files else header.input
        return replace(header, config=kept(header.config) | {"output": None}, input=name)
