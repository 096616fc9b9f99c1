from types import SimpleNamespace

import numpy as np
import pytest
from dense_model import explicit, normal, thresholded
from hypothesis import given, settings
from hypothesis import strategies as st

from phaselift_cli.core.factors import Factors
from phaselift_cli.core.spaces import DiagonalSpace
from phaselift_cli.errors import InputError
from phaselift_cli.problems.base import Unknown
from phaselift_cli.solvers.lifted.lifting import Argument, Lifting
from phaselift_cli.solvers.lifted.thresholding import thresholding_for
from phaselift_cli.solvers.settings import Settings

METHODS = ["lanczos", "subspace", "block", "dense"]
BULK = list(np.linspace(0.8, 0, 24))
SPECTRA = {
    "distinct": [5, 3, 1.5, *BULK],
    "repeated": [3, 3, 3, 2, 2, *BULK],
    "more than l": [9, 8, 7, 6, 5, 4, 3, *BULK],
    "zero": [0] * 20,
    "nothing above": BULK,
    "breakdown": [4, 2, *[0] * 20],
    "multiple of the identity": [2] * 7,
    "just above": [100, 1.01, *BULK],
    "large negative": [3, 2, *BULK, -50, -200, -200, -500, -700, -900, -1000],
    "all negative": [-1 - each for each in BULK],
    "one pixel": [3],
}


def tensor_with(values, sides, rng, real=False):
    count = len(values)
    left = np.linalg.qr(normal(rng, (count, count), real))[0]
    if sides == 1:
        return (left * values) @ left.conj().T
    right = np.linalg.qr(normal(rng, (count + 5, count), real))[0]
    matrix = (left * values) @ right.conj().T
    return matrix if rng.random() < 0.5 else matrix.T


def shrunk(matrix, sides, start=None, max_rank=8, **options):
    """The method's answer at level 1, with the method."""
    problem = SimpleNamespace(
        unknowns=[Unknown((length,), matrix.dtype.type) for length in matrix.shape[:sides]],
        adjoint=lambda dual, x, side: (matrix.conj().T if side else matrix) @ x,
    )
    lifting = Lifting(problem, [DiagonalSpace(u.shape, u.dtype) for u in problem.unknowns])
    chosen = Settings(thresholding=options, solver={"max_rank": max_rank})
    method = thresholding_for(problem, chosen)
    argument = Argument(lifting, lifting.zero(), np.zeros(0), -1.0)
    return method.shrink(argument, 1.0, start or lifting.zero()), method


def assert_agrees(factors, matrix, tolerance, max_rank=8):
    expected = thresholded(matrix, 1.0, len(factors.sides) == 1, max_rank)
    assert np.linalg.norm(explicit(factors) - expected) <= tolerance
    for side in factors.sides:
        assert side.dtype == matrix.dtype
        np.testing.assert_allclose(side @ side.conj().T, np.eye(factors.rank), atol=tolerance)


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", SPECTRA)
def test_every_method_agrees_with_a_dense_decomposition(case, method, sides):
    values = np.array(SPECTRA[case], float)
    if sides == 2 and case == "large negative":
        values = values[:-2]  # as singular values, they must fit the rank limit
    matrix = tensor_with(values, sides, np.random.default_rng(1))
    factors, _ = shrunk(matrix, sides, method=method, delta=1e-10)
    top = max(1, values.max() if sides == 1 else np.abs(values).max())
    assert_agrees(factors, matrix, 1e-8 * top)


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("max_rank", [2, 8])
def test_a_start_that_is_invariant_hides_no_larger_value(method, sides, max_rank):
    matrix = np.diag([2, 1.5, 4, 4, *BULK])
    start = Factors(np.ones(2), (np.eye(len(matrix))[:2],) * sides)
    factors, _ = shrunk(matrix, sides, start, max_rank, method=method, delta=1e-10)
    assert_agrees(factors, matrix, 1e-8, max_rank)


@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(
    values=st.lists(st.sampled_from([-30, -2, 0, 0.3, 0.9, 1.2, 2, 7]), min_size=1, max_size=14),
    method=st.sampled_from(METHODS),
    sides=st.sampled_from([1, 2]),
    dtype=st.sampled_from([np.float32, np.complex64, np.float64, np.complex128]),
    seed=st.integers(0, 99),
)
def test_any_spectrum_in_any_type(values, method, sides, dtype, seed):
    real, is_single = np.dtype(dtype).kind == "f", np.finfo(dtype).bits == 32
    matrix = tensor_with(np.array(values, float), sides, np.random.default_rng(seed), real)
    options = {"delta": 1e-5 if is_single else 1e-10} if method == "block" else {}
    factors, _ = shrunk(matrix.astype(dtype), sides, max_rank=14, method=method, **options)
    assert_agrees(factors, matrix.astype(dtype), 2e-3 if is_single else 1e-7, 14)


@pytest.mark.parametrize("sides", [1, 2])
def test_lanczos_restarts_less_with_more_vectors_a_looser_delta_or_a_warm_start(sides):
    values = np.array([1.5, *np.linspace(0.9, 0, 80)])
    matrix = tensor_with(values, sides, np.random.default_rng(0))
    start, usual = shrunk(matrix, sides, method="lanczos")

    def restarts(*start, **options):
        return shrunk(matrix, sides, *start, method="lanczos", **options)[1].restarts

    assert restarts(k=100, l=50) == 0 < restarts(k=20, l=10) < usual.restarts
    assert restarts(delta=1e-3) < usual.restarts
    assert restarts(start) < restarts(start, warm_start=False) == usual.restarts


def test_dense_refuses_a_large_tensor_from_its_shape():
    problem = SimpleNamespace(unknowns=[Unknown((256, 256), np.complex64)])
    with pytest.raises(InputError, match="65,536 × 65,536"):
        thresholding_for(problem, Settings(thresholding={"method": "dense"}))
