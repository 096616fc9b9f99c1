"""Completes the image that a user starts from."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from phaselift_cli.errors import InputError
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.problems.base import NAMES
from phaselift_cli.problems.operator_problem import OperatorProblem

STEPS = 50


def completed(problem: OperatorProblem) -> Params:
    """The image and the partner that fits the data best with it, both of one length."""
    if NAMES[1] in problem.params:
        return problem.params
    image = problem.params[IMAGE]
    partner = image if len(problem.unknowns) == 1 else _partner(problem, image)
    fitted = _data_of(problem, [image, partner][: len(problem.unknowns)])
    if not (size := float(np.linalg.norm(fitted))):
        raise InputError("start: it gives no data at all")
    gain = (problem.data_norm / size) ** 0.5
    balance = float(np.linalg.norm(partner) / np.linalg.norm(image)) ** 0.5
    signals = image * (gain * balance), partner * (gain / balance)
    return dict(zip(NAMES[: len(problem.unknowns)], signals, strict=False))


def _data_of(problem: OperatorProblem, signals: list[np.ndarray]) -> np.ndarray:
    fitted = np.zeros_like(problem.data)
    problem.lift(signals, 1.0, fitted)
    return fitted


def _partner(problem: OperatorProblem, image: np.ndarray) -> np.ndarray:
    """The data are linear in it over the reals, so this is least squares."""
    shape, kind = problem.unknowns[1].shape, problem.unknowns[1].dtype
    real = problem.data.dtype

    def shaped(flat: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(flat, real).view(kind).reshape(shape)

    def backward(data: np.ndarray) -> np.ndarray:
        gradient = problem.adjoint(data, image, 1)
        return (
            np.ascontiguousarray(gradient.real if problem.is_real else gradient, kind)
            .ravel()
            .view(real)
        )

    right = backward(problem.data)
    normal = LinearOperator(
        (right.size,) * 2, lambda x: backward(_data_of(problem, [image, shaped(x)])), dtype=real
    )
    return shaped(cg(normal, right, rtol=1e-5, maxiter=STEPS)[0])
