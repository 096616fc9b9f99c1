"""What the best starts say together: how far they agree, and why they may not."""

import math
from functools import cached_property

import numpy as np
import scipy.fft

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.instruments.cdi.alignment import distance
from phaselift_cli.problems.base import Finding
from phaselift_cli.trust.judgement import graded

AS_GOOD, ANOTHER = 1.15, 0.35  # times the best start's misfit; and the distance of another image
AREA = 0.5
WITNESSES = 4  # starts that must agree
RINGS, RETRIEVED = 32, math.exp(-1)  # of the transfer function, and its least at a resolved one
OVERFIT, UNPREDICTED = 4.0, 0.25  # a held-out misfit over the fitted one, and over the amplitudes
SAMPLED, HIDDEN = (2.5, 2.1), (1.0, 1.6)


def rings(shape: tuple[int, ...], count: int | None = None) -> np.ndarray:
    """The number of each frequency's ring, with so many up to the grid's limit."""
    radii = np.hypot(*np.ix_(*map(np.fft.fftfreq, shape)))
    return (2 * (count or min(shape) // 2) * radii).astype(int)


def merits(scores: np.ndarray) -> np.ndarray:
    """Of (fitted misfit, held-out misfit, area) for each start; the lowest is best. A support that
    has run away fits exactly, but not the held-out pixels. A halo that the beamstop hides fits
    all of them, and only its area tells."""
    return (scores[:, 0] + scores[:, 1]) * scores[:, 2] ** AREA


def alike(starts: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The numbers of those that are worth averaging."""
    totals = merits(scores)
    is_near = np.array([distance(each, starts[0]) for each in starts]) < ANOTHER
    return np.flatnonzero(is_near & (totals <= AS_GOOD * totals[0]))


class Agreement:
    def __init__(self, starts: np.ndarray, scores: np.ndarray) -> None:
        """Aligned, and best first."""
        self._starts, self.scores, self.alike = starts, scores, alike(starts, scores)
        self._best = starts[np.union1d(range(WITNESSES), self.alike)]
        self._mean = starts[self.alike].mean(axis=0)

    @cached_property
    def scatter(self) -> np.ndarray:
        """Of each pixel."""
        squares = squared_modulus(self._best - self._mean).sum(axis=0)
        return np.sqrt(squares / (len(self._best) - 1))

    @property
    def spread(self) -> float:
        return float(np.linalg.norm(self.scatter) / (np.linalg.norm(self._mean) or 1))

    def transfer(self, measured: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, float]:
        """The phase retrieval transfer function: the mean start's modulus over the measured one,
        ring by ring (Chapman et al., J. Opt. Soc. Am. A 23, 1179). And the period in pixels at
        which it falls below 1/e, for good or for two rings."""
        count = min(RINGS, min(valid.shape) // 4)
        found = squared_modulus(scipy.fft.fft2(self._best.mean(axis=0), norm="ortho"))
        numbers = rings(valid.shape, count)[valid]
        kept, given = (np.bincount(numbers, a[valid], count)[:count] for a in (found, measured))
        curve = np.sqrt(kept / np.where(given > 0, given, np.nan))
        is_low = np.append(curve < RETRIEVED, [True, True])
        return curve, 2 * count / max(int(np.argmax(is_low[:-1] & is_low[1:])), 0.5)

    def finding(self, limits: tuple[float, float]) -> Finding:
        (fitted, held_out, _), spread = self.scores[0], min(self.spread, 1.0)
        if held_out > OVERFIT * fitted and held_out > UNPREDICTED:
            reason = (
                f"The best start misses held-out pixels {held_out / fitted:.0f} times as far as "
                "the others, so it has found no isolated object."
            )
            return Finding("poor", reason)
        verdict, count = graded(spread, limits), len(self._best)
        word = "agree to" if verdict == "good" else "differ by"
        return Finding(verdict, f"The best {count} starts {word} {spread:.0%}.", spread)


def causes(oversampling: float, hidden: float, is_doubted: bool) -> list[Finding]:
    """`hidden` is the radius of the hole round the beam, in speckles. Short of the second limit,
    each is named only where the starts disagree."""
    found = []
    if oversampling < SAMPLED[not is_doubted]:
        reason = (
            "The oversampling is too low: the autocorrelation fills the field, so a speckle spans "
            f"at most {oversampling:.1f} pixels, and 3 are needed. Bin less, move the detector "
            "back, or check that the object is isolated and bright enough."
        )
        found.append(Finding("uncertain", reason, 0.0))
    if hidden > HIDDEN[not is_doubted]:
        reason = (
            f"The beamstop hides the central speckles, {2 * hidden:.1f} across, so the object's "
            "coarse shape and density are open. Use a smaller one, or give prior.support."
        )
        found.append(Finding("uncertain", reason, 0.0))
    return found
