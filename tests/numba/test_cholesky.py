"""Positive definite systems, against LAPACK's general solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skregot._numba._serial import cholesky, empty_system, lower_gram, solve_positive


@pytest.mark.parametrize("order", [1, 2, 3, 13, 15, 16, 17, 33, 400, 801])
@pytest.mark.parametrize("n_right", [1, 3, 20])
def test_the_solution_needs_only_the_upper_triangle(order, n_right):
    rng = np.random.default_rng(order)
    factor, right = rng.normal(size=(order, 5)), rng.normal(size=(order, n_right))
    matrix, system = factor @ factor.T + np.eye(order), empty_system(order, n_right)
    system[:order, :order] = np.triu(matrix)
    assert_allclose(solve_positive(system, right), np.linalg.solve(matrix, right), atol=1e-9)


@pytest.mark.parametrize("order", [1, 127, 128, 129, 301])
@pytest.mark.parametrize("bandwidth", [3, 1000])
def test_the_blocked_factor_and_inverse_are_lapacks(order, bandwidth):
    root = np.random.default_rng(order).normal(size=(order, order))
    root = np.tril(np.triu(root), bandwidth)
    matrix = root.T @ root + np.eye(order)
    factor, half_inverse = np.hsplit(cholesky(np.hstack([matrix, np.eye(order)])), 2)
    assert_allclose(np.triu(factor), np.linalg.cholesky(matrix).T, atol=1e-9)
    assert_allclose(np.triu(lower_gram(half_inverse)), np.triu(np.linalg.inv(matrix)), atol=1e-9)


@pytest.mark.parametrize("place", [0, 130, 199])
@pytest.mark.parametrize("value", [0, -1])
def test_a_matrix_that_is_not_positive_definite_is_refused(place, value):
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        cholesky(np.diag(np.where(np.arange(200) == place, value, 1.0)))
