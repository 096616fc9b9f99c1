"""The pruned transform and the camera's pixels, against sums written out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phaselift_cli.models.bench.resampling import Resampler, pixel_kernel
from phaselift_cli.models.bench.zoom import Zoom, fast_length


@pytest.fixture(params=["1", "0"], ids=["compiled", "numpy"])
def native(request, monkeypatch):
    monkeypatch.setenv("TFPR_NATIVE", request.param)


spans = st.builds(lambda at, n: range(at, at + n), st.integers(-40, 40), st.integers(1, 50))
axes = st.tuples(st.integers(2, 60).map(fast_length) | st.integers(1, 30), spans, spans)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(axes, axes, st.sampled_from("01"))
def test_zoom_is_the_fourier_sum(down, across, is_native):
    left, right = (np.exp(-2j * np.pi * np.outer(k, x) / n) for n, x, k in (down, across))
    rng = np.random.default_rng(0)
    field = rng.normal(size=(left.shape[1], right.shape[1], 2)) @ [1, 1j]
    spectrum = left @ field @ right.T
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TFPR_NATIVE", is_native)
        zoom = Zoom(*zip(down, across, strict=True))
        pairs = [
            (zoom.forward(field), spectrum),
            (zoom.adjoint(spectrum), left.conj().T @ spectrum @ right.conj()),
        ]
    for found, expected in pairs:
        assert np.linalg.norm(found - expected) < 1e-5 * np.linalg.norm(expected)


MAPPING = np.array([[1.1, 0.03, -7.3], [-0.03, 1.2, 4.6]])
SHAPE, WAVE = (19, 37), np.array([0.11, -0.2])


def camera_and_fringes(mapping=MAPPING, blur=0.1):
    camera = Resampler(SHAPE, mapping, [pixel_kernel(0.36, 1.1, 1.0, blur)] * 2)
    rows, columns = (np.array(each) * k for each, k in zip(camera.window, WAVE, strict=True))
    return camera, np.cos(2 * np.pi * np.add.outer(rows, columns)).astype(np.float32)


def test_pixels_average_and_blur_a_fringe(native):
    camera, grid = camera_and_fringes()
    places = np.tensordot(WAVE @ MAPPING, [*np.indices(SHAPE), np.ones(SHAPE)], 1)
    contrast = np.prod(np.sinc(1.1 * WAVE) * np.exp(-2 * np.pi**2 * 0.1 * WAVE**2))
    expected = contrast * np.cos(2 * np.pi * places)
    np.testing.assert_allclose(camera.forward(grid), expected, atol=0.01)


def test_resampling_has_its_adjoint_and_derivatives(native):
    weights = np.random.default_rng(1).normal(size=SHAPE).astype(np.float32)

    def score(**changes):
        camera, grid = camera_and_fringes(**changes)
        return np.sum(weights * camera.forward(grid), dtype=float)

    camera, grid = camera_and_fringes()
    assert np.sum(camera.adjoint(weights) * grid) == pytest.approx(score(), rel=1e-4)
    by_mapping, by_blur = camera.derivatives(grid, weights)
    assert by_blur == pytest.approx((score(blur=0.11) - score(blur=0.09)) / 0.02, rel=0.01)
    for derivative, step in zip(by_mapping.ravel(), 1e-3 * np.eye(6).reshape(6, 2, 3), strict=True):
        change = score(mapping=MAPPING + step) - score(mapping=MAPPING - step)
        assert derivative == pytest.approx(change / 2e-3, rel=0.1, abs=1)
