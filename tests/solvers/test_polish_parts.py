import numpy as np
import pytest
from solver_cases import picture

from phaselift_cli.core.fill import sobolev_fill
from phaselift_cli.core.lbfgs import Lbfgs, aimed, compiled
from phaselift_cli.core.native import usable_builds
from phaselift_cli.solvers.noise import variance_model
from phaselift_cli.solvers.polish.denoise import denoised
from phaselift_cli.solvers.polish.penalties import sobolev, total_variation
from tests.paper.dense_model import gram_matrix, normal

MU = (0.3, 1.0, 2.0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_fill_and_the_penalty_use_the_sobolev_matrix(rng):
    image, holes, h = normal(rng, (5, 7)), rng.random((5, 7)) < 0.4, gram_matrix((5, 7), "", MU)
    assert sobolev(image, MU)[1].ravel() == pytest.approx(h @ image.ravel())
    filled = sobolev_fill(image, holes, MU, 1e-12)
    assert np.array_equal(filled[~holes], image[~holes])
    assert (h @ filled.ravel())[holes.ravel()] == pytest.approx(0, abs=1e-9)


def test_total_variation_and_its_gradient(rng):
    assert total_variation(np.array([[0.0, 3], [4, 3]]), 1e-6)[0] == pytest.approx(12e-6, 1e-5)
    image, move = normal(rng, (5, 7)), 1e-6 * normal(rng, (5, 7))
    ahead, behind = (total_variation(image + sign * move, 0.3)[0] for sign in (1, -1))
    derivative = 2 * np.vdot(total_variation(image, 0.3)[1], move).real
    assert derivative == pytest.approx((ahead - behind) / 2, rel=1e-6)


def test_lbfgs_solves_least_squares_from_a_poor_first_step(rng):
    matrix, target, lbfgs = normal(rng, (30, 10)), normal(rng, 30), Lbfgs()

    def objective(point):
        misfit = matrix @ point - target
        return np.vdot(misfit, misfit).real, matrix.conj().T @ misfit

    lbfgs.begin(np.zeros(10, complex), 100.0)
    for _ in range(40):
        lbfgs.step(objective)
    assert lbfgs.point == pytest.approx(np.linalg.lstsq(matrix, target)[0], abs=1e-6)


@pytest.mark.parametrize("noise", [0, 1])
def test_lbfgs_looks_ahead_only_on_its_way_to_an_exact_fit(rng, noise):
    matrix, truth, lbfgs = normal(rng, (200, 10)) / 200**0.5, normal(rng, 10), Lbfgs()
    target = matrix @ truth + noise * normal(rng, 200)
    lbfgs.begin(np.zeros(10, complex), 0.5)
    for _ in range(6):
        lbfgs.step(lambda x: (np.vdot(r := matrix @ x - target, r).real, matrix.conj().T @ r))
    here, ahead = (np.linalg.norm(each - truth) for each in (lbfgs.point, lbfgs.ahead()))
    assert ahead == here if noise else ahead < here / 2


@pytest.mark.parametrize("kernels", usable_builds(), ids=lambda each: each.lanes)
@pytest.mark.parametrize("count", [1, 2, 6])
def test_the_compiled_direction_is_that_of_dense_bfgs(rng, kernels, count):
    gradient, *moves = rng.normal(size=(1 + count, 1111)).astype(np.float32)
    changes = [move * rng.uniform(0.5, 2, len(move)).astype(np.float32) for move in moves]
    history = [(s, y, float(s @ y)) for s, y in zip(moves, changes, strict=True)]
    inverse = 0.7 * np.eye(len(gradient))
    for move, change, curvature in history:
        inverse -= np.outer(move, change @ inverse) / curvature
        inverse += np.outer(move - inverse @ change, move) / curvature
    one, three = (compiled(kernels, gradient, history, 0.7, n) for n in (1, 3))
    np.testing.assert_array_equal(one, three)
    for direction in (one, aimed(gradient, history, 0.7)):
        np.testing.assert_allclose(direction, -inverse @ gradient, atol=1e-5)


def test_read_noise_and_gain_are_told_apart(rng):
    means = rng.exponential(20, 30000)
    measured = 2 * rng.poisson(means / 2) + rng.normal(0, 3, means.shape)
    assert variance_model(means, measured) == pytest.approx((9, 2), rel=0.1)


def test_the_variance_is_the_likeliest_on_a_dense_grid():
    fitted = 10 ** np.random.default_rng(0).uniform(-4, 3, 2000)
    # A fit has followed the bright pixels, and its dark ones are too bright.
    measured = np.random.default_rng(1).poisson(fitted) * (fitted > 0.1)
    measured = np.where(fitted > 1, fitted + 0.3 * (measured - fitted), measured)

    def cost(read, gain):
        variances = np.multiply.outer(gain, fitted) + read
        return np.mean(np.log(variances) + (fitted - measured) ** 2 / variances, axis=-1)

    least = min(cost(read, np.logspace(-3, 1, 80)).min() for read in np.logspace(-7, 1, 40))
    assert cost(*variance_model(fitted, measured)) < least + 1e-3


@pytest.mark.parametrize("shape", [(64, 64), (37, 50), (3, 5)])
def test_the_denoiser_removes_noise_and_nothing_else(rng, shape):
    image, trusted = picture((64, 64))[: shape[0], : shape[1]], np.ones(shape, bool)
    noise = 0.05 * normal(rng, shape)
    assert denoised(image, np.full(shape, 1e-14), trusted) == pytest.approx(image, abs=1e-5)
    left = denoised(image + noise, np.full(shape, 2 * 0.05**2), trusted) - image
    assert np.linalg.norm(left) < 0.6 * np.linalg.norm(noise)
