"""`tfpr evaluate`."""

import itertools
import os
from pathlib import Path

import click

from phaselift_cli.cli.console import Tally, emit, iter_inputs
from phaselift_cli.cli.option_types import CommaList, Finite, joined
from phaselift_cli.cli.startup import starting_up
from phaselift_cli.io.readers.suffixes import HDF5_SUFFIXES
from phaselift_cli.text import printable, say

FORMATS = ("tiff", "ome-tiff", "png", "npy", "mat", "cxi")
DEFAULT_FORMATS = ("tiff", "png")
LEVELS = ("offset", "tilt", "curvature")
FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)


class Evaluate(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """A bare --flatten must not take the result that follows it for its value."""
        for at, (word, after) in enumerate(itertools.pairwise(args)):
            is_input = after == "-" or (after not in LEVELS and os.path.exists(after))
            if word == "--flatten" and is_input:
                args[at] = "--flatten=tilt"
        return super().parse_args(ctx, args)


@click.command("evaluate", cls=Evaluate)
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
@click.option(
    "--flatten",
    type=click.Choice(LEVELS, case_sensitive=False),
    is_flag=False,
    flag_value="tilt",
    help="Level the background's phase; curvature removes the tilt too. Alone: tilt.",
)
@click.option("--background", type=FILE, help="Marks where to look for the background: non-zero.")
@click.option("--reference", type=FILE, help="Divide by this result of a run without a specimen.")
@click.option("--stack", type=FILE, help="Write all images as a time series: .tif or .ome.tif.")
@click.option(
    "--interval",
    type=Finite(min=0, min_open=True),
    metavar="SECONDS",
    help="The time between the images of --stack.",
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
    flatten: str | None,
    background: Path | None,
    reference: Path | None,
    stack: Path | None,
    interval: float | None,
    force: bool,
) -> None:
    """Score results, draw them and export their images.

    RESULTS are files or folders; - reads their paths from stdin. No truth is needed.

    \b
    Example:
      tfpr evaluate result.h5 --report report.html --export images
      tfpr evaluate series/ --flatten tilt --stack movie.tif
      ls out/*.h5 | tfpr evaluate - --csv scores.csv
    """
    with starting_up():
        from phaselift_cli.io.store.tables import csv_header, csv_row
        from phaselift_cli.report.scores import single_table, stream_heading, stream_row
        from phaselift_cli.workflows.evaluate import load_references
        from phaselift_cli.workflows.evaluate_batch import (
            EvaluationBatch,
            Outputs,
            without_measurements,
        )
        from phaselift_cli.workflows.presenting import Presenter

    prints_csv = str(csv) == "-"
    if prints_csv and as_json:
        raise click.UsageError("--json and --csv - both print to stdout; give --csv a file")
    if "-" in map(str, (report, plots, export, truth, data, stack, reference, background)):
        raise click.UsageError("only RESULTS and --csv take -; give a name")
    if formats and export is None:
        raise click.UsageError("--format needs --export FOLDER")
    if interval and stack is None:
        raise click.UsageError("--interval needs --stack FILE")
    if (flatten or background or reference) and not (export or stack or report or plots):
        raise click.UsageError(
            "--flatten, --background and --reference change no score; "
            "add --export, --stack, --report or --plots"
        )
    table, formats = None if prints_csv else csv, formats or DEFAULT_FORMATS
    outputs = Outputs(table, report, plots, export, formats, force, stack, interval)
    presenter = Presenter(flatten, reference, background)
    for note in presenter.warnings():
        say(printable(f"warning: {note}"))
    given = [Path(each) for each in (*results, truth, data) if each]
    batch = EvaluationBatch(load_references(truth, data), presenter, outputs, given)
    is_single = len(results) == 1 and results[0] != "-" and not os.path.isdir(results[0])
    tally = Tally()
    paths = without_measurements(iter_inputs(results, HDF5_SUFFIXES), results)
    for attempt, scores in batch.run(paths):
        tally.record(attempt)
        for note in scores.warnings:
            say(printable(f"warning: {scores.input}: {note}"))
        if tally.total == 1 and not as_json and (prints_csv or not is_single):
            emit(csv_header(type(scores)) if prints_csv else stream_heading())
        if as_json:
            emit(scores.as_record())
        elif prints_csv:
            emit(csv_row(scores))
        elif not is_single:
            emit(stream_row(scores))
        elif scores.error is None:
            emit(single_table(scores))
        for name in scores.files if is_single else ():
            say(printable(f"wrote {name}"))
    for path in batch.finish():
        say(printable(f"wrote {path}"))
    for note in batch.warnings():
        say(printable(f"warning: {note}"))
    tally.finish()
