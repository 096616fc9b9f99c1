"""The options of `tfpr simulate` that choose a problem, and which problem takes which option."""

from collections.abc import Callable
from pathlib import Path

import click
from click.core import ParameterSource

from phaselift_cli.workflows.problem_names import PROBLEMS, TAKEN_BY

BILINEAR_KEYS = ("problem", "kernel", "kernel_size", "coils", "acceleration")
OPTIONS = (
    click.option(
        "--problem",
        type=click.Choice(PROBLEMS, case_sensitive=False),
        default=PROBLEMS[0],
        help="The forward model.",
    ),
    click.option(
        "--kernel", type=click.Path(path_type=Path), help="Deconvolution: an image of the blur."
    ),
    click.option(
        "--kernel-size",
        type=click.IntRange(1, 4096),
        default=9,
        help="Deconvolution: the side of a random camera shake.",
    ),
    click.option("--coils", type=click.IntRange(min=1), default=8, help="MRI: how many coils."),
    click.option(
        "--acceleration",
        type=click.IntRange(1, 4096),
        default=2,
        help="MRI: sample every so many rows, and the middle of k-space.",
    ),
)


def problem_options(command: Callable) -> Callable:
    for option in reversed(OPTIONS):
        command = option(command)
    return command


def check_problem_options(context: click.Context) -> None:
    given = {
        key for key in TAKEN_BY if context.get_parameter_source(key) != ParameterSource.DEFAULT
    }
    problem, is_unmasked = context.params["problem"], context.params["masks"] == "none"
    for key in sorted(given):
        if problem not in TAKEN_BY[key]:
            owners = " or ".join(TAKEN_BY[key])
            flag = key.replace("_", "-")
            raise click.UsageError(f"--{flag} belongs to --problem {owners}, not {problem}.")
    if is_unmasked and problem == PROBLEMS[0]:
        raise click.UsageError("--masks none belongs to deconvolution and deautoconvolution.")
    if is_unmasked and "num_masks" in given:
        raise click.UsageError("--masks none gives one frame; leave out --num-masks.")
    if {"kernel", "kernel_size"} <= given:
        raise click.UsageError("--kernel has its own size; leave out --kernel-size.")
