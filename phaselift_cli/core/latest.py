"""A cache for values that are never changed in place, so that identity tells their content."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Latest:
    """Keeps one result under each name, for as long as it is asked with the same objects."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[tuple[object, ...], Any]] = {}

    def get(self, name: str, make: Callable[[], T], *given: object) -> T:
        if name not in self._known or [*map(id, self._known[name][0])] != [*map(id, given)]:
            self._known.pop(name, None)  # its memory goes before the next one's comes
            self._known[name] = given, make()
        return self._known[name][1]
