"""Lengths and errors as the terminal and a report show them."""

import math
from collections.abc import Mapping
from typing import Any

from phaselift_cli.instruments.lengths import fitting_unit, format_length


def unit_for(metres: float) -> tuple[str, float]:
    name, size = fitting_unit(metres)
    return name.replace("u", "µ"), size


def length_text(metres: float) -> str:
    return format_length(metres).replace("u", "µ")


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"


def accuracy(details: Mapping[str, Any], pixel_size: float | None) -> dict[str, str]:
    """The estimated error and the resolution, in the user's units."""
    if (error := details.get("estimated_error")) is None:
        return {}
    if error >= 1:
        return {"estimated error": "unknown"}
    found = {"estimated error": _percent(error)}
    if (share := details.get("contrast_error", error)) != error:
        found["estimated error"] += f", or {_percent(share)} of the contrast"
    if period := details.get("resolution"):
        length = pixel_size and length_text(float(f"{period * pixel_size:.2g}"))
        found["resolution"] = length or f"{period:.1f} pixels"
    return found


def bar_length(width: float) -> float:
    """The longest of 1, 2 and 5 times a power of ten that spans at most a third of the width."""
    decade = 10.0 ** math.floor(math.log10(width / 3))
    return max(step for step in (1, 2, 5) if step * decade <= 1.0001 * width / 3) * decade
