"""The figures of the paper's experiments."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from benchmarks.paper_runs import Run
from phaselift_cli.report.figures import WIDTH, add_colour_bar, show_map, show_whole_decades
from phaselift_cli.report.maps import amplitude_map, error_map

PANEL = 3.0  # inches


def pictures(runs: Sequence[Run]) -> Figure:
    """The truth, and each result over its error."""
    figure = Figure(figsize=(PANEL * (len(runs) + 1), 1.7 * PANEL))
    grid = figure.subplots(2, len(runs) + 1)
    truth = runs[0].evaluation.comparison.truth
    show_map(grid[0, 0], amplitude_map(truth, title="Truth"))
    grid[1, 0].set_axis_off()
    for (top, bottom), run in zip(grid.T[1:], runs, strict=True):
        show_map(top, amplitude_map(run.evaluation.shown, truth, run.label))
        error = error_map(run.evaluation.comparison.aligned, run.evaluation.comparison.truth)
        show_map(bottom, error)
        add_colour_bar(bottom, error)
    return figure


def curves(runs: Sequence[Run]) -> Figure:
    figure = Figure(figsize=(WIDTH, 3.2))
    ranks, values, residuals = figure.subplots(1, 3)
    for index, run in enumerate(runs):
        iterations, style = run.log["iteration"], {"color": f"C{index}"}
        ranks.step(iterations, run.log["rank"], where="post", **style)
        residuals.semilogy(iterations, run.log["residual"], label=run.label, **style)
        leading = np.where(run.log["values"] > 0, run.log["values"], np.nan)[:, :3]
        for curve, dashes in zip(leading.T, ("-", "--", ":"), strict=False):
            values.loglog(iterations, curve, linestyle=dashes, **style)
    ranks.set(title="Rank", xscale="log", ylim=0)
    ranks.yaxis.set_major_locator(MaxNLocator(integer=True))
    values.set_title("First, second (- -) and third (···) value")
    residuals.set_title("Relative data residual")
    residuals.legend()
    show_whole_decades(residuals)
    for axes in (ranks, values, residuals):
        axes.set_xlabel("iteration")
        axes.grid()
    return figure
