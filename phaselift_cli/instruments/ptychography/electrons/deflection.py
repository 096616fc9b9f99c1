"""How the scan lies to the detector, from the frames' centres of mass. They follow the gradient of
the specimen's phase, so in the right geometry they have a divergence and no curl."""

import numpy as np
from scipy.spatial import KDTree

from phaselift_cli.instruments.ptychography.geometry import Geometry, as_complex
from phaselift_cli.instruments.ptychography.probes import frequencies

NEIGHBOURS = 8


def without_curl(frames: np.ndarray, positions: np.ndarray) -> Geometry | None:
    """It leaves a half turn open. The frames have zero frequency at [0, 0]."""
    if len(frames) <= 2 * NEIGHBOURS:
        return None
    rows, columns = frequencies(frames.shape[1:])
    centres = np.tensordot(frames, rows + 1j * columns, 2) / (frames.sum(axis=(1, 2)) + 1e-30)
    nearest, found = KDTree(positions).query(positions, NEIGHBOURS + 1)[1][:, 1:], []
    for mirrored in (False, True):
        places = as_complex(Geometry(1, mirrored).applied(positions))
        steps = places[nearest] - places[:, None]
        changes = (centres[nearest] - centres[:, None]) * steps.conj() / (np.abs(steps) ** 2 + 1e-9)
        found.append(np.sum(changes.sum(axis=1) ** 2))  # of divergence + i curl
    mirrored = bool(abs(found[1]) > abs(found[0]))
    return Geometry.of(np.angle(found[mirrored], deg=True) / 2, 1, mirrored)
