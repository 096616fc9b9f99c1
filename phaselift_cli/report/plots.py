"""The plots of one result."""

import io
from functools import partial
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from phaselift_cli.io.store.picture import Pixel, pixel_of
from phaselift_cli.reconstruction import Solution
from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.report.figures import STYLE, WIDTH, map_row, render, show_map, show_whole_decades
from phaselift_cli.report.maps import Map, amplitude_map, bright_level, error_map, phase_map
from phaselift_cli.report.metrics import FRC_THRESHOLD, Pattern, RingCurve, align_phase
from phaselift_cli.report.panels import panels_of
from phaselift_cli.report.units import unit_for
from phaselift_cli.text import printable, shorten

CURVES_SIZE = (WIDTH, 3.5)
MOST_VALUES = 7
PATTERN_DECADES = 8


def render_plots(evaluation: Evaluation) -> dict[str, bytes]:
    """Every plot that the result has data for, as PNG, by name."""
    comparison, fit = evaluation.comparison, evaluation.fit
    drawers = {"overview": partial(overview, evaluation)}
    if comparison:
        drawers["truth"] = partial(truth, evaluation.bordered(comparison.truth), evaluation.pixel)
    if fit and fit.worst:
        drawers["patterns"] = partial(patterns, fit.worst)
    if len(evaluation.log.get("iteration", ())):
        drawers["convergence"] = partial(convergence, evaluation)
    if evaluation.snapshots:
        drawers["snapshots"] = partial(snapshots, evaluation)
    if comparison or (fit and fit.by_ring):
        drawers["rings"] = partial(rings, evaluation)
    panels = {panel.name: panel.draw for panel in panels_of(evaluation) if panel.draw}
    return {name: render(draw) for name, draw in (drawers | panels).items()}


def overview_maps(evaluation: Evaluation) -> list[Map]:
    comparison = evaluation.comparison
    image = evaluation.bordered(evaluation.shown)
    like = evaluation.bordered(comparison.truth) if comparison else image
    maps = [amplitude_map(image, like), phase_map(image, like)]
    maps += [error_map(image, like)] if comparison else []
    return [each.sized(evaluation.pixel) for each in maps]


def overview(evaluation: Evaluation) -> Figure:
    scores = evaluation.scores
    facts = [shorten(printable(Path(scores.input).name), 32), f"verdict: {scores.label}"]
    if scores.relative_error is not None:
        facts.append(f"error {scores.relative_error:.1e}")
    if scores.relative_error_covered is not None:
        facts.append(f"on covered pixels {scores.relative_error_covered:.1e}")
    if scores.residual is not None:
        facts.append(f"residual {scores.residual:.1e}")
    return map_row(overview_maps(evaluation), "  ·  ".join(facts))


def truth(image: np.ndarray, pixel: Pixel | None) -> Figure:
    maps = amplitude_map(image, title="True amplitude"), phase_map(image, title="True phase")
    return map_row([each.sized(pixel) for each in maps])


def patterns(pattern: Pattern) -> Figure:
    frames = np.stack([pattern.measured, pattern.fitted]).clip(0)
    frames = np.fft.fftshift(frames, (1, 2)) if pattern.has_corner_beam else frames
    rows, columns = np.nonzero(~np.isnan(frames[0]))  # a model may pad its frames
    measured, fitted = frames[:, rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    peak = float(np.nanmax(measured)) or 1.0
    floor = peak * 10.0**-PATTERN_DECADES
    logs = [np.log10(np.maximum(a, floor)) for a in (measured, fitted)]
    lit = logs[0][measured > floor]
    high = np.log10(peak)
    low = min(np.quantile(lit, 0.01) if lit.size else high, high - 1)
    difference = np.sqrt(fitted) - np.sqrt(measured)
    limit = bright_level(np.abs(difference))
    return map_row(
        [
            Map(f"Measured, frame {pattern.frame} (log₁₀)", logs[0], "inferno", low, high),
            Map("Fitted (log₁₀)", logs[1], "inferno", low, high),
            Map("√fitted − √measured", difference, "PuOr_r", -limit, limit),
        ]
    )


def convergence(evaluation: Evaluation) -> Figure:
    log = evaluation.log
    figure = Figure(figsize=CURVES_SIZE)
    left, right = figure.subplots(1, 2, sharex=True)
    iterations = log["iteration"]
    phases = np.asarray(log.get("phase", ["residual"] * len(iterations)))
    for phase in dict.fromkeys(phases):
        residual = np.where(phases == phase, log["residual"], np.nan)
        _log_curve(left, iterations, residual, printable(str(phase)).replace("$", r"\$"))
    values = np.asarray(log["values"]).reshape(len(iterations), -1)
    for index, curve in enumerate(values.T[:MOST_VALUES], start=1):
        _log_curve(right, iterations, curve, str(index))
    for axes, title in ((left, "Solver residual"), (right, "Singular values of the iterate")):
        axes.set(title=title, xlabel="iteration")
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
        if axes.lines:
            show_whole_decades(axes)
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)
    return figure


