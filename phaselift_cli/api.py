"""The Python interface. `phaselift_cli` exports its names."""

import difflib
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.coded.plan import CodedPlan
from phaselift_cli.instruments.coded.problem import MaskedFourier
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
from phaselift_cli.reconstruction import Outcome, Reconstruction
from phaselift_cli.solvers.bilinear.plan import BilinearPlan
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.plan import Plan
from phaselift_cli.solvers.settings import Settings

Start = ArrayLike | Outcome | os.PathLike[str] | None
GROSS_MISMATCH = 1e-3  # well above the rounding of an operator in single precision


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
    problem = MaskedFourier(
        _numbers("masks", masks), frames, used, support=inside, precision=chosen.precision
    )
    return _solved(problem, CodedPlan, chosen, start)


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


def _solved(problem: Problem, plan: type[Plan], settings: Settings, start: Start = None) -> Outcome:
    if isinstance(start, str | os.PathLike):
        problem = problem.begin_at(read_image(Path(start)))
    elif start is not None:
        problem = problem.begin_at(
            start.image if isinstance(start, Outcome) else _numbers("start", start)
        )
    return Reconstruction(problem, plan, settings).complete()


def _intensities(data: ArrayLike, valid: ArrayLike | None) -> tuple[np.ndarray, np.ndarray | None]:
    frames = _numbers("intensities", data)
    if np.iscomplexobj(frames):
        raise InputError("the intensities are complex; give the squared moduli")
    used = None if valid is None else _numbers("valid", valid)
    if used is not None and used.shape not in (frames.shape, frames.shape[1:]):
        raise InputError(f"valid has shape {used.shape}, but the intensities {frames.shape}")
    return frames, used


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name}: its parts differ in shape") from None
    if array.dtype.kind not in "biufc" or not array.size:
        raise InputError(f"{name}: expected an array of numbers")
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
