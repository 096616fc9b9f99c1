"""What may be unknown about a bench: each parameter's start, a step that shows, and its bounds."""

import numpy as np

from phaselift_cli.instruments.coded.bench.detail import detail_parameters
from phaselift_cli.instruments.coded.bench.geometry import Geometry
from phaselift_cli.instruments.coded.bench.modulator import CURVE_TERMS
from phaselift_cli.optics.parameters import Parameter, without_mean

COARSE, FINE = 2, 4  # cells across a mask pixel


def _scalar(start: float, step: float, low: float, high: float) -> Parameter:
    return Parameter(np.array(float(start)), step, (low, high))


def bench_parameters(frames: int, geometry: Geometry) -> dict[str, Parameter]:
    """`cells` is the fineness of the grid, as `Path` takes it, and is never free. `zero_order` is
    a complex amplitude, `blur` a variance, and `background` the terms of a quadratic."""
    across = max(geometry.mask_shape)
    speckle, reach = float(geometry.speckle.min()), geometry.bin * max(geometry.shape) / 2
    return {
        "cells": _scalar(COARSE * geometry.has_squares, 1, 0, FINE),
        "smoothness": _scalar(1, 0.1, 0, 1.2),
        "stroke": _scalar(1, 0.01, 0.3, 3),
        "curve": Parameter(np.zeros(CURVE_TERMS), 0.02, (-2, 2)),
        "crosstalk": _scalar(0, 0.02, 0, 0.8),
        "zero_order": Parameter(np.zeros(2), 0.01, (-0.6, 0.6)),
        "envelope": _scalar(0, 0.1, -4, 8),
        "scale": _scalar(1, 0.05 / across, 0.7, 1.4),
        "aspect": _scalar(1, 0.05 / across, 0.8, 1.25),
        "rotation": _scalar(0, 3 / across, -15, 15),
        "offset": Parameter(np.zeros(2), 0.03 * speckle, (-reach, reach)),
        "blur": _scalar(
            0, 0.002 * speckle**2, -geometry.has_squares / 12, max(0.2 * speckle**2, 2)
        ),
        "gains": Parameter(np.ones(frames), 0.01, (0.02, 50), by_frame=True, gauge=without_mean),
        "background": Parameter(np.zeros(6), 1e-3, in_counts=True),
        **detail_parameters(),
    }
