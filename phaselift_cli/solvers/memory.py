"""The peak memory of a masked Fourier run, from shapes alone."""

from dataclasses import dataclass
from math import prod

from phaselift_cli.core.lbfgs import MEMORY
from phaselift_cli.solvers.settings import Settings

PROGRAM_BYTES = 150 * 2**20  # Python and its libraries
MOST_LANES = 16


@dataclass(frozen=True)
class MemoryPlan:
    bytes: int
    spare: int  # what the budget leaves for further modes

    @property
    def fits(self) -> bool:
        return self.spare >= 0


def thresholding_vectors(settings: Settings, pixels: int) -> int:
    """Image-sized complex arrays that the thresholding holds."""
    method, rank = settings.thresholding, settings.solver.max_rank
    if method.method == "dense":
        return 4 * min(pixels, 4096)
    if method.method == "lanczos":
        return 2 * max(method.k, 2 * rank) + 4 * rank
    if method.method == "subspace":
        return 8 * max(method.l, rank + 3)
    return 30 * rank + 50 if method.delta else 8 * rank


def _padded(length: int) -> int:
    return -(-length // MOST_LANES) * MOST_LANES


def plan_memory(
    masks_shape: tuple[int, ...], frames_shape: tuple[int, ...], settings: Settings, budget: int
) -> MemoryPlan:
    real = 4 if settings.precision == "single" else 8
    pixels = prod(masks_shape[1:])
    if settings.precision == "single":  # the C transform works on strips, and pads the last
        masks_shape = (*masks_shape[:2], _padded(masks_shape[2]))
        frames_shape = (frames_shape[0], _padded(frames_shape[1]), frames_shape[2])
    frame, detector = prod(frames_shape[1:]), prod(frames_shape)
    masks, field = 2 * real * prod(masks_shape), 2 * real * detector
    problem = PROGRAM_BYTES + 2 * masks + (real + 1) * detector + 4 * real * frame
    loading = (8 + 1) * detector + 16 * prod(masks_shape)
    vectors = max(
        thresholding_vectors(settings, pixels) + 3 * settings.solver.max_rank,
        2 * MEMORY + 20 if settings.polish else 0,
    )
    # The weights, the dual variable, two lifted iterates, and one array to work in.
    arrays = 6 if settings.solver.algorithm == "admm" else 5
    solving = arrays * real * detector + 2 * real * pixels * vectors
    least = problem + max(loading, solving + (field if settings.polish else 0))
    return MemoryPlan(least, budget - least)
