"""What the data say for and against further modes.

Incoherent light fills the dark places of a pattern. So do a background and a detector that is not
linear, but only another mode fills them with a speckle of its own.
"""

import numpy as np

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.models.detector import Loss, Role, compare
from phaselift_cli.problems.intensity import DETERMINED, IntensityProblem
from phaselift_cli.solvers.memory import VECTORS_PER_MODE
from phaselift_cli.solvers.noise import variance_model

MAX_MODES = 16
DARK_EDGE = 0.25  # of the mean intensity
SIGNIFICANT = 4.0  # standard errors
DECISIVE = 0.4
GAP = 0.5  # a refused mode that is fainter, beside the last one kept, marks the end of the modes
KNOTS = 12
PIXELS_PER_KNOT = 30


def mode_limits(problem: IntensityProblem) -> dict[str, float]:
    """How many modes there may be, by the reason of a Claim."""
    if (asked := problem.choices.modes) != "auto":
        return {"count": min(asked, problem.covered_count)}
    image_bytes = 2 * problem.covered.size * problem.data.itemsize
    return {
        "data": problem.redundancy / DETERMINED,
        "memory": 1 + problem.choices.spare_bytes / (VECTORS_PER_MODE * image_bytes),
        "count": MAX_MODES,
    }


def faintest_share(modes: np.ndarray) -> float:
    light = squared_modulus(modes).sum(axis=(1, 2), dtype=float)
    return float(light.min() / light.sum())


def is_beam(image: np.ndarray) -> bool:
    """Whether the light fades toward every edge."""
    light = squared_modulus(image)
    edges = light[0], light[-1], light[:, 0], light[:, -1]
    return bool(max(edge.mean() for edge in edges) < DARK_EDGE * light.mean())


def has_floor(problem: IntensityProblem) -> bool:
    """Whether the data have light where the image sends none."""
    packed = np.zeros_like(problem.data)
    problem.lift([problem.image], 1.0, packed)
    fitted, measured = (
        problem.frames.sample(each).astype(float) for each in (packed, problem.data)
    )
    if len(fitted) < PIXELS_PER_KNOT:
        return False
    read, gain = variance_model(fitted, measured)
    weights = (read + gain * (np.maximum(fitted, 0) + 0.02)) ** -0.5
    design = np.stack([weights, weights * fitted], axis=1)
    line = np.linalg.lstsq(design, weights * measured)[0]
    scatter = np.mean((design @ line - weights * measured) ** 2)
    return bool(line[0] > SIGNIFICANT * np.sqrt(scatter * np.linalg.pinv(design.T @ design)[0, 0]))


def response_loss(problem: IntensityProblem, loss: Loss) -> float:
    """The mean held-out loss of one image, seen through the response that suits it best."""
    held_out = problem.split.roles == Role.HELD_OUT
    fitted, measured = problem.predict()[held_out], problem.data[held_out]
    count = min(len(fitted) // PIXELS_PER_KNOT, KNOTS)
    if count >= 2:
        groups = np.array_split(np.argsort(fitted), count)
        given, seen = ([float(each[at].mean()) for at in groups] for each in (fitted, measured))
        gain = (seen[-1] - seen[0]) / max(given[-1] - given[0], 1e-20)
        beyond = fitted - np.clip(fitted, given[0], given[-1])
        fitted = np.maximum(np.interp(fitted, given, seen) + gain * beyond, 0)
    roles = np.full(len(fitted), Role.FITTED)
    return float(compare(fitted, measured, roles, loss)[1][0]) / max(len(fitted), 1)


def is_decisive(loss: float, single: float, followed: float) -> bool:
    """For modes that leave more than noise. They could follow this share of any data, and on an
    oversampled detector held-out pixels would gain from that too."""
    return loss < DECISIVE * single * max(1 - followed, 0) ** 2
