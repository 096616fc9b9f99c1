"""The lifted iteration on tiny problems, against explicit tensors and against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from solver_cases import Case, tensor_of

from phaselift_cli.core.factors import Factors
from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.trust.certificate import certificate
from tests.paper.dense_model import gram_matrix, normal, paper_step, reweighted_grams

SHAPE = (3, 4)


def tiny(shape=SHAPE, **measurement):
    truth = 2 + normal(np.random.default_rng(0), shape)
    return Case(truth, **({"masks": "gaussian", "num_masks": 3} | measurement))


def lifted(matrix, tensor):
    return np.einsum("ij,jk,ik->i", matrix, tensor, matrix.conj()).real


def squared_norm(matrix):
    return np.linalg.eigvalsh(abs(matrix @ matrix.conj().T) ** 2)[-1]


@pytest.mark.parametrize("kind", ["l2", "sobolev"])
@pytest.mark.parametrize("reweighting", [False, {"every": 4, "strength": 0.5}])
@pytest.mark.parametrize("alpha", [None, 30.0])
def test_iterates_equal_those_of_explicit_tensors(kind, reweighting, alpha):
    case = tiny()
    matrix, data = case.matrix(), case.frames.ravel()
    tau, theta = 3 / (alpha or 1), 0.8
    sigma = 0.5 / tau / squared_norm(matrix)
    run = case.begin(
        space={"kind": kind},
        fidelity={"kind": "tikhonov" if alpha else "exact", "alpha": alpha, "weights": False},
        solver={"tau": tau, "sigma": sigma, "theta": theta, "iterations": 14, "max_rank": 12},
        thresholding={"delta": 1e-12},
        reweighting=reweighting,
        polish=False,
        precision="double",
    )
    grams = plain = [gram_matrix(SHAPE, kind)] * 2
    tensor = before = np.zeros((12, 12))
    dual = np.zeros_like(data)
    for done, _ in enumerate(run.steps()):
        if reweighting and done % 4 == 0 and tensor.any():
            grams = reweighted_grams(tensor, plain, 0.5)
        dual = dual + sigma * (lifted(matrix, tensor + theta * (tensor - before)) - data)
        dual /= 1 + sigma if alpha else 1
        gradient = (matrix.conj().T * dual) @ matrix
        before = tensor
        tensor = paper_step(tensor, gradient, grams, tau, tau * (alpha or 1), hermitian=True)
        assert tensor_of(run.factors()) == pytest.approx(tensor, abs=1e-7)
    assert done == 13
    assert np.linalg.norm(tensor) > 10


def convex_solution(case, kind, fidelity):
    matrix, data = case.matrix(), case.frames.ravel()
    tensor = cp.Variable((case.truth.size,) * 2, hermitian=True)
    fitted = cp.real(cp.sum(cp.multiply(matrix @ tensor, matrix.conj()), axis=1))
    objective = cp.real(cp.trace(gram_matrix(case.truth.shape, kind) @ tensor))
    constraints = [tensor >> 0]
    match fidelity["kind"]:
        case "exact":
            constraints.append(fitted == data)
        case "ball":
            constraints.append(cp.norm(fitted - data) <= fidelity["noise"] * np.linalg.norm(data))
        case "tikhonov":
            objective = fidelity["alpha"] * objective + cp.sum_squares(fitted - data) / 2
        case "poisson":
            objective = fidelity["alpha"] * objective + cp.sum(cp.kl_div(data, fitted))
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.SCS, eps=1e-8)
    return tensor.value, problem.value


@pytest.mark.parametrize("kind", ["l2", "sobolev"])
@pytest.mark.parametrize(
    ("measurement", "fidelity"),
    [
        ({}, {"kind": "exact"}),
        ({"masks": "phase", "num_masks": 1, "oversample": 1}, {"kind": "exact"}),
        ({"noise": 0.1}, {"kind": "tikhonov", "alpha": 200.0}),
        ({"noise": 0.1}, {"kind": "ball", "noise": 0.12}),
        ({"photons": 20}, {"kind": "poisson", "alpha": 2.0}),
    ],
)
def test_solution_and_certificate_agree_with_cvxpy(kind, measurement, fidelity):
    case = tiny((3, 3), **measurement)
    expected, least = convex_solution(case, kind, fidelity)
    outcome = case.solve(
        space={"kind": kind},
        fidelity=fidelity,
        solver={"iterations": 3000, "tolerance": 1e-8, "max_rank": 9},
        reweighting=False,
        polish=False,
        certificate=True,
        precision="double",
    )
    proof = outcome.details["certificate"]
    if "num_masks" not in measurement:  # too few data: only the objective is unique
        assert np.linalg.norm(tensor_of(outcome.factors) - expected) < 1e-4 * np.linalg.norm(
            expected
        )
    assert proof["objective"] == pytest.approx(least, rel=1e-4)
    assert 0.999 * least <= proof["lower_bound"] <= least * (1 + 1e-6)
    assert proof["attained"]


def test_no_certificate_for_an_image_that_fits_but_is_not_the_minimum():
    case = tiny((3, 3), num_masks=1, oversample=1)
    _, least = convex_solution(case, "sobolev", {"kind": "exact"})
    run = case.begin(fidelity={"kind": "exact"}, precision="double")
    problem = case.problem("double")
    truth = Factors(np.array([1 / problem.tensor_scale]), (case.truth.reshape(1, -1),))
    proof = certificate(problem, run.settings, run.settings.fidelity, truth)
    assert proof["primal_infeasibility"] < 1e-10
    assert proof["lower_bound"] <= least * (1 + 1e-6) < 0.99 * proof["objective"]
    assert not proof["attained"]


@pytest.mark.parametrize("masks", ["rademacher", "gaussian", "binary", "phase", "octanary"])
@pytest.mark.parametrize("oversample", [1, 1.5, 2])
def test_the_lifted_operator_its_adjoint_and_its_norm_bound(masks, oversample):
    case, rng = tiny(masks=masks, oversample=oversample), np.random.default_rng(1)
    problem = MaskedFourier(case.masks, case.frames, precision="double")
    matrix = case.matrix() * (problem.tensor_scale / problem.data_scale) ** 0.5
    signal, dual, out = normal(rng, SHAPE), rng.normal(size=len(matrix)), np.zeros(len(matrix))
    problem.lift([signal], 1.0, out)
    assert out == pytest.approx(abs(matrix @ signal.ravel()) ** 2)
    assert np.vdot(signal, problem.adjoint(dual, signal)) == pytest.approx(out @ dual)
    assert 1 - 1e-9 <= problem.squared_norm_bound() / squared_norm(matrix) < 3
