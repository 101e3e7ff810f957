"""The factor of a covariance that is regular, singular or invalid."""

import jax
import numpy as np
from helpers import close, wide

from jaxsample._numerics.cholesky import semidefinite_cholesky

ROOT = np.random.default_rng(0).normal(size=(4, 4))
REGULAR = ROOT @ ROOT.T
SINGULAR = ROOT[:, :2] @ ROOT[:, :2].T


def factorise(matrix):
    return semidefinite_cholesky(matrix.astype(np.float32))


def test_a_regular_matrix_gets_no_jitter_whatever_its_scales():
    scales = np.array([1e-8, 1, 1e8, 3])
    matrix = REGULAR * np.outer(scales, scales)
    factor, is_symmetric, is_definite = factorise(matrix)
    assert is_symmetric and is_definite
    close(factor, np.linalg.cholesky(matrix), 1e-4)


def test_a_singular_matrix_is_reproduced_and_keeps_its_subspace():
    factor, is_symmetric, is_definite = factorise(SINGULAR)
    assert is_symmetric and is_definite
    close(wide(factor) @ wide(factor).T, SINGULAR, 0, 1e-4)
    assert not factorise(np.diag([1.0, 0, 2, 0]))[0][:, 1::2].any()
    assert not factorise(np.ones((4, 4)))[0][:, 1:].any()


def test_each_invalid_matrix_of_a_batch_fails_alone():
    skewed = REGULAR + np.diag([0.5] * 3, 1) - np.diag([0.5] * 3, -1)
    factors, is_symmetric, is_definite = factorise(np.stack([REGULAR, skewed, SINGULAR - 0.1]))
    assert is_symmetric.tolist() == [True, False, True]
    assert is_definite.tolist() == [True, True, False]
    assert np.isfinite(factors[0]).all() and np.isnan(factors[1:]).all()


def test_the_gradient_of_the_log_determinant_is_the_inverse():
    def log_determinant(matrix):
        return 2 * jax.numpy.log(semidefinite_cholesky(matrix)[0].diagonal()).sum()

    close(jax.jit(jax.grad(log_determinant))(np.float32(REGULAR)), np.linalg.inv(REGULAR), 1e-3)
