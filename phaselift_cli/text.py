"""Keep users' text as text, wherever it is shown. This module loads no numerical code."""

import json
import re
import sys
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

_DIRECTION_OVERRIDES = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


def printable(text: object) -> str:
    """One line that shows as it is: control characters become escapes."""
    return "".join(
        ascii(letter)[1:-1]
        if unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp")
        or letter in _DIRECTION_OVERRIDES
        else letter
        for letter in str(text)
    )


def say(text: object) -> None:
    """Write a message to stderr. Line breaks stay; no other control character does."""
    with suppress(OSError):  # a run outlives its terminal
        sys.stderr.write("".join(f"{printable(line)}\n" for line in str(text).split("\n")))
        sys.stderr.flush()


class Lines(str):
    """A message whose line breaks are ours. In any other, they come from a name, and are shown."""

    @classmethod
    def of(cls, lines: Iterable[str]) -> "Lines":
        return cls("\n".join(map(printable, lines)))


def natural_key(text: str) -> list[str | int]:
    """Sorts frame2 before frame10."""
    parts = re.split(r"([0-9]+)", text)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def to_json(value: object, ensure_ascii: bool = True) -> str:
    """Arrays become lists, and paths text. In ASCII, it can hold a name that is not UTF-8."""

    def plain(each: object) -> object:
        return each.tolist() if hasattr(each, "tolist") else str(each)

    return json.dumps(value, default=plain, ensure_ascii=ensure_ascii)


def shorten(text: str, length: int) -> str:
    """Cut out the middle: names mostly differ at their ends."""
    half = (length - 1) // 2
    return text if len(text) <= length else f"{text[:half]}…{text[-half:]}"
