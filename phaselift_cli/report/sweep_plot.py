"""The plot of a sweep: success rate above error, with a line for each kind of mask."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from phaselift_cli.report.figures import LINE_COLOURS, add_title, render, show_whole_decades
from phaselift_cli.report.sweep import Tested

PANELS_ACROSS = 4
MARKERS = "os^Dv"
WHOLE_IMAGE: dict[str, Any] = {"linestyle": ":", "linewidth": 1.2}
THRESHOLD: dict[str, Any] = {"color": "#888888", "linestyle": "--", "linewidth": 1}


def render_sweep(rows: Sequence[Tested], max_error: float) -> bytes:
    return render(lambda: sweep_figure(rows, max_error))


def sweep_figure(rows: Sequence[Tested], max_error: float) -> Figure:
    """Mask count or noise runs along x, whichever has more values. The other gets the panels."""
    noises = list(dict.fromkeys(row.noise_label for row in rows))
    kinds = list(dict.fromkeys(row.masks for row in rows))
    by_count = len({row.num_masks for row in rows}) >= len(noises)
    panels: dict[str, list[Tested]] = {}
    for row in rows:
        title = row.noise_label if by_count else f"{row.num_masks} mask{'s' * (row.num_masks != 1)}"
        panels.setdefault(title, []).append(row)

    def position(row: Tested) -> int:
        return row.num_masks if by_count else noises.index(row.noise_label)

    figure, places = _layout(len(panels))
    for (top, bottom), (title, members) in zip(places, panels.items(), strict=False):
        for index, kind in enumerate(kinds):
            line = sorted((row for row in members if row.masks == kind), key=position)
            _draw_line(top, bottom, line, position, index, len(kinds))
        top.set(title=title, ylim=(-0.05, 1.05))
        top.yaxis.set_major_formatter(PercentFormatter(1))
        bottom.axhline(max_error, **THRESHOLD)
        bottom.set(yscale="log")
        show_whole_decades(bottom)
        if by_count:
            bottom.set_xlabel("number of masks")
            bottom.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        else:
            bottom.set_xticks(range(len(noises)), noises, rotation=30, ha="right")
    _add_legend(figure, kinds, max_error)
    add_title(figure, f"Trials at each point: {rows[0].trials}")
    return figure


def _layout(count: int) -> tuple[Figure, list[tuple[Axes, Axes]]]:
    bands = math.ceil(count / PANELS_ACROSS)
    across = math.ceil(count / bands)
    figure = Figure(figsize=(max(3.3 * across, 4.5) + 2.4, 5.6 * bands))
    grid = figure.subplots(2 * bands, across, sharex=True, squeeze=False)
    places = list(zip(grid[0::2].ravel(), grid[1::2].ravel(), strict=True))
    for top, bottom in places[::across]:
        top.set_ylabel("success rate")
        bottom.set_ylabel("median relative error")
    for index, (top, bottom) in enumerate(places):
        bottom.tick_params(labelbottom=True)
        for axes in (top, bottom):
            axes.grid()
            axes.set_visible(index < count)
    return figure, places


def _draw_line(
    top: Axes,
    bottom: Axes,
    line: Sequence[Tested],
    position: Callable[[Tested], int],
    index: int,
    count: int,
) -> None:
    # Kinds stand a little apart: they often share a rate of 0 or 100 %.
    x = [position(row) + 0.05 * (index - (count - 1) / 2) for row in line]
    covered, whole = (
        np.array([getattr(row, key) for row in line], dtype=float)
        for key in ("median_error_covered", "median_error")
    )
    top.plot(x, [row.success_rate for row in line], **_style(index))
    bottom.plot(x, covered, **_style(index))
    bottom.plot(x, whole, **_style(index) | WHOLE_IMAGE, fillstyle="none")


def _style(index: int) -> dict[str, Any]:
    return {"color": LINE_COLOURS[index], "marker": MARKERS[index], "markersize": 5}


def _add_legend(figure: Figure, kinds: Sequence[str], max_error: float) -> None:
    entries = {kind: _style(index) for index, kind in enumerate(kinds)}
    entries["error, covered pixels"] = {"color": "#444444"}
    entries["error, whole image"] = {"color": "#444444", **WHOLE_IMAGE}
    entries[f"success: up to {max_error:g}"] = THRESHOLD
    handles = [Line2D([], [], label=label, **style) for label, style in entries.items()]
    figure.legend(handles=handles, loc="outside right center")
