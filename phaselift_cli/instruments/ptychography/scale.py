"""The scan's scale. A descent only crawls along it, as image and probe must follow.

Under a defocused beam, a frame is much like a shadow of the specimen. It hardly changes if the
scan, the specimen and the defocus all grow alike, and the specimen is refocused by as much.
"""

from typing import TYPE_CHECKING

import numpy as np
import scipy.fft
from scipy.ndimage import affine_transform

from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.geometry import framed

if TYPE_CHECKING:
    from phaselift_cli.instruments.ptychography.problem import ScanProblem

BORDER = 8  # pixels that keep the refocused image's edges apart
# Interpolation costs some of the fit. With this shift, it costs about the same without any growth.
SHIFT = 0.3


def _refocused(waves: np.ndarray, spread: float) -> np.ndarray:
    transfer = probes.fresnel(waves.shape[-2:], spread).astype(waves.dtype)
    return scipy.fft.ifft2(scipy.fft.fft2(waves) * transfer)


def grown(problem: "ScanProblem", image: np.ndarray, growth: float) -> np.ndarray:
    """Stretches the scan by this share. Returns the image that gives nearly the same frames."""
    before, probe, factor = problem.values["positions"], problem.probe, 1 + growth
    after, shape = framed(factor * before + SHIFT, problem.optics.window_shape)
    centre, wider = probes.centre_of(probe), tuple(length + 2 * BORDER for length in shape)
    origin = before[0] + centre - (after[0] + centre + BORDER) / factor
    image = affine_transform(image, np.eye(2) / factor, origin, wider, order=5, mode="nearest")
    problem.place(after)
    if problem.may_fit("probe") and problem.optics.scan.transfer is None:
        spread = growth * probes.spread_of(probes.orthogonal(probe))
        problem.values = {"probe": _refocused(probe, spread)}
        image = image if problem.is_real else _refocused(image, spread)
    return image[BORDER:-BORDER, BORDER:-BORDER].copy()
