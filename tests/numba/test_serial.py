"""The product and the banded solver that stand in for BLAS's, against it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solveh_banded

from skregot._numba import _serial
from skregot._numba._serial import eigh, matmul, solve_banded


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(12))
def test_the_product_of_matrices_in_any_layout(monkeypatch, seed, dtype):
    monkeypatch.setattr(_serial, "_THREADED_FROM", 0)
    rng = np.random.default_rng(seed)
    m, k, n = rng.choice([1, 2, 3, 4, 16, 17, 128, 130, 259], 3)

    def matrix(*shape):
        values = rng.normal(size=(shape[0], 2 * shape[1])).astype(dtype)[:, ::2]
        return [values, values.copy("C"), values.copy("F")][rng.integers(3)]

    left, right = matrix(m, k), matrix(k, n)
    product = matmul(left, right)
    assert product.dtype == dtype
    assert_allclose(product, left.astype(float) @ right, atol=2000 * np.finfo(dtype).eps)


def test_mixed_precisions_and_shapes_that_do_not_fit():
    left, right = np.ones((99, 99), np.float32), np.full((99, 99), 1 + 1e-12)
    assert_allclose(matmul(left, right), 99 + 99e-12, rtol=1e-14)
    with pytest.raises(ValueError, match="mismatch"):
        matmul(left, right[1:])


@pytest.mark.parametrize(("width", "n"), [(1, 1), (1, 5), (5, 4), (16, 40), (17, 40), (59, 300)])
def test_the_banded_solver(width, n):
    rng = np.random.default_rng(n)
    bands, right = rng.normal(size=(width, n)), rng.normal(size=n)
    bands[0] = 4 * width
    assert_allclose(solve_banded(bands, right), solveh_banded(bands, right, lower=True))
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        solve_banded(-bands, right)


@pytest.mark.parametrize("shape", [(9,), (9000,), (9, 3), (3000, 3)])
def test_the_product_with_a_vector(shape):
    right = np.random.default_rng(0).random(shape)
    left = right.reshape(len(right), -1)[::-1, 0]
    np.testing.assert_allclose(matmul(left, right), left @ right, rtol=1e-12)


@pytest.mark.parametrize("shape", [(3, 3), (40, 40), (2, 40, 40)])
def test_eigenvectors_rebuild_their_matrices(shape):
    root = np.random.default_rng(0).normal(size=shape)
    values, vectors = eigh(matrices := root @ root.swapaxes(-1, -2))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-9)
    np.testing.assert_allclose(matrices @ vectors, vectors * values[..., None, :], atol=1e-9)
