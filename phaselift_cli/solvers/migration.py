"""Brings forward a checkpoint that another version wrote. Its run goes on from its estimate."""

from typing import Any

from phaselift_cli.core.state import State
from phaselift_cli.models.base import Params
from phaselift_cli.problems.base import NAMES, Problem

SCHEMA = 3  # of `/state`, as docs/formats.md describes it; the first had no number


def counters(state: State) -> tuple[int, int, float]:
    """The iterations, passes and seconds so far."""
    passes = state["passes" if "schema" in state else "earlier_passes"]
    return state["iteration"], passes, state["seconds"]


def signals_of(problem: Problem, factors: Params) -> Params:
    """Both unknowns of a bilinear problem, from the strongest of its stored factors."""
    size = float(factors["values"][0] / problem.tensor_scale) ** 0.5
    sides = zip(NAMES, ("vectors", "right_vectors"), problem.unknowns, strict=True)
    return {name: (size * factors[side][0]).astype(each.dtype) for name, side, each in sides}


def lifted_state(state: State) -> State | None:
    """That of the convex solver, if it had begun. Its iterate is little without its dual."""
    if "schema" in state:
        found = state.get("step", {}).get("method", {})
    else:
        found = state["course"].get("convex", state["course"])
    if not found.get("solver", {}).get("iteration"):
        return None
    solver = _without(found["solver"], "thresholding")
    solver["thresholding"] = _without(found["solver"]["thresholding"], "fields", "age")
    if "pulled" in solver:
        solver["adjoint_y"] = solver.pop("pulled")
    return _without(found, "as_released") | {"solver": solver}


def _without(state: State, *names: str) -> dict[str, Any]:
    return {name: each for name, each in state.items() if name not in names}
