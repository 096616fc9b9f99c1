"""Tensor-free thresholding of eigenvalues and singular values."""

from phaselift_cli.problems.base import Problem
from phaselift_cli.problems.masked_fourier import MaskedFourier
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.thresholding.base import Thresholding
from phaselift_cli.solvers.thresholding.block import BlockThresholding
from phaselift_cli.solvers.thresholding.cached import CachedBlockThresholding


def thresholding_for(problem: Problem, settings: Settings, cached: bool) -> Thresholding:
    if cached and settings.thresholding.delta is None and isinstance(problem, MaskedFourier):
        return CachedBlockThresholding(settings, problem.transform)
    return BlockThresholding(settings)
