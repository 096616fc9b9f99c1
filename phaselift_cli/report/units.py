"""Lengths in plots: scale bars, and the unit that suits an axis."""

import math

from matplotlib.axes import Axes
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, TextArea, VPacker
from matplotlib.patches import Rectangle

UNITS = (("m", 1.0), ("mm", 1e-3), ("µm", 1e-6), ("nm", 1e-9))


def unit_for(metres: float) -> tuple[str, float]:
    """The largest unit in which a length is at least 1, and that unit's size in metres."""
    return next((each for each in UNITS if abs(metres) >= 0.9999 * each[1]), UNITS[-1])


def length_text(metres: float) -> str:
    name, size = unit_for(metres)
    return f"{metres / size:.4g} {name}"


def bar_length(width: float) -> float:
    """The longest of 1, 2 and 5 times a power of ten that spans at most a third of the width."""
    decade = 10.0 ** math.floor(math.log10(width / 3))
    return max(step for step in (1, 2, 5) if step * decade <= 1.0001 * width / 3) * decade


def add_scale_bar(axes: Axes, pixel: float) -> None:
    """For axes that count pixels of this size."""
    left, right = axes.get_xlim()
    length = bar_length(abs(right - left) * pixel)
    bar = AuxTransformBox(axes.transData)
    bar.add_artist(Rectangle((0, 0), length / pixel, 0, edgecolor="black", linewidth=2.5))
    label = TextArea(length_text(length), textprops={"size": 9})
    content = VPacker(children=[label, bar], align="center", sep=3)
    box = AnchoredOffsetbox("lower right", child=content, pad=0.35, borderpad=0.4)
    box.patch.set(alpha=0.8, linewidth=0)
    box.set_in_layout(False)
    axes.add_artist(box)
