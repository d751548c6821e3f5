"""Which couples of pictures to compare: a few for each picture, however many there are."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from skregot._fit._mosaic._part import Part
from skregot._fit._pairing._overlap import corners_of, on_ground, projected

Couple = tuple[int, int]  # the lower number first

FEW = 10  # pictures, of which every two are compared
_FIRST_TRIES, _LATER_TRIES, _ROUNDS = 4, 2, 8
_WORTH_A_TRY = 0.1  # of a picture's best score, for one that is already in its group
_STRIDES = 1, 2, 16, 128


def search(scores: sparse.csr_array, compare: Callable[[list[Couple]], Iterable[Couple]]) -> None:
    """Have the most promising couples compared. `compare` returns those that do overlap.

    A picture's best are often all from its own strip or burst. So later rounds are for those that
    are not yet within two links of it.
    """
    n = scores.shape[0]
    tried: set[Couple] = set()
    neighbors: list[set[int]] = [{k} for k in range(n)]
    linked: list[Couple] = []
    for n_tries in (_FIRST_TRIES, *[_LATER_TRIES] * _ROUNDS):
        groups, couples = groups_of(n, linked), set()
        for own in range(n):
            near = set().union(*(neighbors[other] for other in neighbors[own]))
            wanted = (_couple(own, k) for k in _promising(scores, own, groups) if k not in near)
            couples.update([couple for couple in wanted if couple not in tried][:n_tries])
        tried |= couples
        found = list(compare(sorted(couples)))
        if not found:
            return
        linked += found
        for first, second in found:
            neighbors[first].add(second)
            neighbors[second].add(first)


def groups_of(n: int, couples: Sequence[Couple]) -> NDArray:
    """Number the groups of pictures that chains of overlaps join."""
    first, second = np.array(couples, np.int32).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(n, n))
    return connected_components(graph, directed=False)[1]


def shares_on_ground(parts: Sequence[Part]) -> sparse.csr_array:
    """Score pictures in one CRS by how much of each other they cover."""
    corners = np.array([_corners(part) for part in parts])
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    # Two that touch are within twice the radius of the larger, which is the one to find the other.
    near = KDTree(centres).query_ball_point(centres, 2 * radii)
    couples = {_couple(own, k) for own, others in enumerate(near) for k in others if k != own}
    lows, highs = corners.min(axis=1), corners.max(axis=1)
    shares = sparse.dok_array((len(parts),) * 2)
    for i, j in couples:
        if (lows[i] < highs[j]).all() and (lows[j] < highs[i]).all():
            first, second = parts[i], parts[j]
            sizes = first.look.size, second.look.size
            overlap = on_ground(first.georeference, second.georeference, *sizes)
            assert overlap
            shares[i, j] = shares[j, i] = max(overlap.shares())
    return shares.tocsr()


def couples_of_one_view(parts: Sequence[Part]) -> list[Couple]:
    """Link each picture to the next in brightness, and to a few far on, so no chain is long."""
    palettes = (part.colors.palette for part in parts)
    order = np.argsort([masses @ colors.sum(axis=1) for colors, masses in palettes], kind="stable")
    steps = (zip(order, order[stride:], strict=False) for stride in _STRIDES)
    return sorted(_couple(*couple) for step in steps for couple in step)


def _promising(scores: sparse.csr_array, own: int, groups: NDArray) -> list[int]:
    """Return other pictures, the best first."""
    row = slice(scores.indptr[own], scores.indptr[own + 1])
    others, values = scores.indices[row], scores.data[row]
    is_worth = (values > _WORTH_A_TRY * values.max(initial=0)) | (groups[others] != groups[own])
    return others[is_worth][np.argsort(-values[is_worth], kind="stable")].tolist()


def _corners(part: Part) -> NDArray:
    assert part.georeference
    return projected(part.georeference.matrix, corners_of(part.look.size))


def _couple(first: int, second: int) -> Couple:
    return int(min(first, second)), int(max(first, second))
