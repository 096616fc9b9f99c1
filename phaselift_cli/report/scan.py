"""Panels of a scan: its probe or pupil, and where its windows or LEDs were."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from phaselift_cli.instruments.lengths import ANGSTROM
from phaselift_cli.io.store.picture import Pixel
from phaselift_cli.models.beam import DEFOCUS, TILTS
from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.report.figures import WIDTH, Panel, add_colour_bar, show_map
from phaselift_cli.report.maps import Map, amplitude_map, bright_level, phase_map

MOST_MODES = 6
MOST_ARROWS = 1000
DARK = 0.1  # of a mode's amplitude, below which its phase is noise


def probe(evaluation: Evaluation) -> Panel | None:
    if (modes := evaluation.arrays.get("probe")) is None or not modes.any():
        return None
    if "angles" in evaluation.arrays:
        caption = "With zero frequency in the middle. Its phase holds the defocus and aberrations."
        return Panel("probe", "Pupil", caption, partial(_draw_modes, modes, ["Pupil"], None))
    light = np.sum(np.abs(modes) ** 2, axis=(1, 2), dtype=float)
    titles = [f"Mode {n}: {share:.1%}" for n, share in enumerate(light / light.sum(), start=1)]
    caption = "Amplitude and phase of each incoherent mode, with its share of the light."
    caption += f" The weakest {len(modes) - MOST_MODES} are left out." * (len(modes) > MOST_MODES)
    draw = partial(_draw_modes, modes, titles[:MOST_MODES], evaluation.pixel)
    return Panel("probe", "Probe", caption, draw)


def _draw_modes(modes: np.ndarray, titles: list[str], pixel: Pixel | None) -> Figure:
    """One mode lies in a row, and several in columns."""
    count = len(titles)
    side = min(WIDTH / count, WIDTH / 3.6)
    rows, columns = (1, 2) if count == 1 else (2, count)
    figure = Figure(figsize=(side * columns + 0.7, 0.92 * side * rows + 0.3))
    grid = figure.subplots(rows, columns, squeeze=False).reshape(2, count)
    for (first, second), mode, title in zip(grid.T, modes, titles, strict=False):
        amplitude = np.abs(mode)
        turned = mode * np.exp(-1j * np.angle(np.sum(mode * amplitude)))
        phase = phase_map(np.where(amplitude > DARK * bright_level(amplitude), turned, np.nan))
        show_map(first, amplitude_map(mode, title=title).sized(pixel))
        show_map(second, phase)
        add_colour_bar(second, phase)
    return figure


def positions(evaluation: Evaluation) -> Panel | None:
    arrays = evaluation.arrays
    if not {"positions", "probe", "lit"} <= arrays.keys():
        return None
    centres = arrays["positions"] + np.array(arrays["probe"].shape[1:]) / 2
    corrections = arrays.get("position_corrections", np.zeros_like(centres))
    caption = (
        f"The middle of each window, over the lit region: {arrays['lit'].mean():.0%} of the image. "
        "Pixels outside it are pale green in all maps, and count in no colour scale and no score. "
        "The corrections are those beyond the rotation and scale of the whole scan."
    )

    def draw() -> Figure:
        figure, (left, right) = _pair()
        lit = np.where(arrays["lit"], 1, np.nan)
        show_map(left, Map("Lit region", lit, "gray", 0, 1.05).sized(evaluation.pixel))
        left.plot(*centres.T[::-1], ".", markersize=min(3, 60 / len(centres) ** 0.5), color="black")
        _draw_corrections(right, centres, corrections, "pixels")
        return figure

    return Panel("positions", "Positions", caption, draw)


def beam(evaluation: Evaluation) -> Panel | None:
    if (tilts := evaluation.fitted.get(TILTS)) is None or not tilts.any():
        return None
    defocus = evaluation.fitted.get(DEFOCUS, np.zeros(len(tilts)))
    pixel, wavelength = evaluation.pixel_size, evaluation.wavelength
    name, size = ("Å", ANGSTROM) if "microscope" in evaluation.details else ("µm", 1e-6)
    unit, name = (pixel**2 / wavelength / size, name) if pixel and wavelength else (1, "pixel² / λ")

    def draw() -> Figure:
        figure = Figure(figsize=(WIDTH, 3))
        left, right = figure.subplots(1, 2)
        left.plot(tilts, ".", markersize=3, label=["along rows", "along columns"])
        left.set(title="Tilt", xlabel="frame", ylabel="cycles over the window")
        left.legend()
        right.plot(defocus * unit, ".", markersize=3)
        right.set(title="Change of defocus", xlabel="frame", ylabel=name)
        return figure

    caption = "How the beam varied along the scan. A cycle is a pixel of a far-field detector."
    return Panel("beam", "Beam", caption, draw)


def angles(evaluation: Evaluation) -> Panel | None:
    if (sines := evaluation.arrays.get("angles")) is None:
        return None

    def draw() -> Figure:
        figure, (left, right) = _pair()
        gains = evaluation.fitted.get("gains", np.ones(len(sines)))
        points = left.scatter(
            sines[:, 1], sines[:, 0], c=gains, s=min(40, 6000 / len(sines)), vmin=0
        )
        figure.colorbar(points, ax=left, shrink=0.8)
        _label(left, "Brightness of each LED", "direction sine")
        _draw_corrections(right, sines, evaluation.arrays["angle_corrections"], "direction sine")
        return figure

    caption = "The corrections are those beyond the motion of all LEDs together."
    return Panel("angles", "Angles", caption, draw)


def _pair() -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH, 4.6))
    return figure, list(figure.subplots(1, 2))


def _label(axes: Axes, title: str, unit: str) -> None:
    axes.set(title=title, xlabel=f"column ({unit})", ylabel=f"row ({unit})", aspect="equal")
    axes.invert_yaxis()


def _draw_corrections(axes: Axes, places: np.ndarray, corrections: np.ndarray, unit: str) -> None:
    """An arrow of typical length is drawn about half a step long."""
    span, typical = np.ptp(places, axis=0).max(), np.sqrt(2 * np.mean(corrections**2))
    every = -(-len(places) // MOST_ARROWS)
    places, corrections = places[::every, ::-1], corrections[::every, ::-1]
    axes.plot(*places.T, ".", markersize=2, color="#999999")
    if typical <= 1e-7 * span:
        return _label(axes, "No corrections", unit)
    times = float(f"{max(0.4 * span / len(places) ** 0.5 / typical, 1):.1g}")
    arrows = times * corrections
    style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.003, "color": "C1"}
    axes.quiver(*(places - arrows).T, *arrows.T, **style)  # type: ignore[arg-type]
    return _label(axes, f"Corrections: {typical:.2g} rms, drawn {times:g}× as long", unit)
