"""The smallest entries in each row of a matrix of low rank, which is never formed.

Each entry is tagged with its column, in place of its last digits. The least of some entries then
tells where it is, and a search takes only minima, which processors do many at a time.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._utils._aligned import aligned_zeros
from skregot._utils._jit import kernel
from skregot._utils._vectors import (
    WIDE_LANES,
    bits_of,
    least_lane,
    lesser,
    load_wide,
    store,
    tagged,
)

_HUGE = 1e300  # since infinity has no digits to spare


class Side(NamedTuple):
    """An entry is its row's term, plus its column's, plus the dot product of their factors."""

    factors: NDArray
    terms: NDArray


class Smallest(NamedTuple):
    """The entries of each row in turn, in ascending order."""

    columns: NDArray
    values: NDArray  # each off by at most ``relative_error(n_columns)`` of itself


def relative_error(n_columns: int) -> float:
    return n_columns * 2.0**-51


def smallest_in_rows(rows: Side, columns: Side, counts: NDArray) -> Smallest:
    """Find the ``counts[i]`` smallest entries of each row i. No count may exceed the columns'."""
    size, rank = columns.factors.shape
    # Columns are dealt out to groups, so that a pick has only its own group to look through.
    n_groups = WIDE_LANES * (2 if size < 1000 else 8)
    by_column = aligned_zeros((rank + 2, -(-size // n_groups) * n_groups))
    by_column[:rank, :size] = columns.factors.T
    by_column[rank, :size], by_column[rank, size:] = columns.terms, _HUGE
    n_found = counts.sum()
    found = Smallest(np.empty(n_found, np.intp), np.empty(n_found))
    row, minima = by_column[-1], np.empty(n_groups)
    mask = (1 << size.bit_length()) - 1
    _search(
        np.ascontiguousarray(rows.factors),
        rows.terms,
        by_column,
        counts,
        size,
        mask,
        row,
        minima,
        found,
    )
    return found


@kernel
def _search(
    factors: NDArray,
    terms: NDArray,
    by_column: NDArray,
    counts: NDArray,
    size: int,
    mask: int,
    row: NDArray,
    minima: NDArray,
    found: Smallest,
) -> None:
    rank, length, n_groups = factors.shape[1], len(row), len(minima)
    slot = 0
    for i in range(len(factors)):
        # Rows count from different columns, or ties would all go to the same few.
        pivot = i * size // len(factors)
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
                entries = tagged(entries, j - pivot, mask)
                store(row, j, entries)
                least = lesser(entries, least)
            store(minima, first, least)

        for _ in range(counts[i]):
            least = load_wide(minima, 0)
            for first in range(WIDE_LANES, n_groups, WIDE_LANES):
                least = lesser(load_wide(minima, first), least)
            value = least_lane(least)
            column = (bits_of(value) + pivot) & mask
            column = column if column < size else pivot  # only if the row is not finite
            found.columns[slot], found.values[slot] = column, value
            slot += 1
            row[column] = rest = _HUGE
            for j in range(column & (n_groups - 1), length, n_groups):
                rest = row[np.uintp(j)] if row[np.uintp(j)] < rest else rest
            minima[column & (n_groups - 1)] = rest
