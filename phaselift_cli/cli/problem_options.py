"""The options of `tfpr simulate` that choose a problem, and which problem takes which option."""

from collections.abc import Callable
from pathlib import Path

import click
from click.core import ParameterSource

from phaselift_cli.cli.numbers import Finite
from phaselift_cli.instruments.registry import MASKED_FOURIER, REGISTRY, owners_of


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


OPTIONS = (
    click.option(
        "--problem",
        type=click.Choice(list(REGISTRY), case_sensitive=False),
        default=MASKED_FOURIER,
        help="The forward model.",
    ),
    click.option(
        "--set",
        "optics",
        multiple=True,
        metavar="optics.KEY=VALUE",
        help="A number of the instrument, such as 'optics.wavelength=633 nm'.",
    ),
    click.option(
        "--fault",
        "faults",
        multiple=True,
        metavar="NAME=VALUE",
        callback=_faults,
        help="A flaw that the file does not state, such as gains=0.05.",
    ),
    click.option(
        "--frames", type=click.IntRange(min=1), help="How many frames, where there are no masks."
    ),
    click.option(
        "--coherence",
        type=Finite(0.1, 1e6),
        metavar="PIXELS",
        help="Light the image by a Gaussian Schell-model beam of this coherence length.",
    ),
    click.option(
        "--modes",
        metavar="N|WEIGHTS",
        callback=_weights,
        help="Light it by N modes, each half as strong as the last, or by such as 0.6,0.3,0.1.",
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
