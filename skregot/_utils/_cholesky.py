"""Positive definite systems."""

import numpy as np
import scipy
from numpy.typing import NDArray

from skregot._utils._aligned import aligned_zeros
from skregot._utils._jit import kernel
from skregot._utils._vectors import LANES, WIDE_LANES, lane_sum, load, load_wide, store

# Below this order, BLAS's threads cost more than they give, and then spin on the cores that the
# pixels need. They cannot be limited without changing the host process.
_LAPACK_FROM = 800


def empty_system(order: int, n_right: int) -> NDArray:
    """Return room for a matrix, in the first columns, and for right-hand sides, in the last."""
    length = order + n_right
    return aligned_zeros((order + order % 2, length + -length % WIDE_LANES))


def solve_positive(system: NDArray, right: NDArray) -> NDArray:
    """Solve for the columns of `right`. `system` has the upper triangle, and is overwritten."""
    order = len(right)
    if order >= _LAPACK_FROM:
        return scipy.linalg.cho_solve(
            scipy.linalg.cho_factor(system[:order, :order], overwrite_a=True), right
        )
    system[:order, -right.shape[1] :] = right
    solution = np.zeros((right.shape[1], system.shape[1]))
    _factor_and_solve(system, order, solution)
    return solution[:, :order].T


@kernel
def _factor_and_solve(system: NDArray, order: int, solution: NDArray) -> None:
    """Turn the rows into those of Cholesky's factor, which half solves the right-hand sides."""
    length = system.shape[1]
    # Two rows at a time share the loads of those above.
    for j in range(0, order, 2):
        columns = range(j - j % WIDE_LANES, length, WIDE_LANES)
        for x in columns:
            upper, lower = (
                load_wide(system, j * length + x),
                load_wide(system, (j + 1) * length + x),
            )
            for k in range(j):
                above = load_wide(system, k * length + x)
                upper, lower = upper - system[k, j] * above, lower - system[k, j + 1] * above
            store(system, j * length + x, upper)
            store(system, (j + 1) * length + x, lower)
        first = 1 / np.sqrt(system[j, j])
        coupling = first * system[j, j + 1]
        second = 1 / np.sqrt(system[j + 1, j + 1] - coupling * coupling) if j + 1 < order else 0.0
        for x in columns:
            upper = first * load_wide(system, j * length + x)
            lower = second * (load_wide(system, (j + 1) * length + x) - coupling * upper)
            store(system, j * length + x, upper)
            store(system, (j + 1) * length + x, lower)
    for i in range(order - 1, -1, -1):
        for c in range(len(solution)):
            rest = system[i, length - len(solution) + c]
            for x in range(i - i % LANES, order, LANES):
                rest -= lane_sum(load(system, i * length + x) * load(solution, c * length + x))
            solution[c, i] = rest / system[i, i]
