"""The keys of the schema, what each accepts, and the wording of a value's fault."""

import difflib
import re
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import Config

Key = tuple[str, ...]


def all_keys(parent: Key = ()) -> Iterator[Key]:
    """Every key that a config may hold."""
    section = section_at(parent)
    for name in section.model_fields if section else ():
        yield (*parent, name)
        yield from all_keys((*parent, name))


def dotted(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The values of nested sections, by keys such as solver.iterations."""
    for name, value in tree.items():
        if isinstance(value, Mapping):
            yield from dotted(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _leaves(annotation: Any) -> Iterator[Any]:
    """The classes and literal values that a type is made of."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is None:
        yield annotation
    elif origin is Literal:
        yield from arguments
    else:
        yield origin
        for argument in arguments[:1] if origin is Annotated else arguments:
            yield from _leaves(argument)


@cache
def accepted_by(key: Key) -> list[Any]:
    if not key:
        return [Config]
    parent = section_at(key[:-1])
    return list(_leaves(parent.model_fields[key[-1]].annotation)) if parent else []


@cache
def section_at(key: Key) -> type[BaseModel] | None:
    classes = (leaf for leaf in accepted_by(key) if isinstance(leaf, type))
    return next((leaf for leaf in classes if issubclass(leaf, BaseModel)), None)


def find_key(parent: Key, name: str, place: str) -> Key:
    key = (*parent, *re.sub(r"[- ]", "_", name.strip().lower()).split("."))
    known = list(all_keys())
    if key in known:
        return key

    def likeness(other: Key) -> float:
        ratio = difflib.SequenceMatcher(None, key[-1][:60], other[-1]).ratio()
        return ratio + 0.25 * (other[:-1] == key[:-1])

    where = f" in {'.'.join(parent)}" if parent else ""
    nearest = ".".join(max(known, key=likeness))
    raise InputError(f"{place}: unknown key {name[:60]!r}{where}; the nearest key is {nearest}")


def cause_of_fault(key: Key, faults: list[Any]) -> str:
    for fault in faults:
        if fault["type"] == "value_error":
            return str(fault["ctx"]["error"])
    # Of a union's branches, those that looked into a list, or took the value's type, say most.
    faults = [fault for fault in faults if isinstance(fault["loc"][-1], int)] or faults
    faults = [fault for fault in faults if not fault["type"].endswith("_type")] or faults
    if lengths := [fault for fault in faults if fault["type"] in ("missing", "too_long")]:
        amount = "few" if lengths[0]["type"] == "missing" else "many"
        return f"the list has too {amount} values"
    given = faults[0]["input"]
    given = given.name if isinstance(given, Path) else given
    wanted = [
        re.sub(r"^Input (should be|is not) |(, unable|, got| for <).*", "", f["msg"])
        for f in faults
    ]
    cause = f"should be {' or '.join(dict.fromkeys(wanted))}, not {str(given)[:60]!r}"
    words = [word for word in accepted_by(key) if isinstance(word, str)]
    if near := difflib.get_close_matches(str(given)[:60], words, n=1):
        cause += f"; did you mean {near[0]}?"
    return cause.replace("a valid tuple", "a list in [brackets]")
