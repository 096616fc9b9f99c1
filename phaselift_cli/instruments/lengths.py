"""Lengths, energies, voltages and angles as people write them."""

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainSerializer

# The powers of ten of a metre, and of an electronvolt
LENGTH_UNITS = {"m": 0, "cm": -2, "mm": -3, "um": -6, "nm": -9, "a": -10, "pm": -12}
ENERGY_UNITS = {"ev": 0, "kev": 3}
VOLTAGE_UNITS = {"v": 0, "kv": 3, "mv": 6} | ENERGY_UNITS
ANGLE_UNITS = {"rad": 0, "mrad": -3, "urad": -6}
ANGSTROM = 1e-10
_SPELLINGS = (
    (r"metres?|meters?", "m"),
    (r"microns?|^mu$|^[uμ]$", "um"),
    (r"electron[ _-]?volts?", "ev"),
    (r"volts?", "v"),
    (r"radians?|rads", "rad"),
    (r"kilo[ _-]?", "k"),
    (r"micro|μ", "u"),
    (r"milli", "m"),
    (r"centi", "c"),
    (r"nano", "n"),
    (r"pico", "p"),
    (r"[aå]ngstr[oö]ms?|å", "a"),
)
_WAYS_TO_WRITE = (
    (r"[−–]", "-"),
    (r" ?[×x*·] ?10(?:\^|\*\*|(?=-))\(?([-+]?\d+)\)?", r"e\1"),
    (r"^([-+]?\d{1,3})[ '](?=\d{3}\b)", r"\1"),  # 1 064 nm
    (r"[\[(]([^\W\d]+)[\])]$", r"\1"),
    (r" ?(/|per) ?(px|pix|pixel)$", ""),
)
_BETWEEN_ITEMS = re.compile(r" ?; ?| ?, |(?<=[^\W\d]),|(?<=\w) (?=[-+−–]?\.?\d)")
_QUANTITY = re.compile(r"([-+]?) ?((?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d{1,3})?) ?([^\W\d]*)")


def unit_named(text: str) -> str:
    """The key of LENGTH_UNITS or ENERGY_UNITS that the text means, if it means one."""
    unit = unicodedata.normalize("NFKC", text).strip().lower()
    for pattern, short in _SPELLINGS:
        unit = re.sub(pattern, short, unit)
    return unit


def fitting_unit(metres: float) -> tuple[str, float]:
    """The largest unit in which a length is at least 1, and that unit's size in metres."""
    units = [(name, 10.0 ** LENGTH_UNITS[name]) for name in ("m", "mm", "um", "nm")]
    units.append(("Å", ANGSTROM))
    return next((each for each in units if abs(metres) >= 0.9999 * each[1]), units[-1])


def format_length(metres: float, digits: int = 4) -> str:
    unit, size = fitting_unit(metres)
    return f"{metres / size:.{digits}g} {unit}" if metres else "0"


def _read(value: Any, units: Mapping[str, int], example: str) -> tuple[float, bool]:
    """The value in the base unit, and whether a unit was written."""
    text = " ".join(unicodedata.normalize("NFKC", str(value)).lower()[:80].split())
    for pattern, plain in _WAYS_TO_WRITE:
        text = re.sub(pattern, plain, text)
    parts = _QUANTITY.fullmatch(text)
    if not parts or (parts[3] and unit_named(parts[3]) not in units):
        raise ValueError(f"expected a number and its unit, such as {example}, not {text[:40]!r}")
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", parts[2]):
        raise ValueError(f"the comma in {text!r} may part thousands or decimals; write none")
    digits, _, exponent = parts[2].replace(",", ".").partition("e")
    power = int(exponent or 0) + units.get(unit_named(parts[3]), 0)
    # Read in one piece, so that 633 nm and 0.633 um are the same number.
    return float(f"{parts[1]}{digits}e{power}"), bool(parts[3])


