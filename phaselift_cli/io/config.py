"""Read a config file and `--set` overrides into a Config.

The schema guides the walk over the YAML tree. It says what each piece of text means, and it
bounds the walk, so that nested aliases are never expanded.
"""

import difflib
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from phaselift_cli.errors import InputError
from phaselift_cli.io.schema import Config, DataSource
from phaselift_cli.io.text import read_text
from phaselift_cli.io.yaml_nodes import compose, line_of

__all__ = ["Config", "DataSource", "all_keys", "load_config"]

Key = tuple[str, ...]

_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_PLAIN_TAGS = "tag:yaml.org,2002"
_SPELLINGS = {"centre": "center", "centred": "center", "centered": "center"}


def load_config(path: Path | None, overrides: Sequence[str] = ()) -> Config:
    """Paths in the file start from its folder; those in `overrides`, from the working folder."""
    draft = _Draft()
    if path is not None and (root := compose(read_text(path), str(path))) is not None:
        draft.read((), root, _Origin(str(path), path.absolute().parent, has_lines=True))
    for override in overrides:
        origin = _Origin(f"--set {override}", Path.cwd(), has_lines=False)
        name, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"{origin.name}: expected KEY=VALUE, such as solver.iterations=200")
        is_collection = text.lstrip().startswith(("[", "{", '"', "'"))
        node = compose(text, origin.name) if is_collection else None
        draft.read(
            _find_key((), name, origin.name), node or ScalarNode(f"{_PLAIN_TAGS}:str", text), origin
        )
    return draft.validated()


def all_keys(parent: Key = ()) -> Iterator[Key]:
    """Every key that a config may hold."""
    section = _section(parent)
    for name in section.model_fields if section else ():
        yield (*parent, name)
        yield from all_keys((*parent, name))


@dataclass(frozen=True)
class _Origin:
    name: str
    folder: Path
    has_lines: bool

    def place(self, node: Node) -> str:
        return f"{self.name}, line {line_of(node)}" if self.has_lines else self.name


@dataclass
class _Draft:
    """The values read so far, and where each was written."""

    values: dict[str, Any] = field(default_factory=dict)
    places: dict[Key, str] = field(default_factory=dict)

    def read(self, key: Key, node: Node, origin: _Origin) -> None:
        place = self.places[key] = origin.place(node)
        if str(node.tag).rpartition(":")[0] != _PLAIN_TAGS or "/" in str(node.tag):
            raise InputError(f"{place}: the YAML tag {node.tag} is not supported")
        if _section(key) is None:
            self._store(key, _value(key, node, origin))
        elif isinstance(node, MappingNode):
            self._read_mapping(key, node, origin)
        elif isinstance(node, ScalarNode) and key:
            self._read_shorthand(key, node, origin)
        else:
            raise InputError(f"{place}: {'.'.join(key) or 'a config'} needs 'key: value' lines")

    def _read_mapping(self, parent: Key, node: MappingNode, origin: _Origin) -> None:
        if parent:
            self._store(parent, {})
        seen: dict[Key, int] = {}
        for name, value in node.value:
            place = origin.place(name)
            if not isinstance(name, ScalarNode):
                raise InputError(f"{place}: a key must be a plain name")
            key = _find_key(parent, name.value, place)
            for other, line in seen.items():
                if other[: len(key)] == key or (key in self.places and origin.has_lines):
                    raise InputError(f"{place}: duplicate key {'.'.join(key)}; see line {line}")
            seen[key] = line_of(name)
            self.read(key, value, origin)
            self.places[key] = place

    def _read_shorthand(self, key: Key, node: ScalarNode, origin: _Origin) -> None:
        """`space: l2` sets a section's first key; `true` and `false` switch a section."""
        first = next(all_keys(key))
        switch = _SWITCHES.get(node.value.strip().lower())
        if key == ("data",):
            self._store(key, _value(first, node, origin))
        elif _is_null(node) or (switch and first[-1] == "every"):
            self._store(key, {})
        elif switch is False and first[-1] == "every":
            self._store(key, False if False in _accepted(key) else {"every": 0})
        elif key == ("prior",):
            raise InputError(f"{origin.place(node)}: prior needs keys, such as {{real: true}}")
        else:
            self._store(key, {})
            self.read(first, node, origin)

    def _store(self, key: Key, value: Any) -> None:
        section = self.values
        for name in key[:-1]:
            if not isinstance(held := section.get(name), dict):
                section[name] = {"intensities": held} if isinstance(held, Path) else {}
            section = section[name]
        section[key[-1]] = value

    def validated(self) -> Config:
        try:
            return Config.model_validate(self.values)
        except ValidationError as error:
            raise InputError(self._explain(error)) from error

    def _explain(self, error: ValidationError) -> str:
        known = set(all_keys())
        faults: dict[Key, list[Any]] = {}
        for fault in error.errors():
            key: Key = ()
            for part in fault["loc"]:  # also holds list positions and the branches of unions
                key = (*key, str(part)) if (*key, part) in known else key
            faults.setdefault(key, []).append(fault)
        lines = []
        for key, found in faults.items():
            if not any(other != key and other[: len(key)] == key for other in faults):
                places = [at for other, at in self.places.items() if other[: len(key)] == key]
                place = self.places.get(key) or places[-1]
                lines.append(f"{place}: {'.'.join(key)}: {_cause(key, found)}")
        return "\n".join(lines)


