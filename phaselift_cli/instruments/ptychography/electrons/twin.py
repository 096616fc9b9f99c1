"""Negated positions with the conjugate image fit a thin specimen's frames as well as the true ones.
Atoms tell them apart: they are narrow peaks of the phase, and never pits."""

import numpy as np
from scipy.ndimage import gaussian_filter

from phaselift_cli.models.base import Params
from phaselift_cli.models.beam import DEFOCUS
from phaselift_cli.models.scan import Scan
from phaselift_cli.models.slices import from_slices, slices_of

PLAIN = 0.25  # a skewness that chance does not give
SLOW = 8  # pixels, over which the phase is taken for a background


def skewness(slices: np.ndarray, lit: np.ndarray) -> float:
    """Of the projected phase, without its background and the noise from pixel to pixel."""
    slow = gaussian_filter(slices * lit, (0, SLOW, SLOW))
    phase = gaussian_filter(np.angle(slices * slow.conj()).sum(axis=0), 0.7)[lit]
    phase -= phase.mean()
    return float(np.mean(phase**3) / (np.mean(phase**2) ** 1.5 + 1e-30))


def twin_probe(model: Scan, probe: np.ndarray, thickness: float) -> np.ndarray:
    """The twin's entrance face is the exit face."""
    return np.roll(model.refocused(probe, thickness)[:, ::-1, ::-1].conj(), 1, (1, 2))


def twin(model: Scan, p: Params, thickness: float) -> Params:
    slices = slices_of(p)[::-1, ::-1, ::-1].conj()
    room = np.subtract(slices.shape[1:], model.window_shape)
    return (
        p
        | from_slices(p, slices)
        | {name: room - p[name] for name in ("positions", "corners")}
        | {"probe": np.roll(twin_probe(model, p["probe"], thickness), -1, (1, 2))}
        | {DEFOCUS: -p[DEFOCUS]}
    )
