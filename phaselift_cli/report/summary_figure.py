"""One figure of a solution, for Python programs and notebooks."""

import io

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from phaselift_cli.reconstruction import Solution
from phaselift_cli.report.figures import STYLE, map_row
from phaselift_cli.report.maps import Map, amplitude_map, bright_level, phase_map


class _Shown(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook knows figures only once pyplot has been loaded."""
        self.savefig(encoded := io.BytesIO(), format="png")
        return encoded.getvalue()


def summary_figure(solution: Solution) -> Figure:
    lit = np.atleast_2d(solution.arrays.get("lit", np.ones(solution.image.shape, bool)))

    def cut(values: np.ndarray) -> np.ndarray:
        return np.where(lit, values, np.nan)[np.ix_(lit.any(axis=1), lit.any(axis=0))]

    maps = [amplitude_map(cut(solution.image)), phase_map(cut(solution.image))]
    if "uncertainty" in solution.arrays:
        bars = cut(solution.arrays["uncertainty"])
        maps.append(Map("Error bar", bars, "magma", 0.0, bright_level(bars)))
    title = f"verdict: {solution.verdict}  ·  residual {solution.residual:.1e}"
    with matplotlib.style.context(STYLE):
        return map_row([each.sized(solution.pixel_size) for each in maps], title, _Shown)
