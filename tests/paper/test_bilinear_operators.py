import numpy as np
import pytest
from dense_model import normal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import convolve2d

from phaselift_cli import check_adjoints
from phaselift_cli.instruments.bilinear.deautoconvolution import Deautoconvolution
from phaselift_cli.instruments.bilinear.deconvolution import Deconvolution
from phaselift_cli.instruments.bilinear.mri import ParallelMri
from phaselift_cli.instruments.bilinear.simulation import (
    simulate_deautoconvolution,
    simulate_deconvolution,
    simulate_mri,
)

EXTRAS = ["image_support", "image_basis", "kernel_basis"]
shapes = st.tuples(st.integers(1, 5), st.integers(1, 5))
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def support(rng, shape):
    inside = rng.random(shape) < 0.7
    inside[0, 0] = True
    return inside


def check_operator(problem):
    """The adjoints, and the stated bound against the norm of the lifted operator's matrix."""
    operator = problem.operator
    assert check_adjoints(operator, tolerance=1e-11) <= 1e-11
    left, right = (np.eye(np.prod(shape)).reshape(-1, *shape) for shape in operator.shapes)
    matrix = np.array([operator.forward(u, v).ravel() for u in left for v in right])
    assert np.linalg.norm(matrix, 2) <= operator.norm_bound * (1 + 1e-9)


@quick
@given(shapes, shapes, st.booleans(), st.booleans(), st.sets(st.sampled_from(EXTRAS)))
def test_the_blur_operator(shape, kernel, real, wraps, extras):
    rng = np.random.default_rng(0)
    frame = np.maximum(shape, kernel) if wraps else np.add(shape, kernel) - 1
    optional = {
        "image_support": support(rng, shape),
        "image_basis": normal(rng, (3, *shape), real),
        "kernel_basis": normal(rng, (2, *kernel), real),
    }
    arrays = {
        "blurred": normal(rng, (2, *frame), real),
        "masks": normal(rng, (2, *shape), real),
        "kernel_support": support(rng, kernel),
    }
    check_operator(Deconvolution(arrays | {name: optional[name] for name in extras}, "double"))


@quick
@given(shapes, st.booleans(), st.booleans())
def test_the_autoconvolution_operator(shape, real, wraps):
    rng = np.random.default_rng(0)
    frame = shape if wraps else 2 * np.array(shape) - 1
    arrays = {
        "autoconvolutions": normal(rng, (2, *frame), real),
        "masks": normal(rng, (2, *shape), real),
        "image_support": support(rng, shape),
    }
    check_operator(Deautoconvolution(arrays, "double"))


@quick
@given(shapes, st.integers(1, 2))
def test_the_coil_operator(shape, coils):
    rng = np.random.default_rng(0)
    arrays = {"kspace": normal(rng, (coils, *shape)), "sampling": support(rng, shape)}
    check_operator(ParallelMri(arrays, "double"))


@pytest.mark.parametrize("real", [True, False])
def test_the_models_are_plain_convolutions(real):
    rng = np.random.default_rng(0)
    image, masks, kernel = (normal(rng, shape, real) for shape in ((5, 6), (2, 5, 6), (3, 2)))
    blurred = simulate_deconvolution(image, masks, kernel, 0.0, rng)
    squared = simulate_deautoconvolution(image, masks, 0.0, rng)
    for index, seen in enumerate(masks * image):
        np.testing.assert_allclose(blurred["blurred"][index], convolve2d(seen, kernel))
        np.testing.assert_allclose(squared["autoconvolutions"][index], convolve2d(seen, seen))
    for model, answer in (
        (Deconvolution(blurred, "double"), [image, kernel]),
        (Deautoconvolution(squared, "double"), [image, image]),
    ):
        data = model.shaped(model.data) * model.data_scale
        assert np.linalg.norm(model.predict(answer) - data) < 1e-12 * np.linalg.norm(data)


def test_alignment_removes_each_ambiguity_and_no_more():
    rng = np.random.default_rng(0)
    image, kernel = normal(rng, (8, 8)), normal(rng, (3, 3))
    coils = simulate_mri(image, 4, 2, 0.0, rng)["truth_partner"]
    field = np.exp((0.3 + 1j) * np.linspace(0, 1, 8))

    def error(kind, answer, truth):
        return np.linalg.norm(kind.aligned(answer, truth) - image) / np.linalg.norm(image)

    assert error(Deconvolution, [3j * image, kernel / 3j], [image, kernel]) < 1e-12
    assert error(Deconvolution, [field * image, kernel], [image, kernel]) > 0.1
    assert error(Deautoconvolution, [-image] * 2, [image]) == 0
    assert error(Deautoconvolution, [1j * image] * 2, [image]) > 1
    assert error(ParallelMri, [field * image, coils / field], [image, coils]) < 1e-12
    assert error(ParallelMri, [field * image, coils], [image, coils]) > 0.1
