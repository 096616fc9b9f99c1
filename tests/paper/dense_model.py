"""Small operators as explicit arrays, and the paper's iterations on explicit tensors."""

import numpy as np
import scipy.linalg

from phaselift_cli.problems.operators import BilinearOperator, QuadraticOperator


def normal(rng, shape, real=False):
    return rng.normal(size=shape) if real else rng.normal(size=shape) + 1j * rng.normal(size=shape)


class TensorOperator(BilinearOperator):
    """B(u, v)[k] = Σ entries[k, i, j] u[i] v[j]."""

    def __init__(self, entries, shapes):
        self.entries, self.shapes, self.real = entries, shapes, np.isrealobj(entries)
        self.norm_bound = np.linalg.norm(entries.reshape(len(entries), -1), 2)

    def forward(self, u, v):
        return self.entries @ v.ravel() @ u.ravel()

    def adjoint_u(self, y, v):
        return (y @ (self.entries @ v.ravel()).conj()).reshape(self.shapes[0])

    def adjoint_v(self, y, u):
        return (y @ (u.ravel() @ self.entries).conj()).reshape(self.shapes[1])


class Moduli(QuadraticOperator):
    def __init__(self, matrix, shape):
        self.matrix, self.shape, self.real = matrix, shape, np.isrealobj(matrix)

    def forward(self, u):
        return np.abs(self.matrix @ u.ravel()) ** 2

    def adjoint(self, y, u):
        return (self.matrix.conj().T @ (y * (self.matrix @ u.ravel()))).reshape(self.shape)


def gram_matrix(shape, kind, mu=(0.25, 1, 1)):
    rows, columns = (np.eye(length) for length in shape)
    if kind == "l2":
        return np.kron(rows, columns)
    across, down = np.kron(rows, np.diff(columns, axis=0)), np.kron(np.diff(rows, axis=0), columns)
    return mu[0] * np.kron(rows, columns) + mu[1] * across.T @ across + mu[2] * down.T @ down


def root(matrix):
    values, vectors = scipy.linalg.eigh(matrix)
    return (vectors * values**0.5) @ vectors.conj().T


def explicit(factors):
    return (factors.left.T * factors.values) @ factors.right.conj()


def thresholded(matrix, level, hermitian, max_rank=None):
    if hermitian:
        values, left = np.linalg.eigh(matrix)
        values, left = values[::-1], left[:, ::-1]
        right = left.conj().T
    else:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return (left * np.maximum(values - level, 0))[:, :max_rank] @ right[:max_rank]


def reweighted_grams(tensor, grams, strength):
    roots = [root(each) for each in grams]
    left, values, right = np.linalg.svd(roots[0] @ tensor @ roots[1], full_matrices=False)
    shares = strength * values / values[0]
    directions = roots[0] @ left, roots[1] @ right.conj().T  # H φ
    return [h - (d * shares) @ d.conj().T for h, d in zip(grams, directions, strict=True)]


def paper_step(tensor, gradient, grams, tau, level, hermitian=False):
    """The threshold of W − τ A* y in the given inner products, from the Euclidean A* y."""
    roots = [root(each) for each in grams]
    inverses = [np.linalg.inv(each) for each in roots]
    whitened = roots[0] @ tensor @ roots[1] - tau * inverses[0] @ gradient @ inverses[1]
    return inverses[0] @ thresholded(whitened, level, hermitian) @ inverses[1]
