"""The peak memory of a run, from shapes alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

from phaselift_cli.core.lbfgs import MEMORY
from phaselift_cli.core.native import best_kernels
from phaselift_cli.core.native.fft import suits_kernels
from phaselift_cli.core.resources import usable_cores
from phaselift_cli.solvers.lifted.convex import EXACT
from phaselift_cli.solvers.lifted.fused import can_fuse
from phaselift_cli.solvers.settings import Settings

PROGRAM_BYTES = 150 * 2**20  # Python and its libraries
MOST_LANES = 16
VECTORS_PER_MODE = 2 * MEMORY + 20  # of a descent
DATA_ARRAYS = 22  # of a bilinear run: its iteration, polish, bootstrap and transforms


@dataclass(frozen=True)
class MemoryPlan:
    bytes: int
    spare: int  # what the budget leaves for further modes; negative if a stage does not fit
    later: int = 0  # the part that only the stages after a first fit need

    @property
    def minimum_bytes(self) -> int:
        """Enough for clean, ample data."""
        return self.bytes - self.later

    @property
    def fits(self) -> bool:
        return self.spare + self.later >= 0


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
    masks_shape: tuple[int, ...],
    frames_shape: tuple[int, ...],
    settings: Settings,
    budget: int,
    may_end_early: bool = False,
) -> MemoryPlan:
    """`may_end_early` says that the first fit from a lifted start solves clean data."""
    real = 4 if settings.precision == "single" else 8
    pixels = prod(masks_shape[1:])
    if settings.precision == "single":  # the C transform works on strips, and pads the last
        masks_shape = (*masks_shape[:2], _padded(masks_shape[2]))
        frames_shape = (frames_shape[0], _padded(frames_shape[1]), frames_shape[2])
    frame, detector = prod(frames_shape[1:]), prod(frames_shape)
    masks, image = 2 * real * prod(masks_shape), 2 * real * pixels
    is_compiled = real == 4 and best_kernels() is not None and suits_kernels(frames_shape[1:])
    # What the transform holds for each mode that it takes at once.
    halves = min(usable_cores(), frames_shape[0]) * 2 * real * frames_shape[1] * masks_shape[-1]
    work = halves + 2 * image if is_compiled else 8 * real * frame
    problem = PROGRAM_BYTES + masks + (real + 1) * detector + 2 * image
    loading = 8 * detector + 16 * prod(masks_shape) + real * frame
    rank, modes = settings.solver.max_rank, 1 if settings.modes == "auto" else settings.modes
    rank = rank if settings.polish else max(rank, modes)
    vectors = max(
        thresholding_vectors(settings, pixels) + 3 * rank,
        modes * VECTORS_PER_MODE if settings.polish else 0,
    )
    # The weights, the dual variable and two lifted iterates. The polish keeps a field as well.
    arrays = 4 + (settings.solver.algorithm == "admm") + 2 * settings.polish
    solving = arrays * real * detector + image * vectors + work * max(rank, modes)
    most = problem + max(loading + detector + masks, solving)
    # The fused start has the dual variable and one iterate, and frees them for the fit.
    first = max(2 * real * detector + 7 * image, (2 * MEMORY + 8) * image) + work
    is_brief = may_end_early and is_compiled and detector >= 8 * pixels and _is_default(settings)
    later = most - problem - max(loading, first) if is_brief else 0
    return MemoryPlan(most, budget - most, max(later, 0))


def _is_default(settings: Settings) -> bool:
    """As far as the start, the fit and the verdict go."""
    names = ("fidelity", "polish", "certificate", "uncertainty")
    is_same = all(getattr(settings, name) == getattr(Settings(), name) for name in names)
    return is_same and settings.solver.precondition and can_fuse(settings, EXACT)


def plan_operator_memory(
    shapes: Mapping[str, tuple[int, ...]], pixels: int, settings: Settings, budget: int
) -> MemoryPlan:
    """`shapes` are those of the measurement's arrays, the data first."""
    value = 8 if settings.precision == "single" else 16
    sizes = [prod(shape) for shape in shapes.values()]
    # The second unknown is at most as large as the image. Polish and bootstrap keep histories.
    vectors = 2 * (thresholding_vectors(settings, pixels) + 4 * settings.solver.max_rank)
    vectors += 4 * (2 * MEMORY + 8)
    need = PROGRAM_BYTES + 48 * sum(sizes) + value * (DATA_ARRAYS * sizes[0] + vectors * pixels)
    return MemoryPlan(need, budget - need)
