"""The places of a regular array of LEDs, in the order in which they are lit."""

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import DataSource, sides
from phaselift_cli.io.limits import MAX_FRAMES
from phaselift_cli.io.scans.pairs import Pairs


def led_grid(source: DataSource) -> Pairs:
    """In metres from the axis, which passes through the array's middle unless told otherwise."""
    assert source.led_pitch and source.led_shape
    rows, columns = sides(source.led_shape)
    if rows * columns > MAX_FRAMES:
        raise InputError(f"data.led_shape: too many LEDs: the limit is {MAX_FRAMES:,} frames")
    grid = np.indices((rows, columns)).transpose(1, 2, 0)
    if source.led_order == "columns":
        grid = grid.swapaxes(0, 1)
    if source.led_order == "snake":
        grid[1::2] = grid[1::2, ::-1].copy()
    places = grid.reshape(-1, 2)
    if source.led_order == "spiral":
        places = places[np.argsort(_along_spiral(places - [(rows - 1) // 2, (columns - 1) // 2]))]
    middle = source.led_center or ((rows - 1) / 2, (columns - 1) / 2)
    return Pairs("data.led_shape", (places - middle) * source.led_pitch, "m")


def _along_spiral(places: np.ndarray) -> np.ndarray:
    """The steps from the origin: one to the right, one down, two to the left, two up, and so on."""
    row, column = places.T
    ring = np.abs(places).max(axis=1)
    on_sides = [(column == ring) & (row > -ring), row == ring, column == -ring]
    within = np.select(on_sides, [ring + row, 3 * ring - column, 5 * ring - row], 7 * ring + column)
    return np.where(ring > 0, (2 * ring - 1) ** 2 - 1 + within, 0)
