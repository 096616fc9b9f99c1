import cvxpy
import numpy as np
import pytest
from dense_model import (
    Moduli,
    TensorOperator,
    gram_matrix,
    normal,
    paper_step,
    reweighted_grams,
    root,
)

from phaselift_cli import InputError, retrieve_phase, solve
from phaselift_cli.instruments.coded.simulation import simulate
from phaselift_cli.problems.operator_problem import OperatorProblem
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.bilinear.plan import BilinearPlan
from phaselift_cli.solvers.settings import Settings

ALGORITHMS = ["primal-dual", "admm", "forward-backward", "fista"]
METHODS = ["block", "lanczos", "subspace", "dense"]
SHAPES = (2, 3), (2, 2)
CONVEX = {"polish": False, "reweighting": False, "precision": "double"}
TIKHONOV = {"kind": "tikhonov", "alpha": 8.0}


def tensor_of(factors):
    left, right = factors["vectors"], factors.get("right_vectors", factors["vectors"])
    rows = [each.reshape(len(each), np.prod(each.shape[1:])) for each in (left, right)]
    return (rows[0].T * factors["values"]) @ rows[1].conj()


def bilinear_case(real):
    rng = np.random.default_rng(3)
    operator = TensorOperator(normal(rng, (80, 6, 4), real), SHAPES)
    data = operator.forward(*(normal(rng, shape, real) for shape in SHAPES))
    return operator, data + normal(rng, 80, real)


def minimiser(tensor, fitted, data, penalty, constraints=()):
    objective = cvxpy.sum_squares(fitted - data) / 2 + TIKHONOV["alpha"] * penalty
    cvxpy.Problem(cvxpy.Minimize(objective), list(constraints)).solve(solver="SCS", eps=1e-9)
    assert np.linalg.matrix_rank(tensor.value, 1e-4) > 1  # so that no fit of rank one passes
    return tensor.value


def assert_near(found, expected, tolerance):
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


@pytest.fixture(scope="module", params=["l2", "sobolev"])
def fourier_case(request):
    image = normal(np.random.default_rng(0), SHAPES[0])
    frames, masks = simulate(image, masks="phase", num_masks=8, noise=0.3, seed=1)
    basis = np.eye(6).reshape(6, 1, 2, 3)
    rows = np.fft.fft2(masks * basis, frames.shape[1:]).reshape(6, -1).T
    tensor = cvxpy.Variable((6, 6), hermitian=True)
    fitted = cvxpy.real(cvxpy.sum(cvxpy.multiply(rows @ tensor, rows.conj()), axis=1))
    trace = cvxpy.real(cvxpy.trace(gram_matrix(SHAPES[0], request.param) @ tensor))
    best = minimiser(tensor, fitted, frames.ravel(), trace, [tensor >> 0])
    return request.param, frames, masks, best


@pytest.fixture(scope="module", params=[("l2", False), ("sobolev", True), ("sobolev", False)])
def nuclear_case(request):
    kind, real = request.param
    operator, data = bilinear_case(real)
    tensor = cvxpy.Variable((6, 4), complex=not real)
    fitted = operator.entries.reshape(80, -1) @ cvxpy.vec(tensor, order="C")
    left, right = (root(gram_matrix(shape, kind)) for shape in SHAPES)
    best = minimiser(tensor, fitted, data, cvxpy.normNuc(left @ tensor @ right))
    return kind, operator, data, best


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_phase_retrieval_reaches_cvxpys_minimiser(fourier_case, algorithm):
    kind, frames, masks, best = fourier_case
    solver = {"algorithm": algorithm, "iterations": 5000, "tolerance": 1e-7, "max_rank": 6}
    found = retrieve_phase(
        frames, masks, space={"kind": kind}, fidelity=TIKHONOV, solver=solver, **CONVEX
    )
    assert_near(tensor_of(found.factors), best, 1e-4)


@pytest.mark.parametrize(("algorithm", "method"), list(zip(ALGORITHMS, METHODS, strict=True)))
def test_a_bilinear_problem_reaches_cvxpys_minimiser(nuclear_case, algorithm, method):
    kind, operator, data, best = nuclear_case
    found = solve(
        operator,
        data,
        space={"kind": kind},
        fidelity=TIKHONOV,
        solver={"algorithm": algorithm, "iterations": 3000, "tolerance": 1e-7},
        thresholding={"method": method},
        **CONVEX,
    )
    assert_near(tensor_of(found.factors), best, 1e-4)


def iterates(operator, data, **settings):
    chosen = Settings(**CONVEX | settings)
    run = Reconstruction(OperatorProblem(operator, data, "double"), BilinearPlan, chosen)
    return [tensor_of(run.factors()) for _ in run.steps()]


def dense_primal_dual(forward, adjoint, data, grams, steps, fidelity, every, hermitian=False):
    """The paper's algorithms for exact, Tikhonov and inexact data, with its reweighting."""
    tau, sigma, theta = steps["tau"], steps["sigma"], steps["theta"]
    tensor = before = np.zeros((len(grams[0]), len(grams[1])))
    dual, weighted = 0 * data, grams
    for count in range(1, steps["iterations"] + 1):
        dual = dual + sigma * (forward(tensor + theta * (tensor - before)) - data)
        if fidelity["kind"] == "tikhonov":
            dual = dual / (1 + sigma)
        if fidelity["kind"] == "ball":
            radius = sigma * fidelity["noise"] * np.linalg.norm(data)
            dual = dual * max(0, 1 - radius / np.linalg.norm(dual))
        level = tau * fidelity.get("alpha", 1)
        before, tensor = tensor, paper_step(tensor, adjoint(dual), weighted, tau, level, hermitian)
        if every and count % every == 0:
            weighted = reweighted_grams(tensor, grams, 0.5)
        yield tensor


