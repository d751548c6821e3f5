"""Searches in kernels: the row minima of low-rank matrices, and nearest neighbours.

The row minima are found without forming the matrix: each entry carries its column index in its last
bits, so a search needs only SIMD minima.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from skregot._numba._jit import kernel
from skregot._numba._simd import (
    WIDE_LANES,
    aligned,
    bits_of,
    least_lane,
    lesser,
    load_wide,
    store,
    tagged,
)

_ROWS_AT_ONCE = 4
_HUGE = 1e300  # since infinity has no digits to spare


class Side(NamedTuple):
    """The rows or the columns of a low-rank matrix: `factors` (n, rank) and `terms` (n,).

    An entry is its row's term, plus its column's, plus the dot product of their factors.
    """

    factors: NDArray
    terms: NDArray


class Smallest(NamedTuple):
    """The entries of each row in turn, in ascending order."""

    columns: NDArray
    values: NDArray  # each off by at most ``relative_error(n_columns)`` of itself


def relative_error(n_columns: int) -> float:
    """Return the bound on the relative error of `smallest_in_rows`, from its index bits."""
    return n_columns * 2.0**-51


def smallest_in_rows(
    rows: Side,
    columns: Side,
    counts: NDArray,
    dense: NDArray | None = None,
    out: Smallest | None = None,
) -> Smallest:
    """Find the ``counts[i]`` smallest entries of each row i, of a low-rank matrix plus `dense`.

    `dense` may hold infinity. No count may exceed the number of finite entries in its row. All the
    arrays must be contiguous.
    """
    size, rank = columns.factors.shape
    # Columns are dealt out to groups, so that a pick has only its own group to look through.
    n_groups = WIDE_LANES * (2 if size < 1000 else 8)
    scratch = aligned((rank + 1 + _ROWS_AT_ONCE, -(-size // n_groups) * n_groups))
    ends = counts.cumsum()
    found = out or Smallest(np.empty(ends[-1], np.intp), np.empty(ends[-1]))
    minima = np.empty((_ROWS_AT_ONCE, n_groups))
    mask = (1 << size.bit_length()) - 1
    _search_rows(
        *rows, *columns, dense, counts, ends, mask, scratch, scratch[rank + 1 :], minima, *found
    )
    return found


@kernel
def _search_rows(
    factors: NDArray,
    terms: NDArray,
    column_factors: NDArray,
    column_terms: NDArray,
    dense: NDArray | None,
    counts: NDArray,
    ends: NDArray,
    mask: int,
    by_column: NDArray,
    rows: NDArray,
    minima: NDArray,
    columns: NDArray,
    values: NDArray,
) -> None:
    """Do the work of `smallest_in_rows`, which says how the arrays are laid out."""
    n, rank = factors.shape
    length = rows.shape[1]
    n_groups = minima.shape[1]
    size = len(column_terms)
    for j in range(length):
        for c in range(rank):
            by_column[c, j] = column_factors[j, c] if j < size else 0.0
        by_column[rank, j] = column_terms[j] if j < size else _HUGE
    for top in range(0, n, _ROWS_AT_ONCE):
        bottom = top + _ROWS_AT_ONCE if top + _ROWS_AT_ONCE < n else n
        most = 0
        # Rows count from different columns, or ties would all go to the same few.
        pivot = top * size // n
        for i in range(top, bottom):
            most = counts[i] if counts[i] > most else most
            if dense is not None:  # numba compiles this only where it is given
                for j in range(length):
                    entry = dense[i, j] if j < size else 0.0
                    rows[i - top, j] = entry if entry < _HUGE else _HUGE
            for first in range(0, n_groups, WIDE_LANES):
                least = _HUGE + 0.0 * load_wide(by_column, 0)
                for j in range(first, length, n_groups):
                    entries = terms[i] + load_wide(by_column, rank * length + j)
                    if rank == 3:
                        entries += factors[i, 0] * load_wide(by_column, j)
                        entries += factors[i, 1] * load_wide(by_column, length + j)
                        entries += factors[i, 2] * load_wide(by_column, 2 * length + j)
                    else:
                        for c in range(rank):
                            entries += factors[i, c] * load_wide(by_column, c * length + j)
                    if dense is not None:
                        entries += load_wide(rows, (i - top) * length + j)
                    entries = tagged(entries, j - pivot - (i - top), mask)
                    store(rows, (i - top) * length + j, entries)
                    least = lesser(entries, least)
                store(minima, (i - top) * n_groups + first, least)

        # A pick has to wait for the one before in its row, so the rows take turns.
        for pick in range(most):
            for i in range(top, bottom):
                if pick >= counts[i]:
                    continue
                k = i - top
                least = load_wide(minima, k * n_groups)
                for first in range(WIDE_LANES, n_groups, WIDE_LANES):
                    least = lesser(load_wide(minima, k * n_groups + first), least)
                value = least_lane(least)
                column = (bits_of(value) + pivot + k) & mask
                column = column if column < size else pivot  # only if the row is not finite
                slot = np.uintp(ends[i] - counts[i] + pick)
                group = column & (n_groups - 1)
                columns[slot] = column
                values[slot] = value
                if pick == counts[i] - 1:
                    continue
                row = rows[k]
                row[np.uintp(column)] = rest = _HUGE
                for step in range(length // n_groups):
                    entry = row[np.uintp(group + step * n_groups)]
                    rest = entry if entry < rest else rest
                minima[k, np.uintp(group)] = rest


# Up to this size, comparing all points is quicker than a tree, let alone than importing one.
_FEW_POINTS = 1500
_ROUNDING = 1e-11  # of the largest squared distance from the centre


def nearest_neighbors(points: NDArray, count: int) -> NDArray:
    """Return the indices of the `count` points nearest to each, itself included, in any order."""
    n = len(points)
    if count < n <= _FEW_POINTS:
        centred = np.subtract(points, points.sum(axis=0) / n, order="C")
        squares = np.einsum("ic,ic->i", centred, centred)
        found = smallest_in_rows(
            Side(-2 * centred, squares), Side(centred, squares), np.full(n, count + 1)
        )
        # A tie for the last place is left to the tree, so that the two always agree.
        last, next_best = (found.values[k :: count + 1] for k in (count - 1, count))
        if (next_best - last).min() > _ROUNDING * squares.max():
            return found.columns.reshape(n, -1)[:, :count].copy()

    return scipy.spatial.KDTree(points).query(points, np.arange(1, count + 1))[1]


def squared_distances(points: NDArray, neighbors: NDArray) -> NDArray:
    """Return the squared distances (n, k) from points (n, d) to their `neighbors` (n, k)."""
    return np.asarray(sum((axis[neighbors] - axis[:, None]) ** 2 for axis in points.T))
