"""Lengths as a report shows them."""

import math

from phaselift_cli.instruments.lengths import fitting_unit, format_length


def unit_for(metres: float) -> tuple[str, float]:
    name, size = fitting_unit(metres)
    return name.replace("u", "µ"), size


def length_text(metres: float) -> str:
    return format_length(metres).replace("u", "µ")


def bar_length(width: float) -> float:
    """The longest of 1, 2 and 5 times a power of ten that spans at most a third of the width."""
    decade = 10.0 ** math.floor(math.log10(width / 3))
    return max(step for step in (1, 2, 5) if step * decade <= 1.0001 * width / 3) * decade
