"""Read a config file and `--set` overrides into a Config.

The schema guides the walk over the YAML tree. It says what each piece of text means, and it
bounds the walk, so that nested aliases are never expanded.
"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.keys import (
    Key,
    accepted_by,
    all_keys,
    cause_of_fault,
    find_key,
    section_at,
)
from phaselift_cli.io.config.schema import Config
from phaselift_cli.io.config.yaml_nodes import compose, entries_of, line_of
from phaselift_cli.io.text import read_text
from phaselift_cli.text import Lines, to_json

_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NEED_KEYS = {"prior": "{real: true}", "optics": "{wavelength: 633 nm}"}
_PLAIN_TAGS = "tag:yaml.org,2002"
_SPELLINGS = {"centre": "center", "centred": "center", "centered": "center"}
_SPELLINGS |= {"far-field": "far", "fraunhofer": "far", "near-field": "near", "fresnel": "near"}
_SPELLINGS |= {"gray": "grey"}


def load_config(
    path: Path | None, overrides: Sequence[str] = (), values: Mapping[str, Any] | None = None
) -> Config:
    """Paths in the file start from its folder; others, from the working folder. `values` are a
    Python program's, by dotted keys; a Path among them is taken as it is."""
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
            find_key((), name, origin.name), node or ScalarNode(f"{_PLAIN_TAGS}:str", text), origin
        )
    for name, value in (values or {}).items():
        key, origin = find_key((), name, "keyword"), _Origin("keyword", Path.cwd(), has_lines=False)
        if isinstance(value, Path):
            draft.store(key, value)
        elif node := compose(to_json(value, ensure_ascii=False), name):
            draft.read(key, node, origin)
    return draft.validated()


def load_optics(overrides: Sequence[str]) -> Setup:
    """For a command that takes no other keys."""
    config = load_config(None, overrides)
    for key in config.model_fields_set - {"optics"}:
        raise InputError(f"--set {key}: only the optics keys shape a simulation")
    return config.optics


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
    lines: dict[Key, int] = field(default_factory=dict)  # of the keys in the file

    def read(self, key: Key, node: Node, origin: _Origin) -> None:
        place = self.places[key] = origin.place(node)
        if str(node.tag).rpartition(":")[0] != _PLAIN_TAGS or "/" in str(node.tag):
            raise InputError(f"{place}: the YAML tag {node.tag} is not supported")
        if section_at(key) is None:
            self.store(key, _value(key, node, origin))
        elif isinstance(node, MappingNode):
            self._read_mapping(key, node, origin)
        elif isinstance(node, ScalarNode) and key:
            self._read_shorthand(key, node, origin)
        elif key:
            raise InputError(f"{place}: {'.'.join(key)} needs 'key: value' lines")
        else:
            raise InputError(
                f"{place}: a config needs 'key: value' lines; "
                "a list of paths goes to stdin, as in tfpr reconstruct - < list.txt"
            )

    def _read_mapping(self, parent: Key, node: MappingNode, origin: _Origin) -> None:
        if parent:
            self.store(parent, {})
        seen = self.lines if origin.has_lines else {}
        for name, value in entries_of(node, origin.place):
            place = origin.place(name)
            if not isinstance(name, ScalarNode):
                raise InputError(f"{place}: a key must be a plain name")
            key = find_key(parent, name.value, place)
            for other, line in seen.items():
                if other[: len(key)] == key:
                    raise InputError(f"{place}: duplicate key {'.'.join(key)}; see line {line}")
            seen[key] = line_of(name)
            self.read(key, value, origin)
            self.places[key] = place

    def _read_shorthand(self, key: Key, node: ScalarNode, origin: _Origin) -> None:
        """`space: l2` sets a section's first key; `true` and `false` switch a section."""
        first = next(all_keys(key))
        switch = _SWITCHES.get(node.value.strip().lower())
        if key == ("data",):
            self.store(key, _value(first, node, origin))
        elif _is_null(node) or (switch and first[-1] == "every"):
            self.store(key, {})
        elif switch is False and first[-1] == "every":
            self.store(key, False if False in accepted_by(key) else {"every": 0})
        elif example := _NEED_KEYS.get(key[-1]):
            raise InputError(f"{origin.place(node)}: {key[-1]} needs keys, such as {example}")
        else:
            self.store(key, {})
            self.read(first, node, origin)

    def store(self, key: Key, value: Any) -> None:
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
                lines.append(f"{place}: {'.'.join(key)}: {cause_of_fault(key, found)}")
        return Lines.of(lines)


