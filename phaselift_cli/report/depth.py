"""Panels of a scan with electrons or slices: the projected phase, each slice, a depth section, and
the microscope."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from phaselift_cli.instruments.lengths import ANGSTROM
from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.report.figures import WIDTH, Panel, add_colour_bar, show_map
from phaselift_cli.report.maps import Map, spanning_map
from phaselift_cli.report.slices import slice_phases, slice_spacing
from phaselift_cli.report.units import unit_for

ACROSS = 5  # slices in a row
ABERRATIONS = {
    "C10": "defocus",
    "C12": "astigmatism",
    "C21": "coma",
    "C23": "threefold astigmatism",
    "C30": "spherical aberration",
}


def _lit_phases(evaluation: Evaluation) -> np.ndarray:
    """Cut to the lit region, and each over its own background."""
    lit = evaluation.arrays["lit"]
    phases = slice_phases(evaluation.arrays.get("slices", evaluation.image[None]), lit)
    phases -= np.median(phases[:, lit], axis=1)[:, None, None]
    rows, columns = (np.flatnonzero(lit.any(axis=axis)) for axis in (1, 0))
    return np.where(lit, phases, np.nan)[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]


def _depth_unit(evaluation: Evaluation, spacing: float) -> tuple[str, float]:
    return ("Å", ANGSTROM) if "microscope" in evaluation.details else unit_for(spacing)


def _spanning(title: str, values: np.ndarray) -> Map:
    """A dopant is a few pixels of all slices, and must not be clipped."""
    found = spanning_map(title, values, "rad")
    return replace(found, colours="magma", high=max(float(np.nanmax(values)), found.high))


def projection(evaluation: Evaluation) -> Panel | None:
    if "slices" not in evaluation.arrays and "microscope" not in evaluation.details:
        return None

    def draw() -> Figure:
        phase = _spanning("Projected phase", _lit_phases(evaluation).sum(axis=0))
        figure = Figure(figsize=(0.7 * WIDTH, 0.6 * WIDTH))
        show_map(axes := figure.subplots(), phase.sized(evaluation.pixel))
        add_colour_bar(axes, phase)
        return figure

    caption = "Of the whole specimen along the beam, in the lit region and over its median."
    return Panel("projection", "Projected phase", caption, draw)


def slices(evaluation: Evaluation) -> Panel | None:
    if "slices" not in evaluation.arrays or not (spacing := slice_spacing(evaluation)):
        return None

    def draw() -> Figure:
        phases = _lit_phases(evaluation)
        scale, across = _spanning("", phases), min(len(phases), ACROSS)
        down, side = math.ceil(len(phases) / across), WIDTH / max(across, 3)
        figure = Figure(figsize=(side * across, side * down + 0.2))
        name, unit = _depth_unit(evaluation, spacing)
        grid = figure.subplots(down, across, squeeze=False).ravel()
        for axes in grid[len(phases) :]:
            axes.remove()
        for at, (axes, phase) in enumerate(zip(grid, phases, strict=False)):
            title = f"{(at + 0.5) * spacing / unit:.3g} {name}"
            one = replace(scale, title=title, values=phase, unit="")
            show_map(axes, one.sized(None if at else evaluation.pixel))
        add_colour_bar(grid[across - 1], scale)
        return figure

    caption = "The phase of each in radians, with the depth of its middle below the entrance face."
    return Panel("slices", "Slices", caption, draw)


def section(evaluation: Evaluation) -> Panel | None:
    spacing, pixel = slice_spacing(evaluation), evaluation.pixel
    if "slices" not in evaluation.arrays or not (spacing and pixel):
        return None
    caption = (
        "Along the row and the column in which a slice stands out most from the others. "
        "The beam comes from the top."
    )
    draw = partial(_draw_section, evaluation, spacing, pixel)
    return Panel("section", "Depth section", caption, draw)


def _draw_section(evaluation: Evaluation, spacing: float, pixel: tuple[float, float]) -> Figure:
    phases = _lit_phases(evaluation)
    excess = gaussian_filter(np.nan_to_num(phases - np.median(phases, axis=0)), (0, 1, 1))
    _, row, column = np.unravel_index(np.abs(excess).argmax(), excess.shape)
    scale, figure = _spanning("", phases), Figure(figsize=(WIDTH, 4))
    name, unit = _depth_unit(evaluation, spacing)
    cuts = (
        (phases[:, row], pixel[1], "x", "y", row * pixel[0]),
        (phases[..., column], pixel[0], "y", "x", column * pixel[1]),
    )
    for axes, (cut, side, along, other, at) in zip(figure.subplots(1, 2), cuts, strict=True):
        extent = np.array([0, cut.shape[1] * side, len(cut) * spacing, 0]) / unit
        axes.imshow(replace(scale, values=cut).rgba(), extent=extent, aspect="auto")
        axes.set(xlabel=f"{along} ({name})", ylabel=f"depth ({name})")
        axes.set_title(f"Phase at {other} = {at / unit:.3g} {name} (rad)")
    add_colour_bar(axes, scale)
    return figure


def microscope(evaluation: Evaluation) -> Panel | None:
    if not (found := evaluation.details.get("microscope")):
        return None
    rows = [
        (name.replace("_", " "), f"{value:.4g} {'mrad' if unit == 'mrad' else 'Å'}")
        for key, value in found.items()
        for name, _, unit in [key.rpartition("_")]
        if name
    ]
    for name, size in found["aberrations"].items():
        turn = f" at {size['degrees']:z.0f}°" if "degrees" in size else ""
        rows.append((f"{name}, {ABERRATIONS[name]}", f"{size['angstrom']:z,.1f} Å{turn}"))
    caption = (
        "At the entrance face; a positive defocus is overfocus. The aberrations are fitted "
        "together to the strongest mode, and the defocus above them alone."
    )
    return Panel("microscope", "Microscope", caption, None, [("Quantity", "Value"), *rows])
