"""`tfpr init`."""

from pathlib import Path

import click

from phaselift_cli.cli.console import emit
from phaselift_cli.cli.option_types import optics_option
from phaselift_cli.instruments.registry import MASKED_FOURIER, REGISTRY
from phaselift_cli.text import printable, say

PATH = click.Path(readable=False, path_type=Path)


@click.command("init")
@click.argument("frames", nargs=-1, required=True, type=PATH)
@click.option("--masks", type=PATH, multiple=True, help="The masks. Put quotes around a glob.")
@click.option("--dark", type=PATH, multiple=True, help="Dark frames.")
@click.option("--valid", type=PATH, multiple=True, help="A map of the pixels to use.")
@click.option("--flat", type=PATH, multiple=True, help="Frames without a specimen.")
@click.option("--positions", type=PATH, help="Ptychography: the scan's positions.")
@click.option("--probe", type=PATH, help="Ptychography: a guess of the probe.")
@click.option("--angles", type=PATH, help="Fourier ptychography: the illumination's angles.")
@click.option(
    "--problem",
    type=click.Choice(list(REGISTRY), case_sensitive=False),
    help="The instrument. Default: what the files imply.",
)
@optics_option
@click.option("-o", "--output", type=PATH, help="Write the config here, not to stdout.")
@click.option("--force", is_flag=True, help="Replace an existing config.")
def command(
    frames: tuple[Path, ...],
    problem: str | None,
    optics: tuple[str, ...],
    output: Path | None,
    force: bool,
    **files: Path | tuple[Path, ...] | None,
) -> None:
    """Write a commented config for your frames and your instrument.

    FRAMES is a stack, a folder, a glob or file.h5:/path. If no option names another instrument,
    the second of two arguments is taken for the masks.

    \b
    Example:
      tfpr init frames.tif --masks 'masks/*.png' --dark dark.tif -o config.yaml
      tfpr init frames.tif --positions scan.csv -o config.yaml
      tfpr init 4d.h5 --set optics.voltage=300kV --set optics.semiangle=21mrad -o config.yaml
    """
    from phaselift_cli.io.config.loading import load_config
    from phaselift_cli.workflows.init import draft_config

    if others := [each for each in optics if not each.strip().startswith("optics.")]:
        raise click.UsageError(f"--set takes optics keys here, not {others[0]!r}")
    setup = load_config(None, optics).optics
    given = {key: (each,) if isinstance(each, Path) else each or () for key, each in files.items()}
    is_other = problem not in (None, MASKED_FOURIER) or setup.has("defocus")
    if len(frames) == 2 and not (is_other or any(map(given.get, ("masks", "positions", "angles")))):
        frames, given["masks"] = frames[:1], frames[1:]
    text, warnings = draft_config({"intensities": frames} | given, problem, setup, output, force)
    for warning in warnings:
        say(printable(f"warning: {warning}"))
    emit(output or text.rstrip("\n"))
