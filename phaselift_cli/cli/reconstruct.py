"""`tfpr reconstruct`."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import click

from phaselift_cli.cli.startup import starting_up
from phaselift_cli.io.readers.suffixes import CONFIG_SUFFIXES

MAX_WORKERS = 1024


def _jobs(value: str) -> int | str:
    """A count, or the word `auto`."""
    if (text := value.strip().lower()) == "auto":
        return text
    if not (text.isdecimal() and len(text) < 9 and 1 <= int(text) <= MAX_WORKERS):
        raise click.BadParameter(f"expected auto or a count from 1 to {MAX_WORKERS}, not {value!r}")
    return int(text)


def _complete_jobs(_ctx: click.Context, _param: click.Parameter, incomplete: str) -> list[str]:
    return ["auto"] if "auto".startswith(incomplete) else []


jobs_option = partial(
    click.option, "--jobs", type=_jobs, metavar="N|auto", shell_complete=_complete_jobs
)


def _complete_key(_ctx: click.Context, _param: click.Parameter, incomplete: str) -> list[str]:
    from phaselift_cli.io.config.keys import all_keys

    return [name for key in all_keys() if (name := ".".join(key) + "=").startswith(incomplete)]


@click.command("reconstruct")
@click.argument(
    "arguments", nargs=-1, metavar="[CONFIG.yaml] [DATA]...", type=click.Path(readable=False)
)
@click.option(
    "-o",
    "--output",
    type=click.Path(readable=False),
    help="A file for one input, a folder for several. Default: NAME.result.h5 beside each input.",
)
@click.option(
    "--set",
    "overrides",
    metavar="KEY=VALUE",
    multiple=True,
    shell_complete=_complete_key,
    help="Override a config key, such as solver.iterations=200 or memory=4GiB.",
)
@click.option("--resume", is_flag=True, help="Continue broken-off runs, and skip finished ones.")
@click.option("--force", is_flag=True, help="Replace existing outputs.")
@click.option(
    "--series", is_flag=True, help="Start each input from the one before, with one calibration."
)
@jobs_option(help="Inputs to work on at once. Default: 1.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
@click.option(
    "--threads",
    type=click.IntRange(1, MAX_WORKERS),
    metavar="N",
    help="Threads for each input. Default: the cores, shared among the jobs.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each input.")
@click.option("--dry-run", is_flag=True, help="Print the memory that each input needs, and stop.")
def command(
    arguments: tuple[str, ...],
    output: str | None,
    overrides: tuple[str, ...],
    series: bool,
    jobs: int | str | None,
    scheduler: str | None,
    as_json: bool,
    dry_run: bool,
    **options: Any,
) -> None:
    """Recover the image behind each measurement, and judge it.

    DATA are files or folders; - reads their paths from stdin. No config is needed.
    Ctrl-C saves the run, and --resume continues it.

    \b
    Example:
      tfpr reconstruct data.h5 -o result.h5
      tfpr reconstruct config.yaml --set solver.iterations=2000 --resume
      tfpr reconstruct config.yaml movie/ --series -o out
      ls data/*.h5 | tfpr reconstruct - -o out --jobs auto
    """
    configs = [each for each in arguments if _is_config(each)]
    if len(configs) > 1:
        raise click.UsageError(f"give one config, not {len(configs)}: {', '.join(configs)!r}")
    if scheduler is not None and jobs is not None:
        raise click.UsageError("--jobs is for this machine; a cluster's workers set their own")
    if series and (scheduler is not None or jobs not in (None, 1)):
        raise click.UsageError("--series takes its inputs one by one; use --threads for more cores")
    if "" in (output, scheduler, *arguments):
        raise click.UsageError("an argument is empty; is a shell variable unset?")
    for each in arguments:
        if "=" in each and _is_setting(each):
            raise click.UsageError(f"{each!r} is no file; put --set before a setting")
    if not arguments and not overrides:
        raise click.UsageError("give a measurement file or a config")

    with starting_up():
        from phaselift_cli.cli.reconstruct_run import plan, print_estimates, run
        from phaselift_cli.io.config.loading import load_config
        from phaselift_cli.workflows.running.job import Job

    path = Path(os.path.expanduser(configs[0])) if configs else None
    job = Job(load_config(path, overrides), path and path.absolute(), series=series, **options)
    planned = plan(job, [each for each in arguments if each not in configs], output)
    count = None if isinstance(jobs, str) else jobs or 1
    if dry_run:
        print_estimates(planned, count or 1, as_json)
    else:
        run(planned, count, scheduler, as_json)


def _is_setting(argument: str) -> bool:
    from phaselift_cli.io.config.keys import all_keys

    key = tuple(argument.partition("=")[0].split("."))
    return not os.path.lexists(argument) and key in all_keys()


def _is_config(argument: str) -> bool:
    is_substituted = argument.startswith("/dev/fd/")  # the shell's <(...)
    return is_substituted or (
        argument.lower().endswith(CONFIG_SUFFIXES) and not os.path.isdir(argument)
    )
