"""What a scan with electrons leaves to its frames: their square, and the angle of a pixel."""

import math
from itertools import islice

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.ptychography.sampling import lacking_for_pixel
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.counts import Corrections
from phaselift_cli.io.frames.sources import Sources

SAMPLED = 2**24  # values of the first frames


def with_square_frames(found: Sources, source: DataSource) -> DataSource:
    """Oblong frames would give oblong pixels, in which a scan cannot turn."""
    rows, columns = found.frames.shape[1:]
    if rows == columns or source.crop:
        return source
    side = min(rows, columns) // source.bin * source.bin
    found.notes.append(f"cut the frames to a square of {side} pixels; data.crop settles it")
    return source.model_copy(update={"crop": side})


def add_detector_angle(found: Sources, source: DataSource) -> None:
    """From the semiangle, unless other keys give the image's pixel."""
    if not lacking_for_pixel(setup := found.setup):
        return
    from phaselift_cli.instruments.ptychography.beam import mean_frame  # slow to load
    from phaselift_cli.instruments.ptychography.electrons.disc import find_disc

    if not setup.semiangle:
        raise InputError(
            f"{found.frames.name}: optics.semiangle, or optics.detector_angle, is missing; "
            "a scan with electrons needs it"
        )
    count = max(SAMPLED // math.prod(found.frames.shape[1:]), 1)
    raw = np.array(list(islice(found.frames.frames(), count)))
    frames, valid = Corrections(found, source, []).applied(raw, [], slice(len(raw)))
    has_light = frames.max(where=valid, initial=0) > 0
    if not (disc := has_light and find_disc(mean_frame(frames, valid))):
        raise InputError(
            f"{found.frames.name}: the frames show no bright-field disc to measure the detector "
            "by; set optics.detector_angle"
        )
    angle = setup.semiangle / disc.radius
    found.setup = setup.model_copy(update={"detector_angle": angle})
    found.notes.append(
        f"the bright-field disc has a radius of {disc.radius:.2f} pixels, so each takes "
        f"{1e3 * angle:.4g} mrad; optics.detector_angle settles it"
    )
