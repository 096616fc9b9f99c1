"""From a microscopist's numbers and the bright-field disc to a problem."""

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.ptychography.electrons.disc import Disc, find_disc
from phaselift_cli.instruments.ptychography.electrons.problem import Column

DISAGREE = 0.05  # of the disc's radius


def column_of(
    measurement: Measurement, mean: np.ndarray, pixel: float, notes: list[str]
) -> tuple[Column, tuple[int, int]]:
    """And the pixel nearest to the beam. `pixel` is the height of the image's."""
    setup, disc = measurement.setup, find_disc(mean)
    angle = setup["wavelength"] / (len(mean) * pixel)
    if disc is None:
        if not setup.semiangle:
            raise InputError("the frames show no bright-field disc; set optics.semiangle")
        disc = Disc(len(mean) // 2, mean.shape[1] // 2, setup.semiangle / angle)
        if not 1 <= disc.radius < min(mean.shape) / 2:
            raise InputError(
                f"the bright-field disc would have a radius of {disc.radius:.3g} pixels, in frames "
                f"of {len(mean)}; check optics.semiangle and optics.detector_angle"
            )
        notes.append("the frames show no bright-field disc; took it as the keys state it")
    elif setup.semiangle and abs(disc.radius * angle / setup.semiangle - 1) > DISAGREE:
        notes.append(
            f"the bright-field disc reaches {1e3 * disc.radius * angle:.3g} mrad, but "
            f"optics.semiangle is {1e3 * setup.semiangle:.3g} mrad; went by optics.detector_angle"
        )
    if measurement.beam and np.hypot(*np.subtract(measurement.beam, disc[:2])) > 1:
        notes.append(
            f"zero frequency is stated at [{measurement.beam[0]:g}, {measurement.beam[1]:g}]; took "
            f"the centre of the bright-field disc, [{disc.row:.1f}, {disc.column:.1f}]"
        )
    row, column = round(disc.row), round(disc.column)
    disc = Disc(disc.row - row, disc.column - column, disc.radius)
    defocus = setup.defocus[0] if setup.defocus else None
    return Column(setup["wavelength"], angle, disc, defocus), (row, column)
