"""`tfpr simulate`."""

import math
import os
from pathlib import Path
from typing import Any

import click

from phaselift_cli.cli.console import Tally, emit, iter_inputs
from phaselift_cli.cli.numbers import Finite, Size
from phaselift_cli.cli.problem_options import check_problem_options, problem_options
from phaselift_cli.io.readers.suffixes import IMAGE_SUFFIXES
from phaselift_cli.workflows.running.batch import output_is_folder

MASK_KINDS = ("rademacher", "gaussian", "binary", "phase", "octanary")


@click.command("simulate", context_settings={"show_default": True})
@click.argument("images", nargs=-1, required=True, type=click.Path(readable=False))
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(readable=False),
    help="A file for one image, a folder for several.",
)
@click.option("--phase", type=click.Path(path_type=Path), help="A second image, as the phase.")
@click.option(
    "--phase-range",
    type=Finite(-1e6, 1e6),
    default=math.pi,
    show_default="π",
    help="The phase, in radians, of white in that picture. Black is 0.",
)
@click.option("--size", type=Size(), help="Crop and scale to N×N, or to ROWSxCOLUMNS.")
@click.option(
    "--masks",
    type=click.Choice((*MASK_KINDS, "none"), case_sensitive=False),
    default="rademacher",
    help="The kind of random mask.",
)
@click.option("--num-masks", type=click.IntRange(min=1), default=4, help="How many masks.")
@click.option(
    "--oversample", type=Finite(1, 1e6), default=2.0, help="Frame size over image size, per axis."
)
@click.option(
    "--noise", type=Finite(0, 1e6), default=0.0, help="Gaussian noise, relative to the data's norm."
)
@click.option(
    "--photons",
    type=Finite(min=0, min_open=True),
    help="Draw Poisson counts with this mean per detector pixel.",
)
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, help="Fixes the masks and the noise."
)
@problem_options
@click.option("--resume", is_flag=True, help="Keep outputs that the same command has made.")
@click.option("--force", is_flag=True, help="Replace existing outputs.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each image.")
def command(
    images: tuple[str, ...], output: str, resume: bool, force: bool, as_json: bool, **options: Any
) -> None:
    """Make measurement files from images.

    IMAGES are files or folders; - reads their paths from stdin.

    \b
    Example:
      tfpr simulate camera.png --phase cell.png --noise 0.05 -o data.h5
      ls imgs/*.tif | tfpr simulate - --size 128 -o data
    """
    from phaselift_cli.instruments.simulation import Recipe
    from phaselift_cli.io.config.loading import load_optics
    from phaselift_cli.workflows.simulate import simulate_files

    check_problem_options(click.get_current_context())
    options["optics"] = load_optics(options["optics"])
    tally = Tally()
    for attempt in simulate_files(
        iter_inputs(images, IMAGE_SUFFIXES),
        Path(os.path.expanduser(output)),
        Recipe(**options),
        folder=output_is_folder(output, images),
        known_inputs=[Path(each) for each in images if each != "-" and not os.path.isdir(each)],
        force=force,
        resume=resume,
    ):
        item, succeeded = attempt.item, tally.record(attempt)
        if as_json:
            record = {"input": item.input, "output": item.output, "status": attempt.value}
            emit(
                record if succeeded else record | {"status": "failed", "error": str(attempt.error)}
            )
        elif succeeded:
            emit(item.output)
    tally.finish()
