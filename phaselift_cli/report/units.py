"""Lengths as a report shows them."""

import math

UNITS = (("m", 1.0), ("mm", 1e-3), ("µm", 1e-6), ("nm", 1e-9))


def unit_for(metres: float) -> tuple[str, float]:
    """The largest unit in which a length is at least 1, and that unit's size in metres."""
    return next((each for each in UNITS if abs(metres) >= 0.9999 * each[1]), UNITS[-1])


def length_text(metres: float) -> str:
    name, size = unit_for(metres)
    return f"{metres / size:.4g} {name}"


def bar_length(width: float) -> float:
    """The longest of 1, 2 and 5 times a power of ten that spans at most a third of the width."""
    decade = 10.0 ** math.floor(math.log10(width / 3))
    return max(step for step in (1, 2, 5) if step * decade <= 1.0001 * width / 3) * decade
