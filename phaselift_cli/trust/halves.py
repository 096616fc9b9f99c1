"""A scan's resolution by Fourier ring correlation, from two independent halves of its frames."""

import numpy as np

from phaselift_cli.models.base import IMAGE
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.polish.rpie import EPOCHS, Rpie
from phaselift_cli.solvers.steps import Step
from phaselift_cli.trust.assessment import Evidence
from phaselift_cli.trust.uncertainty import finest_period, lit_box, ring_powers

STEPS = 60


def _image_without(problem: IntensityProblem, frames: np.ndarray, run: Evidence) -> np.ndarray:
    """From a blank image. The halves share only the calibration."""
    left_out = problem.left_out._replace(frames=np.union1d(problem.left_out.frames, frames))
    half = problem.at(problem.corrected(left_out))
    half = half.with_image(np.full_like(half.params[IMAGE], np.abs(half.image[half.lit]).mean()))
    step = Step("half", Descent, loss=run.summary.loss, strength=run.summary.strength)
    for kind, count in ((Rpie, EPOCHS), (Descent, STEPS)):
        method = kind(half, run.settings, step)
        method.advance_by(count)
        half = half.at(half.params | method.estimate())
    return half.framed(half.image)


def ring_correlation(first: np.ndarray, second: np.ndarray, lit: np.ndarray) -> dict:
    """With the 1-bit threshold, which leaves half a bit to each half's own data (van Heel and
    Schatz, J. Struct. Biol. 151, 250, 2005)."""
    box = lit_box(lit)
    first, second, lit = first[box], second[box], lit[box]
    # The mean would leak into the first rings, and a phase of its own is no disagreement.
    first, second = (each / each[lit].mean() - 1 for each in (first, second))
    (a, counts), (b, _), (both, _) = (ring_powers(x, lit) for x in (first, second, first + second))
    curve, chance = (both - a - b) / 2 / np.sqrt(a * b + 1e-60), np.maximum(counts, 1) ** -0.5
    threshold = (0.5 + 2.4142 * chance) / (1.5 + 1.4142 * chance)
    period = finest_period(np.sign(curve - threshold) * (counts > 0), max(lit.shape))
    return {"resolution": period, "ring_correlation": curve.round(3).tolist()}


def from_halves(problem: IntensityProblem, run: Evidence) -> dict:
    """Of two frames that were taken one after the other, a random one joins each half."""
    count, rng = problem.frames.count, np.random.default_rng(run.settings.solver.seed)
    sides = (np.arange(count) + np.repeat(rng.integers(2, size=count), 2)[:count]) % 2
    first, second = (_image_without(problem, np.flatnonzero(sides == n), run) for n in (0, 1))
    assert problem.lit is not None
    return ring_correlation(first, second, problem.lit)
