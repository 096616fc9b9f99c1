"""The look that all plots share, their encoding as PNG, and the panels that hold them."""

import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, TextArea, VPacker
from matplotlib.patches import Rectangle
from matplotlib.rcsetup import cycler
from matplotlib.ticker import NullFormatter
from scipy.ndimage import find_objects

from phaselift_cli.report.maps import Map
from phaselift_cli.report.units import bar_length, length_text

DPI = 120
WIDTH = 11.0  # inches
LARGEST_MAP = 768  # pixels; matplotlib takes long and much memory to shrink a large one
# Okabe and Ito's colours, which stay apart for colour-blind readers.
LINE_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555"]
STYLE = {
    "axes.prop_cycle": cycler(color=LINE_COLOURS),
    "axes.formatter.limits": (-3, 5),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "figure.constrained_layout.use": True,
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
}


def render(draw: Callable[[], Figure]) -> bytes:
    """Draw a figure in our style, whatever the user's matplotlibrc says, and return the PNG."""
    encoded = io.BytesIO()
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        # A file name may hold letters that the bundled font lacks.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        draw().savefig(encoded, format="png", dpi=DPI)
    return encoded.getvalue()


def show_map(axes: Axes, picture: Map) -> None:
    # Pixels stay sharp when they are enlarged, and are smoothed when they are shrunk.
    enlarged = max(picture.values.shape) <= 128
    rows, columns = picture.values.shape
    axes.imshow(
        picture.shrunk(LARGEST_MAP),
        interpolation="nearest" if enlarged else "antialiased",
        extent=(-0.5, columns - 0.5, rows - 0.5, -0.5),
        aspect=picture.aspect,
    )
    if picture.pixel:
        add_scale_bar(axes, picture.pixel)
    has_unit = picture.title and picture.unit
    axes.set_title(f"{picture.title} ({picture.unit})" if has_unit else picture.title)
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set(visible=True, color="#bbbbbb")


def add_scale_bar(axes: Axes, pixel: float) -> None:
    """For axes that count pixels of this width."""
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


def add_colour_bar(axes: Axes, picture: Map) -> None:
    scale = ScalarMappable(Normalize(picture.low, picture.high), picture.colours)
    bar = axes.figure.colorbar(scale, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.ax.tick_params(labelsize=9)
    bar.ax.yaxis.set_offset_position("left")
    if picture.ticks:
        middle = (picture.low + picture.high) / 2
        bar.set_ticks([picture.low, middle, picture.high], labels=picture.ticks)


def map_row(pictures: list[Map], title: str = "", kind: type[Figure] = Figure) -> Figure:
    """Maps of one shape side by side, each with its colour bar. A blank border is cut off."""
    if (shown := np.any([np.isfinite(each.values) for each in pictures], axis=0)).any():
        (box,) = find_objects(shown.astype(np.uint8))
        pictures = [replace(each, values=each.values[box]) for each in pictures]
    rows, columns = pictures[0].values.shape
    panel = WIDTH / 3
    height = 0.8 * panel * min(max(rows * pictures[0].aspect / columns, 0.4), 1.6) + (
        0.85 if title else 0.42
    )
    figure = kind(figsize=(panel * len(pictures), height))
    grid = figure.subplots(1, len(pictures), squeeze=False)
    for axes, picture in zip(grid[0], pictures, strict=True):
        show_map(axes, picture)
        add_colour_bar(axes, picture)
    if title:
        add_title(figure, title)
    return figure


def add_title(figure: Figure, text: str) -> None:
    figure.suptitle(text, parse_math=False, fontsize=11, color="#444444")


def show_whole_decades(axes: Axes) -> None:
    """Over less than a decade, a logarithmic axis gets unreadable labels and magnifies ripple."""
    low, high = np.log10(axes.get_ylim())
    if high - low < 2:
        axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.yaxis.set_minor_formatter(NullFormatter())


@dataclass(frozen=True)
class Panel:
    """A section of the report that only some results have. `report/panels.py` lists them."""

    name: str  # the plot's id in the page, and the end of its file's name
    heading: str  # panels with one heading share a section
    caption: str
    draw: Callable[[], Figure] | None = None
    table: Sequence[Sequence[str]] = ()  # plain text; the first row holds the headings