def _is_null(node: Node) -> bool:
    text = node.value.strip().lower()
    return not text or (text in ("~", "null") and not getattr(node, "style", None))


def _value(key: Key, node: Node, origin: _Origin) -> Any:
    items = node.value if isinstance(node, SequenceNode) else [node]
    place, accepted = f"{origin.place(node)}: {'.'.join(key)}", accepted_by(key)
    if not all(isinstance(item, ScalarNode) for item in items):
        raise InputError(f"{place}: expected a plain value, not a nested list or mapping")
    if any("\0" in item.value or len(item.value) > 4096 for item in items):
        raise InputError(f"{place}: the value is too long or holds a NUL character")
    if key[0] == "optics" and isinstance(node, SequenceNode) and _has_decimal_commas(items):
        raise InputError(f"{place}: some commas may be decimal ones; use points, and ', ' between")
    if key[0] == "optics" and re.fullmatch(r"[-+]?(0,\d+|\d+,\d\d?)(e[-+]?\d+)?", str(node.value)):
        return _scalar(node.value.replace(",", "."), accepted, origin.folder)
    if isinstance(node, SequenceNode):
        return [_scalar(item.value, accepted, origin.folder) for item in items]
    if type(None) in accepted and (_is_null(node) or node.value.lower() in ("auto", "none")):
        return None
    if _is_null(node):
        raise InputError(f"{place}: the value is missing")
    is_hex = node.value.lstrip("+-").startswith("0x")
    if (
        not is_hex
        and re.fullmatch(r"\(?[-+\d.e ]+([,;x×][-+\d.e ]+)+\)?", node.value)
        and (int in accepted or float in accepted)
    ):
        raise InputError(
            f"{place}: {node.value[:60]!r} is no number; write one as 1000 or 0.5, "
            "and a list in [brackets]"
        )
    return _scalar(node.value, accepted, origin.folder)


def _has_decimal_commas(items: Sequence[Node]) -> bool:
    """As in [0,5 mm, 1,5 mm], where only some commas have a space."""
    is_tight = {
        (
            after.start_mark.index == before.end_mark.index + 1,
            before.value[-1:].isdigit() and after.value[:1].isdigit(),
        )
        for before, after in pairwise(items)
    }
    return (True, True) in is_tight and not all(tight for tight, _ in is_tight)


def _scalar(text: str, accepted: list[Any], folder: Path) -> Any:
    text = text.encode("utf-16", "surrogatepass").decode("utf-16", "surrogatepass")  # JSON's pairs
    text = re.sub(r"^[“‘](.*)[”’]$", r"\1", text.strip())
    word = re.sub(r"[_ –]", "-", text.lower())
    if (word := _SPELLINGS.get(word, word)) in accepted:
        return word
    if bool in accepted and word in _SWITCHES:
        return _SWITCHES[word]
    if int in accepted or float in accepted:
        try:
            return _number(text.replace("−", "-"))
        except ValueError:
            pass
    return _resolved(text, folder) if Path in accepted and text else text


def _number(text: str) -> float:
    if re.fullmatch(r"[-+]?0[xob][\da-f_]{1,20}", text, re.IGNORECASE):
        return int(text, 0)
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _resolved(text: str, folder: Path) -> Path:
    try:
        os.fsencode(text)
    except UnicodeEncodeError:  # under an ASCII locale, names on disk are still UTF-8
        text = os.fsdecode(text.encode(errors="backslashreplace"))
    path = folder / os.path.expanduser(text)
    if "\\" in text and not os.path.exists(path):  # written on Windows
        return _resolved(text.replace("\\", "/"), folder)
    return path
