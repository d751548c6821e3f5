"""Matrix products and factorisations that stay on the calling thread.

BLAS shares out all but tiny problems, and its threads spin while they wait for each other. Once the
cores have other work, a loop of such calls is many times slower than on one thread. BLAS's thread
count belongs to the whole process, so it cannot be limited beside a host's other threads.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from skregot._numba._jit import inlined, kernel
from skregot._numba._simd import (
    CACHE_LINE,
    LANES,
    WIDE_LANES,
    add_to,
    aligned,
    aligned_zeros,
    lane_sum,
    load,
    load_line,
    load_wide,
    store,
)

_THREADED_FROM = 2**18  # multiplications, beyond which OpenBLAS uses its threads
_LONG_VECTOR = 2**13  # the same, for a product with a vector
_ROWS, _DEPTH = 128, 128  # of the blocks of the left matrix, which stay in the cache


def matmul(left: NDArray, right: NDArray) -> Any:
    """Return ``left @ right``, for matrices of float32 or float64, or a vector on the left."""
    if left.ndim == 1:
        return left @ right if right.size <= _LONG_VECTOR else np.einsum("i,i...", left, right)
    (m, k), n = left.shape, right.shape[1]
    if m * k * n <= _THREADED_FROM or len(right) != k:
        return left @ right
    dtype = np.result_type(left, right)
    out = np.zeros((m, n), dtype)
    add_product(*_strided(left, dtype), *_strided(right, dtype), k, empty_panel(dtype), out)
    return out


def empty_panel(dtype: np.dtype) -> NDArray:
    """Return the scratch space of `add_product`."""
    return aligned((_DEPTH + 1, CACHE_LINE // dtype.itemsize), dtype)


def _strided(matrix: NDArray, dtype: np.dtype) -> tuple[NDArray, int, int]:
    """Return a matrix's entries and its two strides, so that one kernel serves either order."""
    by_column = matrix.flags.f_contiguous
    entries = np.require(matrix.T if by_column else matrix, dtype, ["C", "W"]).reshape(-1)
    return (entries, 1, len(matrix)) if by_column else (entries, matrix.shape[1], 1)


@kernel
def add_product(
    left: NDArray,
    left_row: int,
    left_column: int,
    right: NDArray,
    right_row: int,
    right_column: int,
    depth: int,
    panel: NDArray,
    out: NDArray,
) -> None:
    """Add a product to `out`, four rows by a cache line of columns at a time.

    Each matrix is its flat entries, then the strides from one row and one column to the next.
    """
    (m, n), n_lanes = out.shape, panel.shape[1]
    for top in range(0, m, _ROWS):
        for first in range(0, depth, _DEPTH):
            count = min(_DEPTH, depth - first)
            for j in range(0, n, n_lanes):
                width = min(n_lanes, n - j)
                for k in range(count):
                    at = (first + k) * right_row + j * right_column
                    if right_column == 1 and width == n_lanes:
                        store(panel, k * n_lanes, load_line(right, at))
                        continue
                    for lane in range(n_lanes):
                        panel[k, lane] = right[np.uintp(at + min(lane, width - 1) * right_column)]
                if _is_zero(panel, count):  # as in much of a triangular matrix
                    continue
                for i in range(top, min(top + _ROWS, m), 4):
                    height, at = min(4, m - i), i * left_row + first * left_column
                    second, third = (height > 1) * left_row, (height > 2) * 2 * left_row
                    fourth = (height > 3) * 3 * left_row
                    a = b = c = d = load_line(panel, 0) - load_line(panel, 0)
                    for k in range(count):
                        line = load_line(panel, k * n_lanes)
                        a += left[np.uintp(at)] * line
                        b += left[np.uintp(at + second)] * line
                        c += left[np.uintp(at + third)] * line
                        d += left[np.uintp(at + fourth)] * line
                        at += left_column
                    for row, sums in enumerate((a, b, c, d)):
                        if row < height and width == n_lanes:
                            add_to(out, (i + row) * n + j, sums)
                        elif row < height:
                            store(panel, _DEPTH * n_lanes, sums)
                            for lane in range(width):
                                out[i + row, j + lane] += panel[_DEPTH, lane]


@inlined
def _is_zero(matrix: NDArray, n_rows: int) -> bool:
    for k in range(n_rows):
        for lane in range(matrix.shape[1]):
            if matrix[k, lane]:
                return False
    return True


_DIVIDED_FROM = 26  # the order from which NumPy's `eigh` divides and conquers, on threads


def eigh(matrices: NDArray) -> tuple[NDArray, NDArray]:
    """Return the eigenvalues (..., d), ascending, and eigenvectors of symmetric matrices."""
    if matrices.shape[-1] < _DIVIDED_FROM:
        return np.linalg.eigh(matrices)
    by_qr = np.vectorize(partial(scipy.linalg.eigh, driver="ev"), signature="(d,d)->(d),(d,d)")
    return by_qr(matrices)


