"""A commented config for given files."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Instrument
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.sources import source_files
from phaselift_cli.io.measurements import instrument_of, load_measurement
from phaselift_cli.io.readers.kinds import open_file
from phaselift_cli.io.readers.locations import expand, natural_order
from phaselift_cli.io.store.atomic import atomic_path, check_output
from phaselift_cli.text import printable
from phaselift_cli.workflows.inspect import describe_measurement
from phaselift_cli.workflows.templates import (
    Offer,
    closing_lines,
    data_offers,
    optics_offers,
    optics_texts,
)

Given = Mapping[str, tuple[Path, ...]]
LISTS = ("positions", "angles")  # one file each, which may be text


def draft_config(
    given: Given, problem: str | None, optics: Setup, output: Path | None, force: bool
) -> tuple[str, list[str]]:
    """The config's text, and warnings about the data. It is saved if there is an `output`."""
    given = {key: tuple(sorted(paths, key=natural_order)) for key, paths in given.items() if paths}
    for key, paths in given.items():
        for location in expand(paths) if key not in LISTS else ():
            open_file(location.path)
    source = DataSource.model_validate(
        {key: paths[0] if key in (*LISTS, "probe") else paths for key, paths in given.items()}
    )
    if output is not None:
        check_output(output, source_files(source), force)
    instrument = instrument_of(source, problem, optics)
    if unused := sorted(given.keys() - _data_keys(instrument)):
        raise InputError(f"--{unused[0]} has no meaning for a {instrument.name} problem")
    summary, warnings, known = _examine(source, instrument, optics)
    folder = Path(os.path.realpath(output.parent if output else "."))
    files = {key: _paths(paths, folder) for key, paths in given.items()}
    lines = [f"# {printable(line)}" for line in (*summary, *(f"Note: {x}" for x in warnings))]
    lines.append("# Paths start from this file's folder. tfpr inspect checks the data again.")
    lines.append(f"problem: {instrument.name}")
    if instrument.has_camera:
        lines += _section("data", data_offers(instrument), files)
        lines += ["", _optics_advice(instrument, optics, known)]
        offers, stated = optics_offers(instrument), optics_texts(optics)
        offers |= {key: (text, "as the file states") for key, text in optics_texts(known).items()}
        open_offers = {
            k: v for k, v in offers.items() if not _has_alternative(k, known.over(optics))
        }
        lines += _section("optics", open_offers, stated)
    else:
        lines.append(f"data: {files['intensities']}")
    text = "\n".join([*lines, "", closing_lines(instrument)])
    if output is not None:
        with atomic_path(output) as temporary:
            temporary.write_text(text, encoding="utf-8")
    return text, warnings


def _data_keys(instrument: Instrument) -> set[str]:
    return {*data_offers(instrument), "flat"} if instrument.has_camera else {"intensities"}


def _has_alternative(key: str, setup: Setup) -> bool:
    return key not in setup.stated() and setup.has(key)


def _optics_advice(instrument: Instrument, given: Setup, known: Setup) -> str:
    """An example is never switched on: a wrong length would pass for a right one."""
    if lacking := [key for key in instrument.needs if not (given.has(key) or known.has(key))]:
        return f"# Fill in your own {', '.join(lacking)}; the numbers here are examples."
    return "# Your own numbers give the result its lengths. Those in comments are examples."


def _section(name: str, offers: Mapping[str, Offer], given: Mapping[str, str]) -> list[str]:
    lines = [f"{name}:" if given else f"# {name}:"]
    for key in {**offers, **given}:
        example, comment = offers.get(key, ("", ""))
        entry = f"{key}: {given.get(key, example)}"
        entry = f"  {entry}" if key in given else f"  # {entry}" if given else f"#   {entry}"
        lines.append(f"{entry:36}  # {comment}" if comment else entry)
    return lines


def _examine(
    source: DataSource, instrument: Instrument, optics: Setup
) -> tuple[list[str], list[str], Setup]:
    """A summary, warnings, and the optics that the files add.

    Data that do not load yet still get a config: that is where the cure goes.
    """
    try:
        measurement = load_measurement(source, instrument.name, optics)
        facts = describe_measurement(measurement)
    except InputError as error:
        return [], [f"the data do not load yet: {error}"], Setup()
    added = {k: v for k, v in measurement.setup.stated().items() if k not in optics.stated()}
    summary = f"An image of {_sides(facts['image_shape'])}."
    if instrument.has_camera:
        frames = f"{facts['frames']} frames of {_sides(facts['frame_shape'])}"
        summary = f"{frames}, for a{summary[1:]}"
    return [summary], facts["warnings"], Setup.model_validate(added)


def _sides(shape: list[int]) -> str:
    return "×".join(map(str, shape))


def _paths(paths: tuple[Path, ...], folder: Path) -> str:
    quoted = [_quoted(_relative(path, folder)) for path in paths]
    return quoted[0] if len(quoted) == 1 else f"[{', '.join(quoted)}]"


def _relative(path: Path, folder: Path) -> str:
    full = Path(os.path.realpath(path.parent), path.name)
    is_near = full.is_relative_to(folder.parent) and folder.parent != Path(folder.anchor)
    name = os.path.relpath(full, folder) if is_near or full.is_relative_to(folder) else str(full)
    return f"./{name}" if name.startswith("~") or not (set(name) & set("./")) else name


def _quoted(text: str) -> str:
    """JSON's strings are YAML's too, but for pairs of surrogates."""
    return "".join(
        letter if letter.isprintable() else ascii(letter)[1:-1]
        for letter in json.dumps(text, ensure_ascii=False)
    )
