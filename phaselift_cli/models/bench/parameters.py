"""What may be unknown about a bench: each parameter's start, a step that shows, and its bounds."""

import numpy as np

from phaselift_cli.models.base import Block
from phaselift_cli.models.bench.detail import detail_blocks
from phaselift_cli.models.bench.geometry import Geometry
from phaselift_cli.models.bench.modulator import CURVE_TERMS
from phaselift_cli.models.detector import background_block, gains_block

COARSE, FINE = 2, 4  # cells across a mask pixel


def _scalar(start: float, step: float, low: float, high: float) -> Block:
    return Block(np.array(float(start)), step, (low, high))


def bench_blocks(frames: int, geometry: Geometry) -> dict[str, Block]:
    """`cells` is the fineness of the grid, as `Path` takes it, and is never free. `zero_order` is
    a complex amplitude, `blur` a variance, and `background` the terms of a quadratic."""
    across = max(geometry.mask_shape)
    speckle, reach = float(geometry.speckle.min()), geometry.bin * max(geometry.shape) / 2
    return {
        "cells": _scalar(COARSE * geometry.has_squares, 1, 0, FINE),
        "smoothness": _scalar(1, 0.1, 0, 1.2),
        "stroke": _scalar(1, 0.01, 0.3, 3),
        "curve": Block(np.zeros(CURVE_TERMS), 0.02, (-2, 2)),
        "crosstalk": _scalar(0, 0.02, 0, 0.8),
        "zero_order": Block(np.zeros(2), 0.01, (-0.6, 0.6)),
        "envelope": _scalar(0, 0.1, -4, 8),
        "scale": _scalar(1, 0.05 / across, 0.7, 1.4),
        "aspect": _scalar(1, 0.05 / across, 0.8, 1.25),
        "rotation": _scalar(0, 3 / across, -15, 15),
        "offset": Block(np.zeros(2), 0.03 * speckle, (-reach, reach)),
        "blur": _scalar(
            0, 0.002 * speckle**2, -geometry.has_squares / 12, max(0.2 * speckle**2, 2)
        ),
        "gains": gains_block(frames),
        "background": background_block(6),
        **detail_blocks(),
    }
