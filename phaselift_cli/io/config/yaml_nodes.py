"""YAML text to a node tree. No object is built from it, so tags run nothing."""

import re
import warnings
from collections.abc import Callable

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.events import CollectionEndEvent, CollectionStartEvent
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import MAX_CONFIG_DEPTH, MAX_CONFIG_VALUES

# Where people type tabs, which YAML forbids: indents, and before a value, a comment or the end.
_GAPS = re.compile(r"(?m)^[ \t]+|(?<![ \t])[ \t]++(?=#|$)|(?<=:)[ \t]+")

_UNIT_AFTER_LIST = re.compile(r"(?m)((?:^|: +)\[[-+−\d.,e ]++)\] *([numcpµμ]?m|microns?)\b")


def compose(text: str, name: str) -> Node | None:
    """The tree of the one document in `text`. Aliases stay shared nodes and are not expanded."""
    text = _UNIT_AFTER_LIST.sub(r"\1 \2]", text)
    has_tabs = "\n\t" in text
    level = min(map(len, re.findall(r"(?m)^ +(?=[^\s#])", text)), default=8)  # a tab is one level
    text = _GAPS.sub(lambda gap: gap[0].expandtabs(min(level, 16)), text)
    try:
        with warnings.catch_warnings(action="ignore"):
            _check_limits(text, name)
            documents = [node for node in _parser().compose_all(text) if node.value != ""]
    except MarkedYAMLError as error:
        hint = "; indent with spaces, not tabs" if has_tabs else ""
        raise InputError(_syntax_message(error, name) + hint) from error
    except (YAMLError, ValueError, AssertionError, OverflowError) as error:
        raise InputError(f"{name}: not valid YAML: {str(error).splitlines()[0]}") from error
    if len(documents) > 1:
        raise InputError(f"{name}, line {line_of(documents[1])}: a second document starts here")
    return documents[0] if documents else None


def entries_of(mapping: MappingNode, place: Callable[[Node], str]) -> list[tuple[Node, Node]]:
    """The keys and values, with those that `<<` merges in. Of two alike, the nearer one holds."""
    entries: list[tuple[Node, Node]] = []
    waiting, seen, known = [mapping], set(), set[str]()
    while waiting:
        if id(node := waiting.pop()) in seen:
            continue
        seen.add(id(node))
        start = len(entries)
        for name, value in node.value:
            if name.value == "<<":
                merged = value.value if isinstance(value, SequenceNode) else [value]
                if not all(isinstance(each, MappingNode) for each in merged):
                    raise InputError(f"{place(name)}: << needs a mapping, or a list of them")
                waiting += reversed(merged)
            elif not isinstance(name.value, str) or name.value not in known:
                entries.append((name, value))
        known.update(name.value for name, _ in entries[start:] if isinstance(name.value, str))
    return entries


def line_of(node: Node) -> int:
    return int(node.start_mark.line) + 1


def _parser() -> YAML:
    return YAML(typ="safe", pure=True)


def _check_limits(text: str, name: str) -> None:
    depth = 0
    for count, event in enumerate(_parser().parse(text)):
        if count > MAX_CONFIG_VALUES:
            raise InputError(f"{name}: too large: the limit is {MAX_CONFIG_VALUES:,} values")
        depth += isinstance(event, CollectionStartEvent) - isinstance(event, CollectionEndEvent)
        if depth > MAX_CONFIG_DEPTH:
            raise InputError(
                f"{name}, line {event.start_mark.line + 1}: "
                f"nested too deeply: the limit is {MAX_CONFIG_DEPTH} levels"
            )


def _syntax_message(error: MarkedYAMLError, name: str) -> str:
    mark = error.problem_mark or error.context_mark
    message = f"{name}, line {mark.line + 1}: not valid YAML: {error.problem}"
    if error.context and error.context_mark:
        message += f" ({error.context} from line {error.context_mark.line + 1})"
    if "alias" in f"{error.context} {error.problem}":
        message += "; put quotes around a pattern that starts with *"
    if "escape" in str(error.problem):
        message += "; put single quotes around a path with backslashes"
    return message
