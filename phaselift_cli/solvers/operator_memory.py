"""The peak memory of a built-in bilinear run, from shapes alone."""

from collections.abc import Mapping
from math import prod

from phaselift_cli.core.lbfgs import MEMORY
from phaselift_cli.solvers.memory import PROGRAM_BYTES, MemoryPlan, thresholding_vectors
from phaselift_cli.solvers.settings import Settings

DATA_ARRAYS = (
    22  # the iteration's, the polish's and its bootstrap's, and the transforms' temporaries
)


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
