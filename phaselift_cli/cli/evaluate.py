"""`tfpr evaluate`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from phaselift_cli.cli.console import Tally, emit, iter_inputs, say
from phaselift_cli.cli.lists import CommaList, joined
from phaselift_cli.cli.startup import starting_up
from phaselift_cli.io.readers.suffixes import HDF5_SUFFIXES
from phaselift_cli.text import printable

if TYPE_CHECKING:
    from phaselift_cli.report.scores import Scores

FORMATS = ("tiff", "png", "npy", "mat", "cxi")
DEFAULT_FORMATS = ("tiff", "png")
FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)


@click.command("evaluate")
@click.argument("results", nargs=-1, required=True, type=click.Path(readable=False))
@click.option("--truth", type=FILE, help="The true image. Default: the measurement's own.")
@click.option("--data", type=FILE, help="The measurement, or its config, if it has moved.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each result.")
@click.option("--csv", type=FILE, help="Write the scores to this file; - prints them.")
@click.option("--report", type=FILE, help="Write a self-contained HTML page to this file.")
@click.option("--plots", type=FOLDER, help="Save the report's plots in this folder, as PNG.")
@click.option("--export", type=FOLDER, help="Save the images in this folder.")
@click.option(
    "--format",
    "formats",
    type=CommaList(click.Choice(FORMATS, case_sensitive=False)),
    multiple=True,
    callback=joined,
    help=f"What --export writes, from {', '.join(FORMATS)}. Default: {','.join(DEFAULT_FORMATS)}.",
)
@click.option("--force", is_flag=True, help="Replace existing outputs.")
def command(
    results: tuple[str, ...],
    truth: Path | None,
    data: Path | None,
    as_json: bool,
    csv: Path | None,
    report: Path | None,
    plots: Path | None,
    export: Path | None,
    formats: tuple[str, ...],
    force: bool,
) -> None:
    """Score results, draw them and export their images.

    RESULTS are files or folders; - reads their paths from stdin. No truth is needed.

    \b
    Example:
      tfpr evaluate result.h5 --report report.html --export images
      ls out/*.h5 | tfpr evaluate - --csv scores.csv
    """
    with starting_up():
        from phaselift_cli.workflows.evaluate import load_references
        from phaselift_cli.workflows.evaluate_batch import (
            EvaluationBatch,
            Outputs,
            without_measurements,
        )

    prints_csv = str(csv) == "-"
    if prints_csv and as_json:
        raise click.UsageError("--json and --csv - both print to stdout; give --csv a file")
    if "-" in map(str, (report, plots, export, truth, data)):
        raise click.UsageError("only RESULTS and --csv take -; give a name")
    if formats and export is None:
        raise click.UsageError("--format needs --export FOLDER")
    outputs = Outputs(
        None if prints_csv else csv, report, plots, export, formats or DEFAULT_FORMATS, force
    )
    given = [Path(each) for each in (*results, truth, data) if each]
    batch = EvaluationBatch(load_references(truth, data), outputs, given)
    is_single = len(results) == 1 and results[0] != "-" and not os.path.isdir(results[0])
    tally = Tally()
    paths = without_measurements(iter_inputs(results, HDF5_SUFFIXES), results)
    for attempt, scores in batch.run(paths):
        tally.record(attempt)
        for note in scores.warnings:
            say(printable(f"warning: {scores.input}: {note}"))
        if as_json:
            emit(scores.as_record())
        elif prints_csv:
            _print_csv(scores, is_first=tally.total == 1)
        else:
            _print_table(scores, is_single, is_first=tally.total == 1)
        for name in scores.files if is_single else ():
            say(printable(f"wrote {name}"))
    for path in batch.finish():
        say(printable(f"wrote {path}"))
    tally.finish()


def _print_csv(scores: "Scores", is_first: bool) -> None:
    from phaselift_cli.io.store.tables import csv_header, csv_row

    if is_first:
        emit(csv_header(type(scores)))
    emit(csv_row(scores))


def _print_table(scores: "Scores", is_single: bool, is_first: bool) -> None:
    from phaselift_cli.report.terminal import single_table, stream_heading, stream_row

    if not is_single:
        if is_first:
            emit(stream_heading())
        emit(stream_row(scores))
    elif scores.error is None:
        emit(single_table(scores))