_BLOCKED_FROM = 800  # the order from which a matrix is too large for the cache


def empty_system(order: int, n_right: int) -> NDArray:
    """Return zeroed storage for `solve_positive`: a matrix, then `n_right` right-hand sides."""
    length = order + n_right
    return aligned_zeros((order + order % 2, length + -length % WIDE_LANES))


def solve_positive(system: NDArray, right: NDArray) -> NDArray:
    """Solve a positive definite system for `right` (n, k), by Cholesky factorisation.

    `system` is from `empty_system`, holds the upper triangle, and is overwritten.
    """
    order = len(right)
    if order >= _BLOCKED_FROM:
        return substitute(cholesky(system[:order, :order]), right)
    system[:order, -right.shape[1] :] = right
    solution = np.zeros((right.shape[1], system.shape[1]))
    _factor_and_solve(system, order, solution)
    return solution[:, :order].T


def cholesky(matrix: NDArray) -> NDArray:
    """Return U with ``U.T @ U == A``. Only the upper triangles of both count.

    `matrix` is A and any further columns B, for which the result has ``inv(U.T) @ B``. It works a
    block of rows at a time, and skips the zeros with which they end.
    """
    (n, length), factor, end = matrix.shape, np.zeros(matrix.shape), 0
    entries, scratch = factor.ravel(), empty_panel(factor.dtype)
    for top in range(0, n, _ROWS):
        rows = matrix[top : top + _ROWS, top:]
        end = max(end, top + len(rows), top + 1 + np.flatnonzero(rows.any(axis=0)).max(initial=0))
        width = end - top
        block = empty_system(len(rows), width - len(rows))
        block[: len(rows), :width] = rows[:, :width]
        if top:
            left = np.zeros((len(block), top))
            left[: len(rows)] = -factor[:top, top : top + len(rows)].T
            add_product(left.ravel(), top, 1, entries[top:], length, 1, top, scratch, block)
        _factor_and_solve(block, len(rows), np.empty((0, 0)))
        if not np.isfinite(block.diagonal()[: len(rows)]).all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        factor[top : top + _ROWS, top:end] = block[: len(rows), :width]
    return factor


def substitute(factor: NDArray, right: NDArray) -> NDArray:
    """Solve for `right` (n,) or (n, k), given the matrix's `cholesky`."""
    if right.ndim == 2:  # BLAS uses no threads for one vector
        return np.column_stack([substitute(factor, column) for column in right.T])
    half = scipy.linalg.blas.dtrsv(factor.T, right, lower=True)
    return scipy.linalg.blas.dtrsv(factor.T, half, lower=True, trans=True)


def lower_gram(lower: NDArray) -> NDArray:
    """Return ``lower.T @ lower`` in the upper triangle, for a lower triangular matrix."""
    n, gram, scratch = len(lower), np.zeros(lower.shape), empty_panel(lower.dtype)
    entries = lower.ravel()
    for top in range(0, n, _ROWS):
        block, corner = np.zeros((min(_ROWS, n - top), n - top)), entries[top * (n + 1) :]
        add_product(corner, 1, n, corner, n, 1, n - top, scratch, block)
        gram[top : top + _ROWS, top:] = block
    return gram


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


def solve_banded(bands: NDArray, right: NDArray) -> NDArray:
    """Solve a positive definite system in LAPACK's lower banded storage, for `right` (n,)."""
    width, n = bands.shape
    columns, solution = aligned_zeros((n, width + WIDE_LANES + -width % 8)), np.zeros(n + width)
    columns[:, :width], solution[:n] = bands.T, right
    _factor_and_substitute(columns, width, solution)
    if not np.isfinite(solution).all():
        raise np.linalg.LinAlgError("The banded matrix is not positive definite.")
    return solution[:n]


@kernel
def _factor_and_substitute(columns: NDArray, width: int, solution: NDArray) -> None:
    """Turn the columns into those of Cholesky's factor, each from the ones before it."""
    n, length = columns.shape
    for j in range(n):
        for x in range(0, width, WIDE_LANES):
            part = load_wide(columns, j * length + x)
            for k in range(1, min(j + 1, width - x)):
                factor = columns[np.uintp(j - k), np.uintp(k)]
                part = part - factor * load_wide(columns, (j - k) * length + k + x)
            store(columns, j * length + x, part)
        scale = 1 / np.sqrt(columns[j, 0])
        solution[j] = known = scale * solution[j]
        columns[j, 0] = scale  # the diagonal's inverse, which is all that is needed of it
        for k in range(1, width):
            columns[j, k] *= scale
            solution[np.uintp(j + k)] -= known * columns[j, k]
    for j in range(n - 1, -1, -1):
        rest = solution[j]
        for k in range(1, min(width, n - j)):
            rest -= columns[j, k] * solution[np.uintp(j + k)]
        solution[j] = rest * columns[j, 0]
