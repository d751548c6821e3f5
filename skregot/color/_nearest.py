"""Nearest palette colour of each pixel."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from skregot._utils._jit import inlined, kernel, unrolled

_N_NEIGHBORS = 32
_LARGEST = 1e15


def check_magnitude(colors: NDArray, name: str) -> None:
    """Refuse colours whose squared distances would overflow, and so have no nearest one."""
    if not (colors.min() > -_LARGEST and colors.max() < _LARGEST):
        raise ValueError(
            f"{name} has values that are not finite, or over {_LARGEST:g} times the data range. "
            "Mask them, or set data_range to fit them."
        )


class NearestColor:
    """Searches outwards from a guess, which in a picture is nearly always close."""

    def __init__(self, colors: NDArray, n_neighbors: int = _N_NEIGHBORS) -> None:
        self.colors = np.array(colors, dtype=np.float64, order="C")
        check_magnitude(self.colors, "The palette")
        ranks = np.arange(1, min(n_neighbors, len(colors)) + 1)
        distances, self._neighbors = KDTree(self.colors).query(self.colors, ranks)
        self._midway = (distances / 2) ** 2

    def __call__(self, points: NDArray) -> NDArray:
        """Return the index of each point's nearest colour, the lowest one among ties."""
        labels = np.zeros(len(points), np.intp)
        self._search(points, labels, exact=True)
        return labels

    def improve(self, points: NDArray, labels: NDArray) -> None:
        """Move each label to the nearest among its colour's neighbours, in place."""
        self._search(points, labels, exact=False)

    def _search(self, points: NDArray, labels: NDArray, exact: bool) -> None:
        points = np.require(points, np.float64, ["C", "W"])
        if points.shape != (len(labels), self.colors.shape[1]):
            raise ValueError(
                f"The palette has {self.colors.shape[1]} channels and the pixels have "
                f"{points.shape[-1]}. Fit again."
            )
        unroll = unrolled(points.shape[1])
        _search(points, self.colors, self._neighbors, self._midway, labels, exact, unroll)


@inlined
def _squared_distance(points: NDArray, i: int, colors: NDArray, j: int, d: int) -> float:
    total = 0.0
    for c in range(d):
        step = points[i, c] - colors[np.uintp(j), c]
        total += step * step
    return total


@kernel
def _search(
    points: NDArray,
    colors: NDArray,
    neighbors: NDArray,
    midway: NDArray,
    labels: NDArray,
    exact: bool,
    unroll: tuple[int, ...],
) -> None:
    d = len(unroll) or points.shape[1]
    best = 0
    for i in range(len(points)):
        if not exact:
            best = labels[i]
        least = _squared_distance(points, i, colors, best, d)
        while True:
            guess, reach = best, least * (1 + 1e-9)
            proven = False
            for rank in range(neighbors.shape[1]):
                # By the triangle inequality, no colour from this rank on can be nearer.
                if midway[guess, rank] > reach:
                    proven = True
                    break
                j = neighbors[guess, rank]
                distance = _squared_distance(points, i, colors, j, d)
                if distance < least or (distance == least and j < best):
                    best, least = j, distance
            if proven or best == guess:
                break
        if exact and not proven:
            least = np.inf
            for j in range(len(colors)):
                distance = _squared_distance(points, i, colors, j, d)
                if distance < least:
                    best, least = j, distance
        labels[i] = best