def length(least: float, most: float, bare: float, example: str, signed: bool = False) -> Any:
    """The check of a length in metres. Above `bare`, a number must come with its unit."""

    def checked(value: Any) -> float:
        metres, has_unit = _read(value, LENGTH_UNITS, example)
        if not has_unit and abs(metres) > bare:
            raise ValueError(f"{metres:g} would be metres; add its unit, as in {example}")
        if not least <= (abs(metres) if signed else metres) <= most:
            limits = f"{format_length(least)} to {format_length(most)}" + ", of any sign" * signed
            raise ValueError(f"{format_length(metres)} is impossible; expected {limits}")
        return metres

    return BeforeValidator(checked)


def _listed(given: Any) -> Any:
    """Lengths in one text, too. A unit on the last alone is that of all numbers of its size."""
    if isinstance(given, list | tuple) and len(given) == 1:
        given = given[0]
    if isinstance(given, int | float):
        return [given]
    if isinstance(given, str):
        given = _BETWEEN_ITEMS.split(" ".join(given.strip("()").split()))
    if not isinstance(given, list | tuple) or not given:
        return given
    *others, last = (_QUANTITY.fullmatch(str(each).replace("−", "-").lower()) for each in given)
    if not (last and last[3] and all(each and not each[3] for each in others)):
        return given
    sizes = [float(each[2].replace(",", ".")) for each in (*others, last) if each]
    halfway = 10 ** (LENGTH_UNITS.get(unit_named(last[3]), 0) / 2)  # from that unit to metres
    is_shared = max(sizes[:-1], default=0) > halfway * (sizes[-1] or 1)
    return [*(f"{each} {last[3]}" for each in given[:-1]), given[-1]] if is_shared else given


def _degrees(value: Any) -> Any:
    text = str(value).lower().replace("−", "-").replace(",", ".")
    if not (parts := re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)) ?(°|º|deg(?:rees?)?|m?rad)", text)):
        return value
    return float(parts[1]) * {"rad": math.degrees(1), "mrad": math.degrees(1e-3)}.get(parts[2], 1)


def _times(value: Any) -> Any:
    """A magnification, as in 20x."""
    return value.strip(" xX×").replace(",", ".") if isinstance(value, str) else value


def _with_unit(value: Any, units: dict[str, int], example: str, hint: str = "") -> float:
    number, has_unit = _read(value, units, example)
    if not has_unit:
        raise ValueError(f"{number:g} needs its unit, {hint or f'as in {example}'}")
    return number


def _energy(value: Any) -> float:
    volts = _with_unit(value, ENERGY_UNITS, "12.6 keV", "eV or keV")
    if not (math.isfinite(volts) and 1e-4 <= volts <= 1e6):
        raise ValueError(f"{volts:g} eV is impossible; expected 0.0001 eV to 1000 keV")
    return volts


def _voltage(value: Any) -> float:
    volts = _with_unit(value, VOLTAGE_UNITS, "300 kV")
    if not 10 <= volts <= 5e6:
        raise ValueError(f"{volts / 1e3:g} kV is impossible; expected 0.01 kV to 5000 kV")
    return volts


def _angle(value: Any) -> float:
    radians = _with_unit(value, ANGLE_UNITS, "21.4 mrad")
    if not 1e-7 <= radians <= 0.5:
        raise ValueError(f"{1e3 * radians:g} mrad is impossible; expected 0.0001 to 500 mrad")
    return radians


LISTED, DEGREES, TIMES = map(BeforeValidator, (_listed, _degrees, _times))
# They are stored with their units, and so read back as they were.
Metres = Annotated[float, PlainSerializer(lambda metres: f"{metres!r} m")]
Energy = Annotated[float, BeforeValidator(_energy), PlainSerializer(lambda volts: f"{volts!r} eV")]
Voltage = Annotated[float, BeforeValidator(_voltage), PlainSerializer(lambda volts: f"{volts!r} V")]
Angle = Annotated[float, BeforeValidator(_angle), PlainSerializer(lambda angle: f"{angle!r} rad")]
