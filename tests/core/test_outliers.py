"""Outliers are found, and honest noise is left alone."""

import numpy as np
import pytest

from phaselift_cli.core.layout import Layout
from phaselift_cli.engines.outliers import find_outliers

SHAPE = (4, 96, 96)
NOISES = {
    "none": (lambda p, rng: p, 0),
    "photons": (lambda p, rng: rng.poisson(100 * p) / 100, 0.01),
    "few photons": (lambda p, rng: rng.poisson(0.05 * p) / 0.05, 20),
    "read": (lambda p, rng: p + 0.3 * rng.normal(size=SHAPE), 0),
    "misfit": (lambda p, rng: abs(p**0.5 + rng.normal(size=(*SHAPE, 2)) @ [0.1, 0.1j]) ** 2, 0),
}


def found(fitted, data, count=0):
    used, layout = np.ones(data.size, bool), Layout.row_major(SHAPE[1:])
    return find_outliers(fitted.ravel(), data.ravel(), used, layout, count).reshape(SHAPE)


@pytest.mark.parametrize("noise", NOISES)
def test_exactly_the_stray_values_are_marked(noise):
    rng, (measure, count) = np.random.default_rng(0), NOISES[noise]
    fitted, is_outlier = rng.exponential(size=SHAPE), rng.random(SHAPE) < 0.01
    data = measure(fitted, rng)
    assert not found(fitted, data, count).any()
    np.testing.assert_array_equal(
        found(fitted, data + 30 * (1 + count) * is_outlier, count), is_outlier
    )


def test_a_region_that_the_model_misses_is_no_outlier():
    rng = np.random.default_rng(1)
    fitted = rng.exponential(size=SHAPE)
    data = rng.poisson(1000 * fitted) / 1000
    data[:, 30:60, 30:60] = rng.exponential(size=(4, 30, 30))
    assert not found(fitted, data, 1e-3)[:, 33:57, 33:57].any()
