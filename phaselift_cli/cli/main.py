"""The `tfpr` command. Nothing here, nor at the top of a command's module, loads numerical code."""

import difflib
import glob
import importlib
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click

from phaselift_cli.cli.console import complain
from phaselift_cli.errors import TfprError
from phaselift_cli.io.store.atomic import cause_of
from phaselift_cli.text import natural_key, say
from phaselift_cli.version import __version__
from phaselift_cli.workflows.running.batch import libraries_silent, unexpected
from phaselift_cli.workflows.running.interrupts import Interrupted, handling_signals

COMMANDS = ("simulate", "reconstruct", "evaluate", "inspect", "init", "sweep")
CLOSED_PIPE_STATUS = 141  # what a shell reports for any tool whose reader has left


class Commands(click.Group):
    """Loads a command when it is asked for, and turns failures into a message and a status."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return importlib.import_module(f"{__package__}.{cmd_name}").command

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name = args[0]
        if name not in COMMANDS and not name.startswith("-") and not ctx.resilient_parsing:
            near = difflib.get_close_matches(name.lower(), COMMANDS, n=1)
            hint = f"Did you mean {near[0]}?" if near else f"Choose from {', '.join(COMMANDS)}."
            ctx.fail(f"No such command {name!r}. {hint}")
        found, command, rest = super().resolve_command(ctx, args)
        if command:
            rest = regrouped(expanded(rest, command) if os.name == "nt" else rest, command)
        return found, command, rest

    def main(self, *arguments: Any, **options: Any) -> Any:
        options["windows_expand_args"] = False  # click would expand `--masks "*.png"` too
        return super().main(*arguments, **options)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _failures_reported(ctx):  # --help and --version print from here
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with handling_signals(), libraries_silent(), _failures_reported(ctx):
            return super().invoke(ctx)


def expanded(words: list[str], command: click.Command) -> list[str]:
    """What a Unix shell would make of patterns. The values of options stay as they were typed."""
    options = (each for each in command.params if isinstance(each, click.Option))
    takes_value = {name for each in options if not each.is_flag for name in each.opts}
    found = []
    for before, word in zip(["", *words], words, strict=False):
        is_literal = before in takes_value or word.startswith("-") or os.path.lexists(word)
        matches = [] if is_literal else glob.glob(os.path.expanduser(word), recursive=True)
        found += sorted(matches, key=natural_key) or [word]
    return found


def regrouped(words: list[str], command: click.Command) -> list[str]:
    """A shell turns `--masks m*.png` into `--masks m1.png m2.png`. Both files are masks."""
    options = (each for each in command.params if isinstance(each, click.Option))
    repeats = {name for each in options if each.multiple for name in each.opts}
    found: list[str] = []
    for word in words:
        is_next = len(found) > 1 and found[-2] in repeats and os.path.isfile(word)
        if is_next and re.sub(r"\d+", "0", word) == re.sub(r"\d+", "0", found[-1]):
            found.append(found[-2])
        found.append(word)
    return found


@contextmanager
def _failures_reported(ctx: click.Context) -> Iterator[None]:
    _reopen_closed_streams()
    try:
        yield
        return
    except KeyboardInterrupt:
        say("interrupted")
        ctx.exit(Interrupted.exit_status)
    except BrokenPipeError:
        _abandon_stdout()
        ctx.exit(CLOSED_PIPE_STATUS)
    except TfprError as error:
        complain(error)
        ctx.exit(error.exit_status)
    except MemoryError:
        say("error: ran out of memory")
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        complain(TfprError(f"{place}{cause_of(error)}"))
        _abandon_stdout()
    except (click.ClickException, click.exceptions.Exit, click.Abort):
        raise
    except Exception as error:
        complain(unexpected(error))
    ctx.exit(TfprError.exit_status)


def _reopen_closed_streams() -> None:
    """A job started with `>&-` or the like has None for that stream."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115


def _abandon_stdout() -> None:
    """Keep Python from failing once more, with a traceback, when it flushes stdout at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _show_version(ctx: click.Context, _option: click.Parameter, is_asked: bool) -> None:
    if is_asked and not ctx.resilient_parsing:
        from phaselift_cli.core.native import engine_name

        click.echo(f"tfpr, version {__version__}\nengine: {engine_name()}")
        ctx.exit()


@click.group("tfpr", cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and the engine, and exit.",
)
def main() -> None:
    """Recover complex images from masked Fourier intensities.

    \b
    Example:
      tfpr simulate cell.png -o data.h5
      tfpr reconstruct data.h5 -o result.h5
      tfpr evaluate result.h5 --report report.html

    \b
    Shell completion (or zsh_source, fish_source):
      eval "$(_TFPR_COMPLETE=bash_source tfpr)"
    """
