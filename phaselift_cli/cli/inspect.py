"""`tfpr inspect`."""

from collections.abc import Iterator
from typing import Any

import click

from phaselift_cli.cli.console import Tally, emit, iter_inputs
from phaselift_cli.io.readers.suffixes import IMAGE_SUFFIXES
from phaselift_cli.text import printable
from phaselift_cli.workflows.running.batch import run_items

LABEL_WIDTH = 26


@click.command("inspect")
@click.argument("files", nargs=-1, required=True, type=click.Path(readable=False))
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each file.")
def command(files: tuple[str, ...], as_json: bool) -> None:
    """Show what a data file, a config's data or a result holds.

    FILES are files or folders; - reads their paths from stdin.

    \b
    Example:
      tfpr inspect data.h5
      tfpr inspect config.yaml
    """
    from phaselift_cli.workflows.inspect import inspect

    tally = Tally()
    for attempt in run_items(inspect, iter_inputs(files, IMAGE_SUFFIXES)):
        if tally.record(attempt) and attempt.value:
            emit(attempt.value if as_json else "\n".join(map(printable, _lines(attempt.value))))
        elif as_json:
            emit({"input": attempt.item, "status": "failed", "error": str(attempt.error)})
    tally.finish()


def _lines(facts: dict[str, Any]) -> Iterator[str]:
    yield facts["input"]
    for key, value in facts.items():
        if key == "arrays":
            for array in value:
                details = {name: each for name, each in array.items() if name != "name"}
                yield f"  {array['name']}: {_text('', details)}"
        elif key not in ("input", "warnings"):
            yield f"  {key.replace('_', ' '):{LABEL_WIDTH}}{_text(key, value)}"
    yield from (f"  warning: {warning}" for warning in facts["warnings"])


def _text(key: str, value: Any) -> str:
    if isinstance(value, dict):
        given = ((name, each) for name, each in value.items() if each is not None)
        return ", ".join(f"{name.replace('_', ' ')} {_text(name, each)}" for name, each in given)
    if isinstance(value, list):
        return (", " if key in ("snapshots", "defocus") else "×").join(
            _text("", x) for x in value
        ) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.1%}" if key == "mask_coverage" else f"{value:.5g}"
    return str(value)
