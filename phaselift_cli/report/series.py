"""A series at a glance: some of its images on one colour scale, and its trend over time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from phaselift_cli.io.store.picture import Pixel
from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.report.figures import WIDTH, add_colour_bar, render, show_map
from phaselift_cli.report.maps import amplitude_map, spanning_map
from phaselift_cli.report.scores import Place, Scores

SIDE = 96  # pixels that are kept of each image
SHOWN = 6
MARKS = {"uncertain": "#e69f00", "poor": "#d55e00"}


@dataclass(frozen=True)
class Glimpse:
    place: Place
    scores: Scores
    amplitude: np.ndarray  # NaN where it is not lit
    phase: np.ndarray
    pixel: Pixel | None

    @classmethod
    def of(cls, evaluation: Evaluation) -> "Glimpse | None":
        picture, place = evaluation.picture, evaluation.place
        if picture is None or place is None:
            return None
        step = -(-max(picture.image.shape) // SIDE)
        amplitude, phase = (
            np.where(evaluation.seen, picture.channel(name), np.nan)[::step, ::step].astype("f4")
            for name in ("amplitude", "unwrapped")
        )
        pixel = picture.pixel and (step * picture.pixel[0], step * picture.pixel[1])
        return cls(place, evaluation.scores, amplitude, phase, pixel)


def series_plots(glimpses: Sequence[Glimpse]) -> dict[str, bytes]:
    """There are none unless they are several of one series, in the order of time."""
    if len(glimpses) < 2 or len({(g.place.first, g.phase.shape) for g in glimpses}) > 1:
        return {}
    return {"film": render(lambda: _film(glimpses)), "trend": render(lambda: _trend(glimpses))}


def _film(glimpses: Sequence[Glimpse]) -> Figure:
    sound = [each for each in glimpses if each.scores.verdict != "poor"] or glimpses
    picked = np.linspace(0, len(sound) - 1, min(len(sound), SHOWN)).round().astype(int)
    shown = [sound[at] for at in picked]
    rows, columns = shown[0].phase.shape
    side = WIDTH / (SHOWN + 0.6)
    height = 2 * side * min(max(rows / columns, 0.4), 1.6) + 0.3
    figure = Figure(figsize=(side * (len(shown) + 0.6), height))
    grid = figure.subplots(2, len(shown), squeeze=False)
    amplitudes, phases = np.array([(each.amplitude, each.phase) for each in shown]).swapaxes(0, 1)
    for line, whole in zip(
        grid, (amplitude_map(amplitudes), spanning_map("", phases, "")), strict=True
    ):
        for axes, values, each in zip(line, whole.values, shown, strict=True):
            title = whole.title and f"time {each.place.time}"
            one = replace(whole, title=title, values=values).sized(each.pixel)
            show_map(axes, one if axes is grid[1, 0] else replace(one, pixel=None))
        add_colour_bar(line[-1], whole)
    grid[0, 0].set_ylabel("amplitude")
    grid[1, 0].set_ylabel("unwrapped phase (rad)")
    return figure


def _trend(glimpses: Sequence[Glimpse]) -> Figure:
    figure = Figure(figsize=(WIDTH, 2.8))
    scores, times = [each.scores for each in glimpses], np.array([g.place.time for g in glimpses])
    curves = {
        "Mean unwrapped phase (rad)": [np.nanmean(each.phase) for each in glimpses],
        "Amplitude residual": [each.amplitude_residual or each.residual for each in scores],
        "Passes": [each.passes for each in scores],
    }
    labels = np.array([each.label for each in scores])
    for axes, (title, curve) in zip(figure.subplots(1, 3), curves.items(), strict=True):
        values = np.array(curve, float)
        axes.plot(times, np.where(labels == "poor", np.nan, values), marker=".")
        axes.set(title=title, xlabel="time (inputs from 0)")
        axes.set_ylim(bottom=None if "phase" in title else 0)
        axes.set_ylim(top=axes.get_ylim()[1] + 0.1 * np.ptp(axes.get_ylim()))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.grid()
        for label, colour in MARKS.items():
            for time in times[labels == label]:
                axes.axvspan(time - 0.5, time + 0.5, color=colour, alpha=0.25, linewidth=0)
    return figure
