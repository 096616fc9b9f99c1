"""A section of the report that only some results have. `report/panels.py` lists them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure


@dataclass(frozen=True)
class Panel:
    name: str  # the plot's id in the page, and the end of its file's name
    heading: str  # panels with one heading share a section
    caption: str
    draw: Callable[[], Figure] | None = None
    table: Sequence[Sequence[str]] = ()  # plain text; the first row holds the headings
