"""`tfpr sweep`."""

import os
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from phaselift_cli.cli.console import emit, iter_inputs
from phaselift_cli.cli.option_types import CommaList, Finite, joined, size
from phaselift_cli.cli.reconstruct import jobs_option
from phaselift_cli.cli.simulate import MASK_KINDS
from phaselift_cli.cli.simulate import command as simulate
from phaselift_cli.cli.startup import starting_up
from phaselift_cli.errors import TfprError
from phaselift_cli.io.readers.suffixes import IMAGE_SUFFIXES

SHARED = [
    each
    for each in simulate.params
    if each.name in ("phase", "phase_range", "oversample", "faults")
]


def _axis(name: str, item: click.ParamType, default: str | None, text: str) -> Callable:
    return click.option(
        name,
        type=CommaList(item),
        multiple=True,
        default=[default] if default else None,
        callback=joined,
        help=text,
    )


@click.command("sweep", params=SHARED.copy(), context_settings={"show_default": True})
@click.argument("images", nargs=-1, required=True, type=click.Path(readable=False))
@click.option(
    "-o", "--output", default="sweep.csv", help="The CSV file. The plot goes beside it, as PNG."
)
@_axis("--masks", click.Choice(MASK_KINDS, False), "rademacher,phase", f"{', '.join(MASK_KINDS)}.")
@_axis("--num-masks", click.IntRange(min=1), "1-4", "Mask counts, such as 1-4,8.")
@_axis("--noise", Finite(0, 1), None, "Gaussian noise levels, such as 0,0.05. Default: clean.")
@_axis("--photons", Finite(min=0, min_open=True), None, "Further levels: mean counts per pixel.")
@click.option("--trials", type=click.IntRange(min=1), default=5, help="Draws for each image.")
@click.option(
    "--max-error",
    type=Finite(0, 1, min_open=True),
    default=0.05,
    help="The largest error on covered pixels that counts as a success.",
)
@click.option("--size", type=size, default="64", help="Crop and scale to N×N or ROWSxCOLUMNS.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="The first trial's seed.")
@click.option(
    "--config", type=click.Path(path_type=Path), help="Reconstruct with this config's settings."
)
@click.option("--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Change a setting.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each row.")
@click.option(
    "--support",
    type=click.Path(path_type=Path),
    help="Non-zero where the object lies; it is scaled like the images. Short for prior.support.",
)
@jobs_option(default="1", help="Runs at once.")
@click.option("--resume", is_flag=True, help="Keep the rows that the CSV file already has.")
@click.option("--force", is_flag=True, help="Replace existing outputs.")
def command(
    images: tuple[str, ...],
    output: str,
    config: Path | None,
    overrides: tuple[str, ...],
    as_json: bool,
    support: Path | None,
    jobs: int | str,
    resume: bool,
    force: bool,
    **options: Any,
) -> None:
    """Plan an experiment: success rate and error over a grid of masks and noise.

    IMAGES are files or folders; - reads their paths from stdin.

    \b
    Example:
      tfpr sweep cell.png --num-masks 1-6 --noise 0,0.1 -o plan.csv
    """
    with starting_up():
        from phaselift_cli.core.native import missing_kernels
        from phaselift_cli.io.config.loading import load_config
        from phaselift_cli.report.sweep import Tested
        from phaselift_cli.workflows.running.progress import Progress
        from phaselift_cli.workflows.sweep import Sweep
        from phaselift_cli.workflows.sweep_plan import Plan, SweepFiles

    options["oversample"] = options["oversample"] or 2.0
    plan, paths = Plan(**options), list(iter_inputs(images, IMAGE_SUFFIXES))
    settings = load_config(config, overrides)
    if support is not None:
        prior = settings.prior.model_copy(update={"support": support})
        settings = settings.model_copy(update={"prior": prior})
    sweep = Sweep(paths, plan, settings, None if isinstance(jobs, str) else jobs)
    inputs = [path for path in (*paths, plan.phase, config, settings.prior.support) if path]
    files = SweepFiles.checked(Path(os.path.expanduser(output)), inputs, force, resume)
    if resume:
        sweep.take_up(files.earlier_rows(sweep.fingerprint(), force))
        for row in sweep.rows if as_json else ():
            emit(asdict(row))
    progress = Progress(is_batch=True, total=sweep.run_count)
    failed = 0
    if note := missing_kernels():
        progress.note(f"note: {note}")
    try:
        for event in sweep.run(progress.start):
            if isinstance(event, Tested):
                failed += event.failed
                files.save_table(sweep.rows)
                progress.note(event.summary())
                if as_json:
                    with progress.aside():
                        emit(asdict(event))
                continue
            if event.error:
                progress.note(f"error: {event.error}")
            progress.count(event.error is None)
    finally:  # an interrupted sweep keeps its finished rows
        progress.stop()
        if sweep.rows:
            files.save_plot(sweep.rows, plan.max_error)
    for path in () if as_json else (files.table, files.plot):
        emit(path)
    if failed:
        raise TfprError(f"{failed} of {sweep.run_count} runs failed, and count as no success")
