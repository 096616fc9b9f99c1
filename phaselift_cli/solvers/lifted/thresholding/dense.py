"""Thresholding by a decomposition of the whole tensor: the reference, for tiny problems."""

import math

import numpy as np
import scipy.linalg

from phaselift_cli.core.factors import Factors
from phaselift_cli.errors import InputError
from phaselift_cli.problems.base import Problem
from phaselift_cli.solvers.lifted.lifting import Argument
from phaselift_cli.solvers.lifted.thresholding.base import Thresholding
from phaselift_cli.solvers.settings import Settings

MAX_ENTRIES = 4096**2


class DenseThresholding(Thresholding):
    def __init__(self, settings: Settings, problem: Problem) -> None:
        super().__init__(settings)
        rows, columns = (math.prod(problem.unknowns[side].shape) for side in (0, -1))
        if rows * columns > MAX_ENTRIES:
            raise InputError(
                f"thresholding.method dense would hold a tensor of {rows:,} × {columns:,} entries, "
                f"and its limit is {MAX_ENTRIES:,} (a 64×64 image); use block or lanczos"
            )

    def shrink(self, argument: Argument, level: float, start: Factors) -> Factors:
        spaces = argument.lifting.spaces
        side = int(spaces[0].size < spaces[-1].size)  # the fewer columns, the fewer passes
        source = spaces[0] if side else spaces[-1]
        matrix = argument.apply(np.eye(source.size, dtype=source.dtype), side).T
        if not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError("the tensor is not finite")
        if len(spaces) == 1:
            values, vectors = scipy.linalg.eigh(matrix, overwrite_a=True)
            values, sides = values[::-1], [vectors.T[::-1]]
        else:
            left, values, right = scipy.linalg.svd(matrix, full_matrices=False, overwrite_a=True)
            sides = [right.conj(), left.T] if side else [left.T, right.conj()]
        return self.lowered(values, sides, level)
