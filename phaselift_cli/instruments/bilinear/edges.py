"""Tells by short trial fits where a kernel's origin lies, and what the frames' edges hide."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaselift_cli.instruments.bilinear.base import Arrays
from phaselift_cli.instruments.bilinear.cut_frames import BEYOND, Cut
from phaselift_cli.instruments.bilinear.deconvolution import KERNEL_ENTRIES, Deconvolution
from phaselift_cli.solvers.bilinear.plan import FIRST_HANDOVER
from phaselift_cli.solvers.bilinear.rank_one import RankOneFit
from phaselift_cli.solvers.lifted.convex import EXACT, ConvexSolver
from phaselift_cli.solvers.lifted.lifting import L2, leading_signals, spaces_for
from phaselift_cli.solvers.settings import Settings

STEPS = 40
SOLVED = 3e-3  # a wrong edge leaves more than this, and an unfinished fit less
BETTER = 1.15  # in the misfit for each spare measurement


class _Trial(NamedTuple):
    cut: Cut | None
    misfit: float
    signals: Sequence[np.ndarray]  # in the data's scale


def find_cut(arrays: Arrays) -> Cut | None:
    """None is the circular convolution from [0, 0], which only a clearly better fit overrules."""
    shapes = {name: values.shape for name, values in arrays.items()}
    frame, image = np.array(shapes["blurred"][1:]), np.array(Deconvolution.image_shape(shapes))
    kernel = next(shapes[name][-2:] for name in KERNEL_ENTRIES if name in shapes)
    lost = np.maximum(image + kernel - 1 - frame, 0)
    # Where the middle falls between two pixels, programs differ.
    offsets = dict.fromkeys(tuple(map(int, (lost + half) // 2)) for half in (1, 0))
    is_smaller = (frame < image).any()
    if not is_smaller and (not lost.any() or len(arrays["blurred"]) < 2):
        return None
    circular = None if is_smaller else _tried(arrays, None)
    if circular and circular.misfit < SOLVED:
        return None
    if (np.minimum(frame, image) < 2 * np.array(kernel)).any():  # too little lies off the rim
        starts = [_tried(arrays, Cut(offset, "constant")) for offset in offsets]
    else:
        offsets |= {} if is_smaller else {(0, 0): None}
        starts = [_tried(arrays, Cut(offset, "unknown")) for offset in offsets]
    best = min(starts, key=lambda trial: trial.misfit)
    if best.cut is None or (circular and circular.misfit < BETTER * best.misfit):
        return None
    if (frame > image - kernel + 1).any():
        cuts = (best.cut._replace(beyond=each) for each in BEYOND if each != "unknown")
        whole = min((_tried(arrays, cut, best.signals) for cut in cuts), key=lambda t: t.misfit)
        best = whole if whole.misfit < max(BETTER * best.misfit, SOLVED) else best
    return best.cut


def _tried(arrays: Arrays, cut: Cut | None, signals: Sequence[np.ndarray] = ()) -> _Trial:
    problem = Deconvolution(arrays, "single", cut)
    if not signals:
        solver = ConvexSolver(problem, Settings(polish=False), EXACT)
        for _ in range(FIRST_HANDOVER):
            solver.advance()
        signals = leading_signals(problem, solver.tensor().diagonalised())
    else:
        signals = [signals[0] / problem.tensor_scale, signals[1]]
    fit = RankOneFit(problem, spaces_for(problem, L2), problem.data, 0.0)
    for weighted in (True, False):
        fit.begin(signals, weighted)
        for _ in range(STEPS):
            fit.step()
        signals = fit.signals()
    spare = max(1 - 1 / problem.redundancy, 1e-6)
    return _Trial(
        cut,
        fit.residual / spare**0.5,
        [signals[0] * problem.tensor_scale, signals[1]],
    )
