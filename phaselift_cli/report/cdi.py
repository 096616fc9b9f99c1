"""The panels of one diffraction pattern: its support, and how far its phases are retrieved."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from phaselift_cli.instruments.cdi.agreement import RETRIEVED
from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.report.figures import WIDTH, Panel, map_row
from phaselift_cli.report.maps import Map, amplitude_map, phase_map
from phaselift_cli.report.units import length_text


def support(evaluation: Evaluation) -> Panel | None:
    inside = evaluation.arrays.get("support")
    if inside is None or not inside.any():
        return None
    box = tuple(slice(max(each.min() - 4, 0), each.max() + 5) for each in np.nonzero(inside))
    image, inside = evaluation.image[box], inside[box] != 0
    maps = [
        Map("Support", 1.0 * inside, "gray", 0.0, 1.0),
        amplitude_map(image),
        phase_map(np.where(inside, image, np.nan), like=image),
    ]
    caption = f"The {inside.sum():,} pixels in which the object may be nonzero, and the object."
    draw = partial(map_row, [each.sized(evaluation.pixel) for each in maps])
    return Panel("support", "Support", caption, draw)


def transfer(evaluation: Evaluation) -> Panel | None:
    if (curve := evaluation.arrays.get("prtf")) is None:
        return None
    details = evaluation.details
    period = details["prtf_resolution"]
    length = f", {length_text(period * size)}" if (size := evaluation.pixel_size) else ""
    table = [
        ("quantity", "value"),
        ("resolution at 1/e, as a full period", f"{period:.1f} pixels{length}"),
        ("starts averaged", str(details["averaged_starts"])),
        ("spread of the best starts", f"{details['start_spread']:.1%}"),
    ]
    caption = (
        "The modulus of the mean of the best starts over the measured one. It falls where their "
        "phases disagree, or where the pattern is noise."
    )
    heading = "Phase retrieval transfer function"
    return Panel("prtf", heading, caption, partial(_curve, curve, period), table)


def _curve(curve: np.ndarray, period: float) -> Figure:
    figure = Figure(figsize=(WIDTH, 3))
    axes = figure.subplots()
    axes.plot((np.arange(len(curve)) + 0.5) / (2 * len(curve)), curve, ".-", label="PRTF")
    axes.axhline(RETRIEVED, color="#999999", linestyle="--", label="1/e")
    axes.axvline(1 / period, color="#d55e00", label=f"a period of {period:.1f} pixels")
    axes.set(xlabel="Frequency (cycles per pixel)", xlim=(0, 0.505), ylim=(0, None))
    axes.legend()
    return figure
