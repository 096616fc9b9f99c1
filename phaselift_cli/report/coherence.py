"""The report's panels on partially coherent light."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from phaselift_cli.core.coherence import AT_LENGTH
from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.report.figures import WIDTH, Panel, show_map
from phaselift_cli.report.maps import amplitude_map, phase_map
from phaselift_cli.report.units import length_text, unit_for

HEADING = "Coherence"
MOST_SHOWN = 6
DIRECTIONS = ("down", "across")


def modes(evaluation: Evaluation) -> Panel | None:
    if (stack := evaluation.modes) is None:
        return None
    shown = f"The {MOST_SHOWN} strongest of the" if len(stack) > MOST_SHOWN else "The"
    caption = (
        f"{shown} {len(stack)} modes: amplitude above, each on its own scale, and phase below. "
        "Their intensities add. Modes of equal weight are fixed only up to a mixture."
    )
    weights = evaluation.details["modes"]["weights"]
    draw = partial(_draw_modes, stack[:MOST_SHOWN], weights, evaluation.pixel_size)
    return Panel("modes", HEADING, caption, draw)


def _draw_modes(stack: np.ndarray, weights: list[float], pixel: float | None) -> Figure:
    side = WIDTH / max(len(stack), 4)
    height = side * min(max(stack.shape[1] / stack.shape[2], 0.4), 1.6)
    figure = Figure(figsize=(side * len(stack), 2 * height + 0.3))
    for index, (above, below) in enumerate(figure.subplots(2, len(stack), squeeze=False).T):
        title = f"Mode {index + 1}: {weights[index]:.1%}"
        show_map(above, amplitude_map(stack[index], title=title).sized(None if index else pixel))
        show_map(below, phase_map(stack[index], like=np.array([-1 + 0j]), title=""))
    return figure


def coherence(evaluation: Evaluation) -> Panel | None:
    if evaluation.modes is None or "coherence" not in evaluation.arrays:
        return None
    figures, pixel = evaluation.details["modes"], evaluation.pixel_size
    table = [
        ("Figure", "Value"),
        ("Modes", str(len(figures["weights"]))),
        ("Light in the strongest mode", f"{figures['weights'][0]:.1%}"),
        ("Degree of coherence, Σ weight²", f"{figures['degree_of_coherence']:.3f}"),
    ]
    for direction, length in zip(DIRECTIONS, figures["coherence_length"], strict=True):
        text = length and (length_text(length * pixel) if pixel else f"{length:.3g} pixels")
        table.append((f"Coherence length, {direction}", text or "longer than the image"))
    caption = (
        "Each mode's share of the light, and the degree of coherence of two points against their "
        f"distance. The coherence length is where it falls to {AT_LENGTH:.2f}."
    )
    draw = partial(_draw_curves, figures["weights"], evaluation.arrays["coherence"], pixel)
    return Panel("coherence", HEADING, caption, draw, table)


def _draw_curves(weights: list[float], curve: np.ndarray, pixel: float | None) -> Figure:
    figure = Figure(figsize=(WIDTH, 3.2))
    bars, lines = figure.subplots(1, 2)
    bars.bar(range(1, len(weights) + 1), weights)
    bars.set(title="Weights", xlabel="mode")
    bars.xaxis.set_major_locator(MaxNLocator(integer=True))
    unit, size = unit_for(curve[-1, 0] * pixel) if pixel else ("pixels", 1.0)
    for column, direction in enumerate(DIRECTIONS, 1):
        lines.plot(curve[:, 0] * (pixel or 1) / size, curve[:, column], label=direction)
    lines.axhline(AT_LENGTH, color="#999999", linestyle=":")
    lines.set(title="Degree of coherence", xlabel=f"distance ({unit})", ylim=(0, 1.03))
    lines.legend()
    return figure
