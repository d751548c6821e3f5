"""The nearest neighbours of each point of a cloud, within that cloud."""

import numpy as np
import scipy
from numpy.typing import NDArray

from skregot._utils._smallest import Side, smallest_in_rows

# Up to this size, comparing all points is quicker than a tree, let alone than importing one.
_FEW_POINTS = 1500
_ROUNDING = 1e-11  # of the largest squared distance from the centre


def nearest_neighbors(points: NDArray, count: int) -> NDArray:
    """Return the indices of the `count` points nearest to each, itself included, in any order."""
    n = len(points)
    if count < n <= _FEW_POINTS:
        centred = points - points.mean(axis=0)
        squares = np.einsum("ic,ic->i", centred, centred)
        found = smallest_in_rows(
            Side(-2 * centred, squares), Side(centred, squares), np.full(n, count + 1)
        )
        # A tie for the last place is left to the tree, so that the two always agree.
        last, next_best = found.values.reshape(n, -1)[:, -2:].T
        if (next_best - last).min() > _ROUNDING * squares.max():
            return found.columns.reshape(n, -1)[:, :count].copy()

    return scipy.spatial.KDTree(points).query(points, np.arange(1, count + 1))[1]


def squared_distances(points: NDArray, neighbors: NDArray) -> NDArray:
    return np.asarray(sum((axis[neighbors] - axis[:, None]) ** 2 for axis in points.T))
