"""Positive definite systems."""

import numpy as np
from numpy.typing import NDArray

from skregot._utils._jit import kernel

# Below this order, BLAS's threads cost more than they give, and then spin on the cores that the
# pixels need. They cannot be limited without changing the host process.
_LAPACK_FROM = 800


def solve_positive(matrix: NDArray, right: NDArray) -> NDArray:
    """Solve for the columns of `right`, overwriting the matrix."""
    if len(matrix) >= _LAPACK_FROM:
        from scipy import linalg

        return linalg.cho_solve(linalg.cho_factor(matrix, overwrite_a=True), right)
    rows = np.array(right.T, order="C")
    _factor_and_solve(matrix, rows)
    return rows.T


@kernel
def _factor_and_solve(matrix: NDArray, rows: NDArray) -> None:
    n = len(matrix)
    for j in range(n):
        pivot_row, square = matrix[j], 0.0
        for k in range(j):
            square += pivot_row[k] * pivot_row[k]
        pivot_row[j] = pivot = np.sqrt(pivot_row[j] - square)
        # Two rows at a time share the loads of the pivot's.
        for i in range(j + 1, n, 2):
            upper, lower = matrix[i], matrix[min(i + 1, n - 1)]
            first, second = upper[j], lower[j]
            for k in range(j):
                first -= upper[k] * pivot_row[k]
                second -= lower[k] * pivot_row[k]
            upper[j], lower[j] = first / pivot, second / pivot
    for x in rows:
        for i in range(n):
            rest = x[i]
            for k in range(i):
                rest -= matrix[i, k] * x[k]
            x[i] = rest / matrix[i, i]
        for i in range(n - 1, -1, -1):
            x[i] = value = x[i] / matrix[i, i]
            for k in range(i):
                x[k] -= value * matrix[i, k]
