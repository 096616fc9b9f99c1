"""Tensor-free thresholding of eigenvalues and singular values."""

from phaselift_cli.problems.base import Problem
from phaselift_cli.problems.masked_fourier import MaskedFourier
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.thresholding.base import Thresholding
from phaselift_cli.solvers.thresholding.block import BlockThresholding
from phaselift_cli.solvers.thresholding.cached import CachedBlockThresholding
from phaselift_cli.solvers.thresholding.dense import DenseThresholding
from phaselift_cli.solvers.thresholding.lanczos import LanczosThresholding
from phaselift_cli.solvers.thresholding.subspace import SubspaceThresholding
from phaselift_cli.solvers.thresholding.two_sided import TwoSidedBlockThresholding


def thresholding_for(problem: Problem, settings: Settings, cached: bool) -> Thresholding:
    match settings.thresholding.method:
        case "dense":
            return DenseThresholding(settings, problem)
        case "lanczos":
            return LanczosThresholding(settings)
        case "subspace":
            return SubspaceThresholding(settings)
    if len(problem.unknowns) == 2:
        return TwoSidedBlockThresholding(settings)
    if cached and settings.thresholding.delta is None and isinstance(problem, MaskedFourier):
        return CachedBlockThresholding(settings, problem.transform)
    return BlockThresholding(settings)
