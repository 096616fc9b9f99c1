"""HIO, RAAR and shrink-wrap: NumPy against the textbook, and C against NumPy."""

import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given, settings
from hypothesis import strategies as st

from phaselift_cli.core.native import usable_builds
from phaselift_cli.engines.projections import (
    ERROR_REDUCTION,
    Floors,
    NativeProjector,
    Projector,
    Stage,
    hio,
    raar,
)


def drawn(shape, seed):
    rng = np.random.default_rng(seed)
    data, valid = rng.exponential(np.prod(shape), shape), rng.random(shape) < 0.8
    iterate = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    return (data * valid, np.where(valid, data, np.inf)), iterate, rng.random(shape) < 0.4


@pytest.mark.parametrize("is_positive", [False, True])
def test_a_step_is_that_of_the_reflections(is_positive):
    (least, most), x, support = drawn((6, 5), 0)
    matrix = np.kron(*(np.fft.fft(np.eye(n)) for n in x.shape))
    field, is_measured = matrix @ x.ravel(), np.isfinite(most).ravel()
    field = np.where(is_measured, np.sqrt(least).ravel() * field / np.abs(field), field)
    p = np.linalg.solve(matrix, field).reshape(x.shape)

    def confined(values):
        return support * (np.maximum(values.real, 0 if is_positive else -np.inf) + 1j * values.imag)

    reflected = 2 * confined(2 * p - x) - (2 * p - x)
    expected = {
        raar(0.8): 0.4 * (reflected + x) + 0.2 * p,
        ERROR_REDUCTION: confined(p),
    } | ({} if is_positive else {hio(0.9): np.where(support, p, x - 0.9 * p)})
    for update, wanted in expected.items():
        stage, found = Stage(update, 1, Floors(0) if is_positive else Floors()), x.copy()
        np.testing.assert_allclose(Projector(least, most).run(found, support, stage), p)
        np.testing.assert_allclose(found, wanted, atol=1e-12)


def test_shrink_wrap_keeps_what_is_bright_after_a_blur():
    bounds, x, support = drawn((24, 30), 1)
    estimate = Projector(*bounds).run(x, support, Stage(hio(0.9), 1, threshold=0.8, sigma=2))
    blurred = scipy.ndimage.gaussian_filter(np.abs(estimate), 2, mode="wrap", truncate=6)
    assert 0 < support.mean() < 1
    np.testing.assert_array_equal(support, blurred > 0.8 * blurred.max())


@pytest.mark.parametrize("kernels", usable_builds(), ids=lambda each: each.lanes)
@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.tuples(st.integers(2, 50), st.integers(2, 50)),
    st.sampled_from([hio(0.9), raar(0.8), ERROR_REDUCTION]),
    st.sampled_from([Floors(), Floors(0), Floors(0, np.inf)]),
)
def test_the_kernel_does_what_numpy_does(kernels, shape, update, floors):
    bounds, x, support = drawn(shape, 2)
    stage, other, marks = Stage(update, 2, floors, 0.7, 1.5), x.astype("F"), support.copy()
    wanted = Projector(*bounds).run(x, support, stage)
    found = NativeProjector(*(each.astype("f") for each in bounds), kernels).run(
        other, marks, stage
    )
    np.testing.assert_allclose([found, other], [wanted, x], atol=2e-3)
    assert np.count_nonzero(marks != support) <= 1
