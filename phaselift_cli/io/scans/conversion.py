"""Positions into pixels of the image, and angles into direction sines."""

from dataclasses import replace

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.lengths import format_length
from phaselift_cli.instruments.measurement import naming
from phaselift_cli.instruments.ptychography.sampling import image_pixel, lacking_for_pixel
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.scans.pairs import Pairs
from phaselift_cli.io.scans.units import METRES, PIXELS, RADIANS, SINES


def with_unit(pairs: Pairs, unit: str | None, key: str) -> Pairs:
    """The config's unit comes before the file's."""
    remarks = [f"took data.{key}, {unit}, over the file's {pairs.unit}"]
    is_overruled = unit and pairs.unit and unit != pairs.unit
    return replace(
        pairs, unit=unit or pairs.unit, remarks=(*pairs.remarks, *remarks * bool(is_overruled))
    )


def in_pixels(
    pairs: Pairs, setup: Setup, frame_shape: tuple[int, ...], aspect: float
) -> np.ndarray:
    """`aspect` is a detector pixel's width over its height."""
    from phaselift_cli.instruments.ptychography.overlap import check_steps  # slow to load

    positions, unit = pairs.listed, pairs.unit or PIXELS
    advice = "they were taken for pixels: if they are lengths, set data.position_unit"
    with naming(pairs.name):
        if unit not in (PIXELS, *METRES):
            raise InputError(f"{unit} is no unit of positions; set data.position_unit")
        if unit != PIXELS:
            pixel = _pixel(setup, frame_shape, aspect, unit)
            positions = positions * METRES[unit] / pixel
            advice = (
                f"they were taken for {unit}, and a pixel for {format_length(pixel[0])}: "
                "check data.position_unit, and the lengths and propagation under optics"
            )
        check_steps(positions, frame_shape, advice)
    return positions


def _pixel(setup: Setup, frame_shape: tuple[int, ...], aspect: float, unit: str) -> np.ndarray:
    if (pixel := image_pixel(setup, frame_shape)) is None:
        keys = " and ".join(f"optics.{key}" for key in lacking_for_pixel(setup))
        raise InputError(
            f"the positions are in {unit}, so the image's pixel must be known: "
            f"set {keys}, or optics.pixel"
        )
    if setup.propagation == "near" and abs(aspect - 1) > 1e-3:
        raise InputError("the near field needs square detector pixels, and the file's are not")
    return np.divide(pixel, [1, aspect])


def in_sines(pairs: Pairs, setup: Setup) -> np.ndarray:
    """Lengths are the LEDs' places, on a plane `optics.distance` from the specimen."""
    values, unit = pairs.listed, pairs.unit or SINES
    with naming(pairs.name):
        if unit in METRES:
            if not setup.has("distance"):
                raise InputError(
                    f"holds places in {unit}, so optics.distance must give the LEDs' distance"
                )
            values = values * METRES[unit]
            return values / np.hypot(np.hypot(*values.T), setup["distance"])[:, None]
        if unit in RADIANS:
            if np.abs(values := values * RADIANS[unit]).max() > np.pi / 2:
                raise InputError(
                    f"holds angles beyond 90°, if {unit} is right; see data.angle_unit"
                )
            return np.sin(values)
        if unit != SINES:
            raise InputError(f"{unit} is no unit of angles; set data.angle_unit")
        if (largest := np.hypot(*values.T).max()) > (setup.index or 1):
            raise InputError(
                f"reaches {largest:.4g}, which no direction sine can; for degrees, or for the "
                "LEDs' places, set data.angle_unit"
            )
    return values