def _cause(key: Key, faults: list[Any]) -> str:
    for fault in faults:
        if fault["type"] == "value_error":
            return str(fault["ctx"]["error"])
    # Of a union's branches, those that took the value's type say most.
    faults = [fault for fault in faults if not fault["type"].endswith("_type")] or faults
    if lengths := [fault for fault in faults if fault["type"] in ("missing", "too_long")]:
        amount = "few" if lengths[0]["type"] == "missing" else "many"
        return f"the list has too {amount} values"
    given = faults[0]["input"]
    wanted = [re.sub(r"^Input (should be|is not) |, (unable|got) .*", "", f["msg"]) for f in faults]
    cause = f"should be {' or '.join(dict.fromkeys(wanted))}, not {str(given)[:60]!r}"
    words = [word for word in _accepted(key) if isinstance(word, str)]
    if near := difflib.get_close_matches(str(given)[:60], words, n=1):
        cause += f"; did you mean {near[0]}?"
    return cause.replace("a valid tuple", "a list in [brackets]")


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


def _accepted(key: Key) -> list[Any]:
    if not key:
        return [Config]
    parent = _section(key[:-1])
    return list(_leaves(parent.model_fields[key[-1]].annotation)) if parent else []


def _section(key: Key) -> type[BaseModel] | None:
    classes = (leaf for leaf in _accepted(key) if isinstance(leaf, type))
    return next((leaf for leaf in classes if issubclass(leaf, BaseModel)), None)


def _find_key(parent: Key, name: str, place: str) -> Key:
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


def _is_null(node: Node) -> bool:
    return not getattr(node, "style", None) and node.value.strip().lower() in ("", "~", "null")


def _value(key: Key, node: Node, origin: _Origin) -> Any:
    items = node.value if isinstance(node, SequenceNode) else [node]
    place, accepted = f"{origin.place(node)}: {'.'.join(key)}", _accepted(key)
    if not all(isinstance(item, ScalarNode) for item in items):
        raise InputError(f"{place}: expected a plain value, not a nested list or mapping")
    if any("\0" in item.value or len(item.value) > 4096 for item in items):
        raise InputError(f"{place}: the value is too long or holds a NUL character")
    if isinstance(node, SequenceNode):
        return [_scalar(item.value, accepted, origin.folder) for item in items]
    if type(None) in accepted and (_is_null(node) or node.value.lower() in ("auto", "none")):
        return None
    if _is_null(node):
        raise InputError(f"{place}: the value is missing")
    return _scalar(node.value, accepted, origin.folder)


def _scalar(text: str, accepted: list[Any], folder: Path) -> Any:
    text = re.sub(r"^[“‘](.*)[”’]$", r"\1", text.strip())
    word = re.sub(r"[_ –]", "-", text.lower())
    if (word := _SPELLINGS.get(word, word)) in accepted:
        return word
    if bool in accepted and word in _SWITCHES:
        return _SWITCHES[word]
    if int in accepted or float in accepted:
        try:
            number = float(text.replace("−", "-"))
            return int(number) if number.is_integer() and abs(number) < 2**53 else number
        except ValueError:
            pass
    return _resolved(text, folder) if Path in accepted and text else text


def _resolved(text: str, folder: Path) -> Path:
    path = folder / os.path.expanduser(text)
    if "\\" in text and not os.path.exists(path):  # written on Windows
        return _resolved(text.replace("\\", "/"), folder)
    return path
