"""A matrix product and a banded Cholesky solver that stay on the calling thread.

BLAS shares out all but tiny problems, and its threads spin while they wait for each other. Once the
cores have other work, a loop of such calls is many times slower than on one thread. BLAS's thread
count belongs to the whole process, so it cannot be limited beside a host's other threads.
"""

import numpy as np
from numpy.typing import NDArray

from skregot._numba._jit import kernel
from skregot._numba._simd import (
    CACHE_LINE,
    WIDE_LANES,
    add_to,
    aligned,
    aligned_zeros,
    load_line,
    load_wide,
    store,
)

_THREADED_FROM = 2**18  # multiplications, beyond which OpenBLAS uses its threads
_ROWS, _DEPTH = 128, 128  # of the blocks of the left matrix, which stay in the cache


def matmul(left: NDArray, right: NDArray) -> NDArray:
    """Return ``left @ right``, for matrices of float32 or float64."""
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
                    for lane in range(n_lanes):
                        panel[k, lane] = right[np.uintp(at + min(lane, width - 1) * right_column)]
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
