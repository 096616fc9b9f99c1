"""`tfpr init`."""

from pathlib import Path

import click

from phaselift_cli.cli.console import emit, say
from phaselift_cli.text import printable

PATH = click.Path(readable=False, path_type=Path)


@click.command("init")
@click.argument("frames", nargs=-1, required=True, type=PATH)
@click.option("--masks", type=PATH, multiple=True, help="The masks. Put quotes around a glob.")
@click.option("--dark", type=PATH, multiple=True, help="Dark frames.")
@click.option("--valid", type=PATH, multiple=True, help="A map of the pixels to use.")
@click.option("-o", "--output", type=PATH, help="Write the config here, not to stdout.")
@click.option("--force", is_flag=True, help="Replace an existing config.")
def command(
    frames: tuple[Path, ...],
    masks: tuple[Path, ...],
    dark: tuple[Path, ...],
    valid: tuple[Path, ...],
    output: Path | None,
    force: bool,
) -> None:
    """Write a commented config for your frames and masks.

    FRAMES is a stack, a folder, a glob or file.h5:/path. Without --masks, the second of two
    arguments is taken for the masks.

    \b
    Example:
      tfpr init frames.tif --masks 'masks/*.png' --dark dark.tif -o config.yaml
    """
    from phaselift_cli.workflows.init import draft_config

    if len(frames) == 2 and not masks:
        frames, masks = frames[:1], frames[1:]
    given = {"intensities": frames, "masks": masks, "dark": dark, "valid": valid}
    text, warnings = draft_config(given, output, force)
    for warning in warnings:
        say(printable(f"warning: {warning}"))
    emit(output or text.rstrip("\n"))
