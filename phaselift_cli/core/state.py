"""Turns a solver's changing attributes into nested dicts of arrays and scalars, and back."""

from collections.abc import Callable
from typing import Any

import numpy as np

from phaselift_cli.core.factors import Factors

State = dict[str, Any]
Names = tuple[str, ...]


class StateError(ValueError):
    """A stored state that is not one of this solver."""


class OtherVersion(StateError):
    """A sound state of another schema, or of a plan that has changed since."""


class Stateful:
    """Each class names its own changing attributes in `kept`; those of its bases are added.

    An attribute that is itself Stateful must exist before `restore`. None is not stored.
    """

    kept: Names = ()
    in_data_order: Names = ()  # those of `kept` that hold arrays in the order of the data

    def _names(self, kind: str) -> list[str]:
        return [name for base in type(self).__mro__ for name in vars(base).get(kind, ())]

    def state(self) -> State:
        """Shares its arrays with the solver: store it before the next step."""
        values = {name: getattr(self, name) for name in self._names("kept")}
        state = {name: _frozen(value) for name, value in values.items() if value is not None}
        marked = [name for name in self._names("in_data_order") if name in state]
        return state | {name: {"type": "data", "content": state[name]} for name in marked}

    def restore(self, state: State) -> None:
        """Strict: a key too many or too few would otherwise restart a step in silence."""
        kept, owner = self._names("kept"), type(self).__name__
        if unknown := sorted(state.keys() - set(kept)):
            raise StateError(f"{owner} has no {', '.join(unknown)}")
        for name in kept:
            current = getattr(self, name)
            if name not in state:
                if current is not None:
                    raise StateError(f"{owner} lacks its {name}")
            elif isinstance(current, Stateful):
                current.restore(state[name])
            else:
                setattr(self, name, _thawed(state[name]))


def reordered(value: Any, change: Callable[[np.ndarray], np.ndarray], is_data: bool = False) -> Any:
    """A state with `change` applied to each array that is in the order of the data."""
    if isinstance(value, dict):
        is_data = is_data or value.get("type") == "data"
        return {name: reordered(each, change, is_data) for name, each in value.items()}
    return change(value) if is_data and isinstance(value, np.ndarray) and value.size else value


def _frozen(value: Any) -> Any:
    if isinstance(value, Stateful):
        return value.state()
    if isinstance(value, Factors):
        return {"type": "factors", "values": value.values, "sides": _frozen(value.sides)}
    if isinstance(value, list | tuple) and any(isinstance(each, np.ndarray) for each in value):
        return {"type": "list", **{str(index): each for index, each in enumerate(value)}}
    return value


def _thawed(value: Any) -> Any:
    if not isinstance(value, dict):
        return value.copy() if isinstance(value, np.ndarray | list) else value
    if value["type"] == "data":
        return _thawed(value["content"])
    if value["type"] == "factors":
        return Factors(value["values"].copy(), tuple(_thawed(value["sides"])))
    return [value[str(index)].copy() for index in range(len(value) - 1)]
