"""Panels of what is measured on the image: its unwrapped phase, and its uncertainty."""

from functools import partial

import numpy as np

from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.report.figures import map_row
from phaselift_cli.report.maps import Map, amplitude_map, bright_level, spanning_map
from phaselift_cli.report.panel import Panel
from phaselift_cli.report.units import length_text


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
    draw = partial(map_row, [each.sized(picture.pixel_size) for each in maps])
    return Panel("unwrapped", "Unwrapped phase", caption, draw)


def uncertainty(evaluation: Evaluation) -> Panel | None:
    if (error := evaluation.arrays.get("uncertainty")) is None:
        return None
    error = np.where(evaluation.seen & np.isfinite(error), error, np.nan)
    if np.isnan(error).all():
        return None
    # Half of a complex error's variance lies across the value, where it turns the phase.
    turn = np.arctan2(error / np.sqrt(2), np.abs(evaluation.image))
    top = min(bright_level(turn), 4 * float(np.nanmedian(turn)) or 1.0)  # dark pixels have no phase
    maps = [
        Map("Standard error", error, "magma", 0.0, bright_level(error)),
        Map("Standard error of the phase", turn, "magma", 0.0, top, unit="rad"),
    ]
    maps = maps if evaluation.image.imag.any() else maps[:1]
    draw = partial(map_row, [each.sized(evaluation.pixel_size) for each in maps])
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
