"""The units of positions and angles."""

import math
import re

from phaselift_cli.instruments.lengths import LENGTH_UNITS, unit_named

PIXELS, SINES = "px", "sine"
METRES = {name: 10.0**power for name, power in LENGTH_UNITS.items()}
RADIANS = {"deg": math.pi / 180, "rad": 1.0, "mrad": 1e-3}
_SPELLINGS = {
    PIXELS: r"px|pix(?:els?)?",
    SINES: r"sin(?:es?)?|na",
    "deg": r"deg(?:rees?)?|°",
    "rad": r"rad(?:ians?)?",
    "mrad": r"mrad(?:ians?)?",
}


def known_unit(text: str) -> str | None:
    """PIXELS, SINES, or a key of METRES or RADIANS."""
    unit = unit_named(text.strip(" ()[]"))
    spelled = (name for name, pattern in _SPELLINGS.items() if re.fullmatch(pattern, unit))
    return unit if unit in METRES else next(spelled, None)


def position_unit(text: str) -> str:
    if (unit := known_unit(text)) not in (PIXELS, *METRES):
        raise ValueError(f"expected px, or one of m, mm, um, nm, pm and Å, not {text[:40]!r}")
    return str(unit)


def angle_unit(text: str) -> str:
    if (unit := known_unit(text)) in (None, PIXELS):
        raise ValueError(f"expected sine, deg, rad, mrad or a unit of length, not {text[:40]!r}")
    return str(unit)