def bilinear_maps(operator):
    return (
        lambda tensor: np.tensordot(operator.entries, tensor),
        lambda dual: np.tensordot(dual, operator.entries.conj(), 1),
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(
    ("kind", "fidelity", "every"),
    [
        ("l2", {"kind": "exact"}, 0),
        ("sobolev", {"kind": "exact"}, 3),
        ("l2", {"kind": "ball", "noise": 0.1}, 3),
        ("sobolev", TIKHONOV, 3),
    ],
)
def test_two_sided_iterates_equal_dense_ones(method, real, kind, fidelity, every):
    operator, data = bilinear_case(real)
    steps = {"tau": 0.01, "sigma": 0.01, "theta": 0.8, "iterations": 12}
    found = iterates(
        operator,
        data,
        space={"kind": kind},
        fidelity=fidelity,
        solver=steps | {"tolerance": 0},
        thresholding={"method": method, "delta": 1e-12},
        reweighting={"every": every} if every else False,
    )
    grams = [gram_matrix(shape, kind) for shape in SHAPES]
    expected = dense_primal_dual(*bilinear_maps(operator), data, grams, steps, fidelity, every)
    assert_near(np.array(found), np.array(list(expected)), 1e-9)
    assert max(map(np.linalg.matrix_rank, found[2:-1:3])) > 1  # several directions were reweighted


@pytest.mark.parametrize("method", METHODS)
def test_reweighted_hermitian_iterates_equal_dense_ones(method):
    rng = np.random.default_rng(0)
    operator, exact = Moduli(rows := normal(rng, (30, 6)), SHAPES[0]), {"kind": "exact"}
    data = operator.forward(normal(rng, 6))
    steps = {"tau": 0.01, "sigma": 0.002, "theta": 1, "iterations": 12}
    found = iterates(
        operator,
        data,
        fidelity=exact,
        solver=steps | {"tolerance": 0, "max_rank": 6},
        thresholding={"method": method, "delta": 1e-12},
        reweighting={"every": 3},
    )
    maps = (
        lambda tensor: np.sum((rows @ tensor) * rows.conj(), axis=1).real,
        lambda dual: (rows.conj().T * dual) @ rows,
    )
    grams = [gram_matrix(SHAPES[0], "sobolev")] * 2
    expected = dense_primal_dual(*maps, data, grams, steps, exact, 3, hermitian=True)
    assert_near(np.array(found), np.array(list(expected)), 1e-9)
    assert found[2].any()


@pytest.mark.parametrize("algorithm", ["forward-backward", "fista"])
def test_gradient_iterates_equal_dense_ones(algorithm):
    (operator, data), tau = bilinear_case(False), 2e-4
    solver = {"algorithm": algorithm, "tau": tau, "iterations": 12, "tolerance": 0}
    found = iterates(
        operator,
        data,
        fidelity=TIKHONOV,
        solver=solver,
        thresholding={"method": "lanczos"},
        reweighting={"every": 3},
    )
    forward, adjoint = bilinear_maps(operator)
    weighted = grams = [gram_matrix(shape, "sobolev") for shape in SHAPES]
    tensor = point = np.zeros((6, 4))
    momentum = 1.0
    for count, iterate in enumerate(found, start=1):
        gradient, level = adjoint(forward(point) - data), tau * TIKHONOV["alpha"]
        before, tensor = tensor, paper_step(point, gradient, weighted, tau, level)
        assert_near(iterate, tensor, 1e-9)
        momentum = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        beta = (momentum - 1) / ((1 + (1 + 4 * momentum**2) ** 0.5) / 2)
        point = tensor + (algorithm == "fista") * beta * (tensor - before)
        if count % 3 == 0:
            weighted = reweighted_grams(tensor, grams, 0.5)


def test_fistas_restarts_keep_its_lead_over_forward_backward():
    operator, data = bilinear_case(True)

    def iterations(algorithm):
        solver = {"algorithm": algorithm, "iterations": 3000}
        space = {"kind": "sobolev"}
        found = solve(operator, data, space=space, fidelity=TIKHONOV, solver=solver, **CONVEX)
        assert found.stop_reason == "converged"
        return found.iterations

    assert iterations("fista") < iterations("forward-backward") / 2


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_safe_steps_reach_the_same_minimiser(algorithm):
    operator, data = bilinear_case(True)

    def tensor(**solver):
        solver |= {"iterations": 4000, "tolerance": 1e-7}
        return tensor_of(solve(operator, data, fidelity=TIKHONOV, solver=solver, **CONVEX).factors)

    assert_near(tensor(algorithm=algorithm, steps="safe"), tensor(), 1e-4)


@pytest.mark.parametrize(
    ("solver", "fidelity", "reason"),
    [
        ({"algorithm": "fista"}, {}, "gradient .* auto chooses among constraints"),
        ({"algorithm": "fista"}, {"kind": "exact"}, "exact is a constraint"),
        ({"algorithm": "forward-backward"}, {"kind": "ball", "noise": 0.1}, "ball is a constraint"),
        ({"algorithm": "forward-backward"}, {"kind": "poisson"}, "unbounded near zero"),
        ({"algorithm": "fista", "sigma": 1}, TIKHONOV, "sigma is a dual step"),
        ({"algorithm": "admm", "theta": 0.5}, {}, "theta belongs to primal-dual"),
        ({"steps": "safe", "tau": 1, "sigma": 1}, {}, "no step left to choose"),
    ],
)
def test_a_combination_without_meaning_is_refused(solver, fidelity, reason):
    frames, masks = simulate(np.ones((4, 4)))
    with pytest.raises(InputError, match=reason):
        retrieve_phase(frames, masks, solver=solver, fidelity=fidelity)
