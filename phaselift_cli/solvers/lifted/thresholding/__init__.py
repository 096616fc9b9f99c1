"""Tensor-free thresholding of eigenvalues and singular values."""

from phaselift_cli.problems.base import Problem
from phaselift_cli.solvers.lifted.thresholding.base import Thresholding
from phaselift_cli.solvers.lifted.thresholding.block import BlockThresholding
from phaselift_cli.solvers.lifted.thresholding.dense import DenseThresholding
from phaselift_cli.solvers.lifted.thresholding.lanczos import LanczosThresholding
from phaselift_cli.solvers.lifted.thresholding.subspace import SubspaceThresholding
from phaselift_cli.solvers.lifted.thresholding.two_sided import TwoSidedBlockThresholding
from phaselift_cli.solvers.settings import Settings


def thresholding_for(problem: Problem, settings: Settings) -> Thresholding:
    match settings.thresholding.method:
        case "dense":
            return DenseThresholding(settings, problem)
        case "lanczos":
            return LanczosThresholding(settings)
        case "subspace":
            return SubspaceThresholding(settings)
    if len(problem.unknowns) == 2:
        return TwoSidedBlockThresholding(settings)
    return BlockThresholding(settings)