def snapshots(evaluation: Evaluation) -> Figure:
    final = evaluation.bordered(evaluation.image)
    stages = {f"iteration {n}": image for n, image in evaluation.snapshots.items()}
    stages["result"] = evaluation.image
    panel = min(WIDTH / len(stages), 2.4)
    aspect = min(max(final.shape[0] / final.shape[1], 0.4), 1.6)
    figure = Figure(figsize=(panel * len(stages) + 0.2, 2 * panel * aspect + 0.3))
    grid = figure.subplots(2, len(stages))
    for (top, bottom), (title, image) in zip(grid.T, stages.items(), strict=True):
        # A scan's image changes its shape a little as the positions move.
        grown = np.pad(image, [(0, n) for n in np.subtract(final.shape, image.shape).clip(0)])
        cut = grown[: final.shape[0], : final.shape[1]]
        aligned = evaluation.bordered(align_phase(cut, np.nan_to_num(final)))
        show_map(top, amplitude_map(aligned, final, title))
        show_map(bottom, phase_map(aligned, final, ""))
    grid[0, 0].set_ylabel("amplitude")
    grid[1, 0].set_ylabel("phase")
    return figure


def rings(evaluation: Evaluation) -> Figure:
    comparison = evaluation.comparison
    misfit = evaluation.fit.by_ring if evaluation.fit else None
    count = bool(comparison) + bool(misfit)
    figure = Figure(figsize=(CURVES_SIZE[0] * count / 2, CURVES_SIZE[1]))
    panels = figure.subplots(1, count, squeeze=False)[0]
    if comparison:
        _correlation(panels[0], comparison.frc)
    if misfit:
        _log_curve(panels[-1], misfit.frequencies, misfit.values, "residual")
        panels[-1].set_title("Data residual by ring")
        if panels[-1].lines:
            show_whole_decades(panels[-1])
    for axes in panels:
        axes.set(xlabel="spatial frequency (cycles per pixel)", xlim=(0, 0.5))
        if evaluation.pixel_size and evaluation.pixel_aspect == 1:  # else a ring has no one length
            _add_frequency_units(axes, evaluation.pixel_size)
    return figure


def _add_frequency_units(axes: Axes, pixel: float) -> None:
    name, size = unit_for(50 * pixel)
    scale = size / pixel
    top = axes.secondary_xaxis(
        "top", (lambda f: np.multiply(f, scale), lambda f: np.divide(f, scale))
    )
    top.set_xlabel(f"cycles per {name}")


def _correlation(axes: Axes, frc: RingCurve) -> None:
    axes.plot(frc.frequencies, frc.values)
    axes.axhline(FRC_THRESHOLD, color="#888888", linestyle="--", linewidth=1)
    axes.set(title="Fourier ring correlation with the truth", ylim=(0, 1.04))
    axes.grid()


def _log_curve(axes: Axes, x: np.ndarray, y: np.ndarray, label: str) -> None:
    """Zeros and gaps are left blank. A point with no neighbour gets a marker, to be seen at all."""
    drawn = np.isfinite(y) & (y > 0)
    if not drawn.any():
        return
    padded = np.pad(drawn, 1)
    alone = drawn & ~padded[:-2] & ~padded[2:]
    marker = "." if alone.any() else ""
    axes.semilogy(x, np.where(drawn, y, np.nan), label=label, marker=marker, markevery=list(alone))
    axes.grid(True)


class _Shown(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook knows figures only once pyplot has been loaded."""
        self.savefig(encoded := io.BytesIO(), format="png")
        return encoded.getvalue()


def summary_figure(solution: Solution) -> Figure:
    """For Python programs and notebooks."""
    lit = np.atleast_2d(solution.arrays.get("lit", np.ones(solution.image.shape, bool)))

    def cut(values: np.ndarray) -> np.ndarray:
        return np.where(lit, values, np.nan)

    maps = [amplitude_map(cut(solution.image)), phase_map(cut(solution.image))]
    if "uncertainty" in solution.arrays:
        bars = cut(solution.arrays["uncertainty"])
        maps.append(Map("Error bar", bars, "magma", 0.0, bright_level(bars)))
    title = f"verdict: {solution.verdict}  ·  residual {solution.residual:.1e}"
    with matplotlib.style.context(STYLE):
        pixel = pixel_of(solution.pixel_size, solution.pixel_aspect)
        return map_row([each.sized(pixel) for each in maps], title, _Shown)
