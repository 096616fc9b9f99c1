"""What a run found out about its instrument: a table, and plots of what is more than a number."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.report.figures import WIDTH, Panel

MEANINGS = {
    "scale": "the true distance or focal length over the stated one",
    "aspect": "the patterns' height over their width",
    "rotation": "of the patterns against the masks, in degrees anticlockwise",
    "offset": "of the beam from its stated place, in rows and columns",
    "stroke": "the true phase over the commanded one",
    "crosstalk": "σ of the masks' blur, in their pixels",
    "zero_order": "the share of the light that is not modulated",
    "envelope": "how much faster the patterns fade than square pixels make them",
    "gains": "each frame's brightness",
    "background": "its mean, in the frames' units",
    "blur": "σ, in camera pixels",
    "axial_blur": "σ along the axis, in metres",
    "centre": "of the bead or the beam in the frames, as row and column",
    "magnification": "of each frame",
    "outliers": "values that were left out",
}
OF_A_SCAN = {
    "rotation": "of the scan against the camera, in degrees anticlockwise",
    "scale": "the true steps over the stated ones",
    "mirrored": "whether row and column are swapped",
    "tilt": "of all the light, as direction sines",
    "defocus": "in metres",
    "defocus_in_pixels": "wavelength · defocus / pixel²",
    "thickness": "in metres",
    "thickness_in_pixels": "wavelength · thickness / pixel²",
    "detector_angle": "of a pixel, in radians",
    "mode_shares": "of the probe's light",
    "beam_tilt": "its variation, in cycles over the window rms",
    "beam_defocus_in_pixels": "its variation, rms",
    "position_correction": "in pixels rms",
}
STATED: dict[str, Any] = {"color": "#999999", "linestyle": "--", "label": "as stated"}
Found = Mapping[str, Any]


def calibration(evaluation: Evaluation) -> Panel | None:
    found = evaluation.details.get("calibration")
    if not found:
        return None
    is_scan = "probe" in evaluation.arrays
    meanings = MEANINGS | OF_A_SCAN if is_scan else MEANINGS
    drawn = {name: value for name, value in found.items() if name == "gains" or not is_scan}
    rows = [
        [name.replace("_", " "), _as_text(value), meanings.get(name, "")]
        for name, value in found.items()
        if name != "curve"
    ]
    is_drawn = any(not needs.isdisjoint(drawn) for needs, _ in PLOTS)
    return Panel(
        "calibration",
        "Calibration",
        "Fitted together with the image.",
        partial(_draw, drawn) if is_drawn else None,
        [["Parameter", "Value", "Meaning"], *rows],
    )


def left_out(evaluation: Evaluation) -> Panel | None:
    found = evaluation.details.get("left_out", {})
    rows = [["frames, from 0", ", ".join(map(str, found["frames"]))]] if found.get("frames") else []
    rows += [["pixels of the others", f"{found['pixels']:,}"]] if found.get("pixels") else []
    caption = "Data that no image explains, such as cosmic rays, dead pixels and flooded frames."
    return (
        Panel("left-out", "Left out", caption, None, [["What", "Which"], *rows]) if rows else None
    )


def _as_text(value: Any) -> str:
    numbers = np.ravel(value)
    if numbers.dtype.kind not in "fi" or not numbers.size:
        return str(value)
    if numbers.size > 4:
        return f"{numbers.min():.4g} to {numbers.max():.4g}"
    return ", ".join(f"{each:.5g}" for each in numbers)


def _draw(found: Found) -> Figure:
    plots = [plot for needs, plot in PLOTS if not needs.isdisjoint(found)]
    figure = Figure(figsize=(WIDTH / 3 * len(plots), 3.3))
    for axes, plot in zip(figure.subplots(1, len(plots), squeeze=False)[0], plots, strict=True):
        plot(axes, found)
    return figure


def _response(axes: Axes, found: Found) -> None:
    straight = np.outer([1, found.get("stroke", 1)], [0, 2 * np.pi])
    commanded, true = np.array(found.get("curve", straight)) / np.pi
    axes.plot(commanded, commanded, **STATED)
    axes.plot(commanded, true, label="found")
    axes.set(title="Modulator", xlabel="commanded phase / π", ylabel="true phase / π")
    axes.legend()


def _placement(axes: Axes, found: Found) -> None:
    """The departure is magnified by a power of ten, or nothing of it would show."""
    change = found.get("scale", 1) * np.exp(1j * np.radians(found.get("rotation", 0))) - 1
    times = int(10 ** np.clip(np.floor(np.log10(0.3 / (abs(change) + 1e-9))), 0, 2))
    corners = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j, 1 + 1j])
    moved = corners * (1 + times * change)
    axes.plot(corners.real, corners.imag, **STATED)
    axes.plot(moved.real, moved.imag, label=f"found, with {times}× the change")
    axes.set(title="Pattern on the camera", aspect="equal")
    axes.set_axis_off()
    axes.legend(loc="center", fontsize=8)


def _gains(axes: Axes, found: Found) -> None:
    axes.axhline(1, **STATED)
    axes.plot(np.ravel(found["gains"]), "o", markersize=4)
    axes.set(title="Brightness", xlabel="frame", ylabel="gain")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


PLOTS = [({"stroke", "curve"}, _response), ({"rotation"}, _placement), ({"gains"}, _gains)]
