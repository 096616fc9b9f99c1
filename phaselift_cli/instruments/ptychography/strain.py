"""Linear maps of the whole scan. A descent only crawls along them, as image and probe must follow.

Under a defocused beam, a frame is much like a shadow of the specimen. It hardly changes if the
scan, the specimen and the defocus all grow alike, and the specimen is refocused by as much.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.fft
from scipy.ndimage import affine_transform

from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.geometry import framed
from phaselift_cli.instruments.ptychography.survey import parabola
from phaselift_cli.optics.stages import phasor
from phaselift_cli.problems.policy import Record

if TYPE_CHECKING:
    from phaselift_cli.instruments.ptychography.problem import ScanProblem

STEP = 0.03  # of the scale, between short descents
BOLDNESS = 1.5  # what they leave unmended makes the parabola of their losses too steep
BORDER = 8  # pixels that keep the refocused image's edges apart
# Interpolation costs some of the fit. With this shift, it costs about the same without any strain.
SHIFT = 0.3


def _refocused(waves: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    rows, columns = np.meshgrid(*map(np.fft.fftfreq, waves.shape[-2:]), indexing="ij", sparse=True)
    squares = spreads[0, 0] * rows**2 + spreads[1, 1] * columns**2
    squares += (spreads[0, 1] + spreads[1, 0]) * rows * columns
    transfer = phasor((-np.pi * squares).astype(waves.real.dtype))
    return scipy.fft.ifft2(scipy.fft.fft2(waves) * transfer)


def strained(problem: "ScanProblem", image: np.ndarray, strain: np.ndarray) -> np.ndarray:
    """Adds `strain @ position` to each. Returns the image that gives nearly the same frames."""
    before, probe = problem.values["positions"], problem.probe
    after, shape = framed(before + before @ strain.T + SHIFT, problem.optics.window_shape)
    centre, inverse = probes.centre_of(probe), np.linalg.inv(np.eye(2) + strain)
    origin = before[0] + centre - inverse @ (after[0] + centre + BORDER)
    wider = tuple(length + 2 * BORDER for length in shape)
    image = affine_transform(image, inverse, origin, wider, order=5, mode="nearest")
    problem.place(after)
    if problem.may_fit("probe") and problem.optics.scan.transfer is None:
        spreads = probes.spread_of(probes.orthogonal(probe)) * strain
        problem.values = {"probe": _refocused(probe, spreads)}
        image = image if problem.is_real else _refocused(image, spreads)
    return image[BORDER:-BORDER, BORDER:-BORDER].copy()


def to_expected(problem: "ScanProblem") -> np.ndarray:
    """The strain that takes the positions nearest to those of their prior."""
    expected, found = (problem.values[name] for name in ("expected", "positions"))
    expected, found = expected - expected.mean(axis=0), found - found.mean(axis=0)
    return np.linalg.lstsq(found, expected - found, rcond=0.05)[0].T


def growth_from(descents: Sequence[Record]) -> float:
    """Of the scale, from a smaller, the same and a larger one. A larger image fits more noise,
    which helps the fitted pixels and harms the held-out ones. So it goes only as far as the
    fitted ones ask both alone and with those."""
    alone = parabola(*(each.misfit**2 for each in descents))[0]
    both = parabola(*(each.misfit * each.held_out_misfit for each in descents))[0]
    return BOLDNESS * STEP * float(np.median([0, alone, both]))
