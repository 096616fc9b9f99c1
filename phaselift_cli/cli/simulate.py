"""`tfpr simulate`."""

import math
import os
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from phaselift_cli.cli.console import Tally, emit, iter_inputs
from phaselift_cli.cli.option_types import Finite, optics_option, size
from phaselift_cli.instruments.registry import MASKED_FOURIER, REGISTRY, owners_of
from phaselift_cli.io.readers.suffixes import IMAGE_SUFFIXES
from phaselift_cli.workflows.running.batch import output_is_folder

MASK_KINDS = ("rademacher", "gaussian", "binary", "phase", "octanary")


def _faults(_: click.Context, option: click.Parameter, given: tuple[str, ...]) -> dict[str, float]:
    faults = {}
    for each in given:
        name, equals, value = each.partition("=")
        if not equals:
            raise click.BadParameter(f"expected NAME=VALUE, not {each!r}.")
        faults[name.strip().lower().replace("-", "_")] = Finite(-1e6, 1e6)(value, option)
    return faults


def _weights(_: click.Context, option: click.Parameter, given: str | None) -> tuple[float, ...]:
    if given is None:
        return ()
    if given.strip().isdecimal():
        return tuple(0.5**index for index in range(click.IntRange(1, 32)(given, option)))
    weights = [Finite(1e-12, 1e12)(word, option) for word in given.replace(",", " ").split()]
    if len(weights) < 2:
        raise click.BadParameter(f"expected a count, or several weights, not {given!r}.")
    return tuple(weights)


def _check_options(context: click.Context) -> None:
    """Which problem takes which option."""
    given = {
        key
        for key in context.params
        if context.get_parameter_source(key) != ParameterSource.DEFAULT
    }
    problem, is_unmasked = context.params["problem"], context.params["masks"] == "none"
    for key in sorted(given):
        if owners_of(key) and problem not in owners_of(key):
            owners = " or ".join(owners_of(key))
            flag = key.replace("_", "-")
            raise click.UsageError(f"--{flag} belongs to --problem {owners}, not {problem}.")
    if is_unmasked and problem == MASKED_FOURIER:
        raise click.UsageError("--masks none belongs to deconvolution and deautoconvolution.")
    if is_unmasked and "num_masks" in given:
        raise click.UsageError("--masks none gives one frame; leave out --num-masks.")
    if {"coherence", "modes"} <= given:
        raise click.UsageError("--coherence sets the modes itself; leave out --modes.")
    if {"kernel", "kernel_size"} <= given:
        raise click.UsageError("--kernel has its own size; leave out --kernel-size.")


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
@click.option("--size", type=size, help="Crop and scale to N×N, or to ROWSxCOLUMNS.")
@click.option(
    "--masks",
    type=click.Choice((*MASK_KINDS, "none"), case_sensitive=False),
    default="rademacher",
    help="The kind of random mask.",
)
@click.option("--num-masks", type=click.IntRange(min=1), default=4, help="How many masks.")
@click.option(
    "--oversample",
    type=Finite(1, 1e6),
    help="Frame size over image size, per axis.  [default: 2, and 4 for cdi]",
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
@click.option(
    "--problem",
    type=click.Choice(list(REGISTRY), case_sensitive=False),
    default=MASKED_FOURIER,
    help="The forward model.",
)
@optics_option
@click.option(
    "--fault",
    "faults",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_faults,
    help="A flaw that the file does not state, such as gains=0.05.",
)
@click.option(
    "--frames", type=click.IntRange(min=1), help="How many frames, where there are no masks."
)
@click.option(
    "--coherence",
    type=Finite(0.1, 1e6),
    metavar="PIXELS",
    help="Light the image by a Gaussian Schell-model beam of this coherence length.",
)
@click.option(
    "--modes",
    metavar="N|WEIGHTS",
    callback=_weights,
    help="Light it by N modes, each half as strong as the last, or by such as 0.6,0.3,0.1.",
)
@click.option(
    "--kernel", type=click.Path(path_type=Path), help="Deconvolution: an image of the blur."
)
@click.option(
    "--kernel-size",
    type=click.IntRange(1, 4096),
    default=9,
    help="Deconvolution: the side of a random camera shake.",
)
@click.option("--coils", type=click.IntRange(min=1), default=8, help="MRI: how many coils.")
@click.option(
    "--acceleration",
    type=click.IntRange(1, 4096),
    default=2,
    help="MRI: sample every so many rows, and the middle of k-space.",
)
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
      tfpr simulate cell.png --size 128 --set optics.voltage=300kV --photons 20 -o stem.h5
    """
    from phaselift_cli.instruments.simulation import Recipe
    from phaselift_cli.io.config.loading import load_optics
    from phaselift_cli.workflows.simulate import simulate_files

    context, options["optics"] = click.get_current_context(), load_optics(options["optics"])
    if (
        options["optics"].voltage
        and context.get_parameter_source("problem") == ParameterSource.DEFAULT
    ):
        options["problem"] = context.params["problem"] = "ptychography"
    _check_options(context)
    options["oversample"] = options["oversample"] or (4.0 if options["problem"] == "cdi" else 2.0)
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
