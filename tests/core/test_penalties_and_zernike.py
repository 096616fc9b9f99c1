"""The bending penalty against finite differences, and Zernike's terms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phaselift_cli.core.native import usable_builds
from phaselift_cli.models import zernike
from phaselift_cli.models.preconditioners import LogPreconditioner
from phaselift_cli.problems.operators import gaussian
from phaselift_cli.solvers.polish.penalties import bending, compiled_variation, total_variation

seeded = given(st.integers(0, 2**31))
quick = settings(max_examples=5, deadline=None, derandomize=True)


@quick
@seeded
def test_the_bending_penalty_has_its_gradient_in_the_logarithm_too(seed):
    rng = np.random.default_rng(seed)
    even = np.cos(2 * np.pi * np.fft.fftfreq(6))[:, None] * np.ones(8)
    logarithm = LogPreconditioner(
        gaussian(rng, (6, 8), False), np.array([[2 + even, even], [even, 3 - even]])
    )
    point, change = 0.1 * gaussian(rng, (48,), False), gaussian(rng, (48,), False)
    image, backward = logarithm.forward(point)
    gradient = backward(bending(image, 1.3, 0.2)[1])
    ahead, behind = (
        bending(logarithm.forward(point + h * change)[0], 1.3, 0.2)[0] for h in (1e-7, -1e-7)
    )
    assert 2 * np.vdot(gradient, change).real == pytest.approx((ahead - behind) / 2e-7, rel=1e-4)


@pytest.mark.parametrize("kernels", usable_builds(), ids=lambda each: each.lanes)
@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 9), st.integers(1, 70), st.booleans())
def test_the_compiled_total_variation_is_numpy_s(kernels, rows, columns, is_real):
    image = gaussian(np.random.default_rng(rows), (rows, columns + 1), is_real)[:, 1:]
    value, gradient = total_variation(image.astype("d" if is_real else "D"), 0.4)
    found = compiled_variation(kernels, image.astype("f" if is_real else "F"), 0.4)
    assert found[0] == pytest.approx(value, rel=1e-5)
    np.testing.assert_allclose(found[1], gradient, atol=1e-5)


def test_a_tilt_of_many_turns_bends_nothing():
    rows, columns = np.indices((20, 30))
    assert bending(np.exp(1j * (0.9 * rows - 1.2 * columns)), 1.0, 0.03)[0] < 1e-20


def test_zernike_terms_are_orthonormal_and_are_found_in_a_wrapped_phase():
    y, x = np.ogrid[-1:1:201j, -1:1:201j]
    inside = x**2 + y**2 <= 1
    terms = np.array([zernike.zernike(index, y, x) for index in range(1, 38)])
    products = terms[:, inside] @ terms[:, inside].T / inside.sum()
    np.testing.assert_allclose(products, np.eye(37), atol=0.02)
    sizes = np.random.default_rng(0).normal(0, 0.7, 37)
    pupil = np.exp(1j * np.tensordot(sizes, terms, 1))[::2, ::2]
    found = zernike.coefficients(pupil, y[::2], x[:, ::2])
    np.testing.assert_allclose(found[1:], sizes[1:], atol=1e-8)
