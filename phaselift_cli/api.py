"""The Python interface. `phaselift_cli` exports its names."""

import difflib
import functools
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError
from threadpoolctl import threadpool_limits

from phaselift_cli.core.native import missing_kernels
from phaselift_cli.core.resources import usable_cores
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.coded.plan import CodedPlan
from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.instruments.registry import MASKED_FOURIER
from phaselift_cli.io.config.schema import Config
from phaselift_cli.io.images import read_image
from phaselift_cli.problems.base import Problem
from phaselift_cli.problems.linear import LinearProblem
from phaselift_cli.problems.operator_problem import OperatorProblem
from phaselift_cli.problems.operators import (
    BilinearOperator,
    LinearOperator,
    QuadraticOperator,
    check_adjoints,
)
from phaselift_cli.solvers.bilinear.plan import BilinearPlan
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.plan import Plan
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.text import say
from phaselift_cli.workflows.from_python import HOME, Request, numbers
from phaselift_cli.workflows.outcome import FileName, Outcome, outcome_of
from phaselift_cli.workflows.problems import Loaded, load_problem
from phaselift_cli.workflows.running.batch import Item
from phaselift_cli.workflows.running.job import Job, Observer, estimate
from phaselift_cli.workflows.running.progress import Progress
from phaselift_cli.workflows.running.run import Run

Start = ArrayLike | Outcome | os.PathLike[str] | None
GROSS_MISMATCH = 1e-3  # well above the rounding of an operator in single precision


def reconstruct(
    data: ArrayLike | Mapping[str, ArrayLike] | FileName,
    /,
    *,
    progress: bool | Callable[[Mapping[str, Any]], object] = True,
    threads: int | None = None,
    **settings: Any,
) -> Outcome:
    """What `tfpr reconstruct` does, for frames, named arrays, a data file or a config.

    Keywords are the keys of a config and of its `data` section, with arrays in place of files:
    `positions=at`, `optics={"wavelength": "633 nm"}`. `progress` shows the command's line on
    stderr, or is a function that gets each row of the log. No file is written.
    """
    if threads is not None and not (isinstance(threads, int) and threads > 0):
        raise InputError(f"threads: should be a whole number from 1, not {threads!r}")
    with Request(data, settings, threads) as request, threadpool_limits(1, "blas"):
        job, item = request.job()
        if progress is True:
            _say_missing_kernels()
        (need := estimate(job, item)).check(item, job)
        loaded = load_problem(job.source(item), job.config, job.cores)
        with _watching(progress) as observer:
            outcome = _outcome(Run(job, item, loaded, need.sizes.memory.spare, observer))
        return replace(outcome, _header=request.lasting(outcome._header))


@contextmanager
def _watching(progress: bool | Callable[[Mapping[str, Any]], object]) -> Iterator[Observer]:
    class Caller(Observer):
        def step(self, row: Mapping[str, Any], planned_iterations: int | None) -> None:
            if callable(progress):
                progress(row)

    if progress is not True:
        yield Caller()
        return
    (line := Progress(is_batch=False)).start()
    try:
        yield line
    finally:
        line.stop()


def _outcome(run: Run) -> Outcome:
    with closing(run):
        solution = run.solve(resumes=False)
        return outcome_of(solution, **run.finished(solution))


def retrieve_phase(
    intensities: ArrayLike,
    masks: ArrayLike,
    *,
    valid: ArrayLike | None = None,
    support: ArrayLike | None = None,
    start: Start = None,
    **settings: Any,
) -> Outcome:
    """The image u with intensities[l] = |fft2(masks[l] * u, s=intensities.shape[1:])|².

    `valid` is non-zero at the detector pixels to use, and `support` where u may be non-zero.
    Other keywords are those of a config file, such as `solver={"iterations": 200}`.
    """
    chosen, (frames, used) = _settings(settings), _intensities(intensities, valid)
    inside = None if support is None else _numbers("support", support)
    more: dict[str, Any] = {"precision": chosen.precision, "threads": usable_cores()}
    problem = MaskedFourier(_numbers("masks", masks), frames, used, support=inside, **more)
    with threadpool_limits(1, "blas"):
        return _solved(problem, CodedPlan, chosen, start, MASKED_FOURIER)


def solve(
    operator: LinearOperator | QuadraticOperator | BilinearOperator,
    data: ArrayLike,
    *,
    valid: ArrayLike | None = None,
    support: ArrayLike | None = None,
    start: Start = None,
    **settings: Any,
) -> Outcome:
    """The unknowns for which `operator` gives `data`. Checks the adjoints first.

    The data of a LinearOperator are |forward(u)|², and all keywords are as in `retrieve_phase`.
    The other operators take `start` and the keys of a config file, and their default `space` is L2.
    """
    check_adjoints(operator, tolerance=GROSS_MISMATCH)
    if isinstance(operator, LinearOperator):
        # Neighbours in anything but a picture need not be alike.
        is_picture = len(operator.shape) == 2
        chosen = _settings(settings if is_picture else {"space": {"kind": "l2"}} | settings)
        inside = None if support is None else _numbers("support", support)
        frames, used = _intensities(data, valid)
        linear = LinearProblem(operator, frames, used, support=inside, precision=chosen.precision)
        return _solved(linear, IntensityPlan, chosen, start)
    for name, value in (("valid", valid), ("support", support)):
        if value is not None:
            raise InputError(f"{name}: it needs a LinearOperator, whose data are intensities")
    chosen = _settings({"space": {"kind": "l2"}} | settings)
    return _solved(
        OperatorProblem(operator, _numbers("data", data), chosen.precision),
        BilinearPlan,
        chosen,
        start,
    )


@functools.cache
def _say_missing_kernels() -> None:
    """Once in a program."""
    if note := missing_kernels():
        say(f"note: {note}")


def _solved(
    problem: Problem, plan: type[Plan], settings: Settings, start: Start, name: str = "custom"
) -> Outcome:
    if isinstance(start, str | os.PathLike):
        problem = problem.begin_at(read_image(Path(start)))
    elif start is not None:
        problem = problem.begin_at(
            start.image if isinstance(start, Outcome) else _numbers("start", start)
        )
    config = Config.model_validate(
        settings.model_dump(exclude_unset=True) | {"snapshots": {"every": 0}}
    )
    job = Job(config.model_copy(update={"data": HOME}), inputs_from_config=True, writes=False)
    loaded = Loaded(problem, plan, name, checksum="")
    return _outcome(Run(job, Item(HOME, Path()), loaded, math.inf, Observer()))


def _intensities(data: ArrayLike, valid: ArrayLike | None) -> tuple[np.ndarray, np.ndarray | None]:
    frames = _numbers("intensities", data)
    if np.iscomplexobj(frames):
        raise InputError("the intensities are complex; give the squared moduli")
    used = None if valid is None else _numbers("valid", valid)
    if used is not None and used.shape not in (frames.shape, frames.shape[1:]):
        raise InputError(f"valid has shape {used.shape}, but the intensities {frames.shape}")
    return frames, used


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    array = numbers(name, values)
    return array if array.dtype.kind in "fc" else array.astype(float)


def _settings(given: dict[str, Any]) -> Settings:
    try:
        return Settings.model_validate(given)
    except ValidationError as error:
        fault = error.errors()[0]
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] != "extra_forbidden":
        raise InputError(f"{key}: {fault['msg'].removeprefix('Value error, ')}")
    near = difflib.get_close_matches(key, Settings.model_fields, 1) if "." not in key else []
    raise InputError(f"{key}: unknown setting" + (f"; did you mean {near[0]}?" if near else ""))
