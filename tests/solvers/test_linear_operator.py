"""A user's linear operator gets the default plan."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import phaselift_cli as tfpr
from phaselift_cli.problems.operators import gaussian

RNG = np.random.default_rng(0)
IMAGE = gaussian_filter(gaussian(RNG, (24, 24), False), 2) * 5 + 0.5
MASKS = np.exp(2j * np.pi * RNG.random((4, 24, 24)))


class Masked(tfpr.LinearOperator):
    shape = IMAGE.shape

    def forward(self, u):
        return np.fft.fft2(MASKS * u, s=(48, 48))

    def adjoint(self, y):
        return np.sum(MASKS.conj() * np.fft.ifft2(y, norm="forward")[:, :24, :24], axis=0)


class Matrix(tfpr.LinearOperator):
    def __init__(self, matrix):
        self.matrix, self.shape = matrix, matrix.shape[1:]

    def forward(self, u):
        return self.matrix @ u

    def adjoint(self, y):
        return self.matrix.conj().T @ y


def error(image, truth):
    return np.linalg.norm(image * np.sign(np.vdot(image, truth)) - truth) / np.linalg.norm(truth)


def test_noisy_counts_with_dead_pixels_fare_as_in_retrieve_phase():
    counts = (
        np.random.default_rng(1).poisson(abs(Masked().forward(IMAGE * 0.15)) ** 2).astype(float)
    )
    valid = np.random.default_rng(2).random((48, 48)) > 0.1
    counts[:, ~valid] = np.nan
    own, built_in = (
        tfpr.solve(Masked(), counts, valid=valid),
        tfpr.retrieve_phase(counts, MASKS, valid=valid),
    )
    assert error(own.image, 0.15 * IMAGE) < 1.2 * error(built_in.image, 0.15 * IMAGE) < 0.1
    assert (own.details["fidelity"], own.verdict) == ("poisson", built_in.verdict)
    model = abs(Masked().forward(own.image))[:, valid]
    expected = np.linalg.norm(model - counts[:, valid] ** 0.5) / counts[:, valid].sum() ** 0.5
    assert own.amplitude_residual == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("rows", "keys"), [(300, {}), (200, {}), (130, {"prior": {"real": True}})])
def test_a_dense_matrix_is_inverted(rows, keys):
    rng = np.random.default_rng(rows)
    operator, signal = (
        Matrix(1e3 * gaussian(rng, (rows, 40), False)),
        gaussian(rng, (40,), bool(keys)),
    )
    found = tfpr.solve(operator, abs(operator.forward(signal)) ** 2, **keys)
    assert found.image.shape == (40,) and error(found.image, signal) < 1e-4
    assert found.verdict == "good"


def test_a_start_and_a_support_are_used():
    support = np.hypot(*(np.indices(IMAGE.shape) - 12)) < 9
    data = abs(Masked().forward(IMAGE * support)) ** 2
    cold = tfpr.solve(Masked(), data, support=support)
    warm = tfpr.solve(Masked(), data, support=support, start=1e6 * IMAGE)
    assert not cold.image[~support].any() and error(warm.image, IMAGE * support) < 1e-5
    assert warm.iterations < cold.iterations / 3


def test_data_of_another_operator_are_not_good():
    shuffled = abs(Masked().forward(IMAGE))[::-1] ** 2
    assert tfpr.solve(Masked(), shuffled, solver={"iterations": 60}).verdict == "poor"


def test_faults_are_named():
    class Wrong(Masked):
        def adjoint(self, y):
            return 2 * super().adjoint(y)

    data = abs(Masked().forward(IMAGE)) ** 2
    for operator, given, keys, words in (
        (Wrong(), data, {}, "adjoint does not match"),
        (Masked(), data[:2], {}, "the data have shape"),
        (Masked(), data, {"start": np.ones(3)}, "the start is"),
        (Masked(), data, {"calibrate": ["probe"]}, "cannot be fitted"),
    ):
        with pytest.raises(tfpr.InputError, match=words):
            tfpr.solve(operator, given, **keys)
