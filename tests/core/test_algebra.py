"""Factors, inner products and data terms against dense and brute-force computations."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from phaselift_cli.core.factors import Factors, gram, orthonormal_rest
from phaselift_cli.core.fidelities import Ball, DualStep, Fidelity, Poisson, Tikhonov
from phaselift_cli.core.pointwise import Pointwise, inner
from phaselift_cli.core.spaces import (
    DiagonalSpace,
    ReweightedSpace,
    SpectralSpace,
    sobolev_spectrum,
)
from tests.paper.dense_model import explicit, gram_matrix, normal

quick = settings(max_examples=20, deadline=None, derandomize=True)
generators = st.integers(0, 2**32).map(np.random.default_rng)


def random_factors(rng, rank, sides):
    return Factors(rng.random(rank) + 0.1, tuple(normal(rng, (rank, 7 + k)) for k in range(sides)))


@quick
@given(rng=generators, ranks=st.tuples(*[st.integers(0, 4)] * 2), sides=st.integers(1, 2))
def test_factors_act_as_their_matrix(rng, ranks, sides):
    raw, other = (random_factors(rng, rank, sides) for rank in ranks)
    clean = raw.diagonalised()
    assert explicit(clean) == pytest.approx(explicit(raw))
    assert gram(clean.left, clean.left) == pytest.approx(np.eye(clean.rank))
    assert clean.distance(other) == pytest.approx(np.linalg.norm(explicit(raw) - explicit(other)))
    block = normal(rng, (2, raw.right.shape[1]))
    assert raw.apply(block) == pytest.approx(block @ explicit(raw).T)


def test_a_small_distance_keeps_its_digits_in_single_precision():
    rng = np.random.default_rng(0)
    vector = normal(rng, (1, 300))
    near, far = (
        Factors(np.ones(1), ((each / np.linalg.norm(each)).astype(np.complex64),))
        for each in (vector, vector + 1e-5 * normal(rng, (1, 300)))
    )
    assert near.distance(far) == pytest.approx(np.linalg.norm(explicit(near) - explicit(far)), 0.05)


def test_long_sums_keep_their_digits():
    values = np.full(1 << 23, 0.1, np.float32)
    assert inner(values, values) == pytest.approx(0.01 * 2**23, rel=1e-4)
    assert gram(values[None], values[None]) == pytest.approx(0.01 * 2**23, rel=1e-4)


def test_dependent_vectors_add_nothing_to_a_basis():
    rng = np.random.default_rng(0)
    basis, new = np.linalg.qr(normal(rng, (9, 2)))[0].T, normal(rng, (1, 9))
    rest = orthonormal_rest(np.concatenate([3 * basis[:1], new, 0 * new, 2j * new]), basis)
    whole = np.concatenate([basis, rest])
    assert gram(whole, whole) == pytest.approx(np.eye(3))


@quick
@given(
    rng=generators,
    shape=st.tuples(st.integers(1, 5), st.integers(2, 5)),
    kind=st.sampled_from(["l2", "sobolev"]),
    reweighted=st.booleans(),
)
def test_coordinates_make_the_inner_product_euclidean(rng, shape, kind, reweighted):
    mu = tuple(rng.random(3) + 0.1)
    h = gram_matrix(shape, kind, mu)
    space = DiagonalSpace(shape, complex)
    if kind == "sobolev":
        space = SpectralSpace(complex, sobolev_spectrum(shape, mu))
    if reweighted:
        directions, strengths = np.linalg.qr(normal(rng, (len(h), 2)))[0].T, np.array([0.7, 0.2])
        pulled = h @ np.stack([space.signal(each).ravel() for each in directions], axis=1)
        h = h - (pulled * strengths) @ pulled.conj().T
        space = ReweightedSpace(space, directions, strengths)
    matrix = np.stack([space.signal(e).ravel() for e in np.eye(len(h), dtype=complex)], axis=1)
    signal = normal(rng, shape)
    assert matrix.conj().T @ h @ matrix == pytest.approx(np.eye(len(h)))
    assert space.backward(signal) == pytest.approx(matrix.conj().T @ signal.ravel())
    assert matrix @ space.coordinates(signal) == pytest.approx(signal.ravel())
    assert np.linalg.norm(matrix, 2) ** 2 <= space.squared_norm * (1 + 1e-9)


@pytest.mark.parametrize(
    "fidelity", [Fidelity(), Tikhonov(0.7), Ball(0.4), Ball(50.0), Poisson(0.6)], ids=repr
)
def test_a_dual_step_is_the_minimum_that_defines_it(fidelity):
    rng = np.random.default_rng(1)
    dual, now, before = rng.normal(size=(3, 5))
    weights, data = rng.random((2, 5)) + 0.2
    lengths = 0.8 * weights
    moved = dual + lengths * (now + 0.5 * (now - before))
    best = scipy.optimize.minimize(
        lambda y: fidelity.conjugate(y, data) + np.sum((y - moved) ** 2 / lengths) / 2,
        np.zeros(5),
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-14, "maxfev": 20000, "initial_simplex": np.eye(6, 5)},
    )
    fidelity.ascend(DualStep(dual, weights, now, before, data, 0.8, 0.5), Pointwise())
    assert dual == pytest.approx(best.x, abs=1e-5)


@pytest.mark.parametrize("fidelity", [Tikhonov(0.7), Poisson(0.6)], ids=repr)
def test_the_conjugate_belongs_to_the_data_term(fidelity):
    data, dual = np.array([0.5, 2.0]), np.array([0.4, -0.8])
    best = scipy.optimize.minimize(
        lambda p: fidelity.value(p, data, np.ones(2)) - dual @ p, data, bounds=[(1e-9, None)] * 2
    )
    assert fidelity.conjugate(dual, data) == pytest.approx(-best.fun, abs=1e-7)


@pytest.mark.parametrize("fidelity", [Fidelity(), Tikhonov(0.7), Ball(0.1), Poisson(0.6)], ids=repr)
def test_a_measurement_without_weight_stays_out(fidelity):
    dual, ones = np.zeros(3), np.ones(3)
    step = DualStep(dual, np.array([1.0, 0, 1]), 3 * ones, ones, ones, 1.0, 1.0)
    fidelity.ascend(step, Pointwise())
    assert list(dual != 0) == [True, False, True]
