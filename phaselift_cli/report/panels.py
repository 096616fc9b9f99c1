"""The panels that follow the image in a report, in their order."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from phaselift_cli.report import cdi, coherence, depth, scan
from phaselift_cli.report.calibration import calibration, left_out
from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.report.figures import WIDTH, Panel, map_row
from phaselift_cli.report.maps import (
    Map,
    amplitude_map,
    bright_level,
    mosaic,
    phase_map,
    spanning_map,
)
from phaselift_cli.report.units import length_text

ZERNIKE_NAMES = {
    4: "defocus",
    5: "oblique astigmatism",
    6: "vertical astigmatism",
    7: "vertical coma",
    8: "horizontal coma",
    9: "vertical trefoil",
    10: "oblique trefoil",
    11: "spherical",
}


def exported(evaluation: Evaluation) -> Panel | None:
    """Left out where it would only repeat the overview."""
    picture, steps = evaluation.picture, evaluation.treatment
    if picture is None or picture.unwrapped is None:
        return None
    shown = evaluation.seen & (picture.image != 0)
    wraps = shown.any() and np.quantile(np.abs(picture.unwrapped[shown]), 0.999) > np.pi
    if not shown.any() or not (steps or wraps or picture.wavelength):
        return None
    maps = [
        amplitude_map(np.where(shown, picture.image, np.nan)),
        spanning_map("Unwrapped phase", np.where(shown, picture.unwrapped, np.nan), "rad"),
    ]
    if picture.wavelength:
        lengths = np.where(shown, picture.channel("opl"), np.nan)
        maps.append(spanning_map("Optical path length", lengths, "nm"))
    caption = "The image as it is exported" + "".join(f", {step}" for step in steps) + "."
    draw = partial(map_row, [each.sized(picture.pixel) for each in maps])
    return Panel("unwrapped", "Unwrapped phase", caption, draw)


def uncertainty(evaluation: Evaluation) -> Panel | None:
    if (error := evaluation.arrays.get("uncertainty")) is None:
        return None
    error = np.where(evaluation.seen & np.isfinite(error), error, np.nan)
    if np.isnan(error).all():
        return None
    share = evaluation.details.get("phase_share", 0.5)  # of white noise, half turns the phase
    turn = np.arctan2(error * share**0.5, np.abs(evaluation.image))
    top = min(bright_level(turn), 4 * float(np.nanmedian(turn)) or 1.0)  # dark pixels have no phase
    maps = [
        Map("Standard error", error, "magma", 0.0, bright_level(error)),
        Map("Standard error of the phase", turn, "magma", 0.0, top, unit="rad"),
    ]
    maps = maps if evaluation.image.imag.any() else maps[:1]
    draw = partial(map_row, [each.sized(evaluation.pixel) for each in maps])
    caption = "Of each pixel, in the stored image's units. It is estimated without the truth."
    return Panel("uncertainty", "Uncertainty", caption, draw, _limits(evaluation))


def _limits(evaluation: Evaluation) -> list[tuple[str, str]]:
    details, rows = evaluation.details, []
    if period := details.get("resolution"):
        length = f", {length_text(period * size)}" if (size := evaluation.pixel_size) else ""
        rows.append(("finest trustworthy period", f"{period:.1f} pixels{length}"))
    for key, text in (("noise_misfit", "noise"), ("model_misfit", "the model")):
        if details.get(key) is not None:
            rows.append((f"amplitude residual due to {text}", f"{details[key]:.2g}"))
    return [("quantity", "value"), *rows] if rows else []


def aberrations(evaluation: Evaluation) -> Panel | None:
    found = {int(index): each for index, each in evaluation.details.get("zernike", {}).items()}
    if not (terms := {index: each for index, each in found.items() if index >= min(ZERNIKE_NAMES)}):
        return None
    rows = [
        (str(index), ZERNIKE_NAMES[index], f"{terms[index]:z.3f}")
        for index in ZERNIKE_NAMES
        if index in terms
    ]
    table = [("Noll index", "Name", "rad rms"), *rows]
    caption = "The pupil's phase as Zernike terms, without piston and tilt."
    return Panel("aberrations", "Aberrations", caption, partial(_bars, terms), table)


def _bars(terms: dict[int, float]) -> Figure:
    figure = Figure(figsize=(WIDTH, 2.8))
    axes = figure.subplots()
    axes.bar(list(terms), list(terms.values()))
    axes.axhline(0, color="#888888", linewidth=1)
    axes.set(xlabel="Noll index", ylabel="rad rms", xticks=list(terms))
    return figure


def partner(evaluation: Evaluation) -> Panel | None:
    if evaluation.partner is None:
        return None
    image = mosaic(evaluation.partner)
    maps = [
        amplitude_map(image, title="Partner amplitude"),
        phase_map(image, title="Partner phase"),
    ]
    caption = "The problem's second unknown. A stack is laid out frame by frame."
    return Panel("partner", "Partner", caption, partial(map_row, maps))


# Each gives None for a result that has nothing for it to show.
PANELS: list[Callable[[Evaluation], Panel | None]] = [
    depth.projection,
    depth.slices,
    depth.section,
    exported,
    uncertainty,
    cdi.support,
    cdi.transfer,
    partner,
    aberrations,
    depth.microscope,
    scan.probe,
    scan.positions,
    scan.beam,
    scan.angles,
    coherence.modes,
    coherence.coherence,
    calibration,
    left_out,
]


def panels_of(evaluation: Evaluation) -> list[Panel]:
    return [panel for make in PANELS if (panel := make(evaluation))]
