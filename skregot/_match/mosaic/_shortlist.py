"""Choosing which pairs of tiles to register: a few for each tile, however many there are.

Georeferenced tiles are scored by their overlap on the ground. Others are scored by votes: all their
descriptors are put in one PCA tree, and near neighbours within a leaf vote for their tiles.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skregot._match.mosaic._tiles import Tile
from skregot._match.pairs._overlap import corners_of, georeferenced_overlap, projected
from skregot._match.pairs._registration import Features, root_sift
from skregot._utils._parallel import thread_map

TilePair = tuple[int, int]  # the lower number first

MAX_EXHAUSTIVE = 10  # tiles, up to which every pair is registered
# The candidates that each tile tries in the first round and in each later one, and the later
# rounds.
_FIRST_TRIES = 4
_LATER_TRIES = 2
_ROUNDS = 8
_MIN_RELATIVE_SCORE = 0.1  # of a tile's best score, for a candidate already connected to it
# A georeferenced tile scores up to this many neighbours. If it has more, it scores the nearest few,
# and then searches among the tiles at ever larger strides and scores a fraction of what it finds.
_MOST_NEAR = 32
_FEW_NEAR = 5
_STRIDE_FACTOR = 4
_ONE_SCORED_IN = 12
_STRIDES = 1, 2, 16, 128  # in the order of brightness, between linked images of one view


def search_tile_pairs(
    scores: sparse.csr_array, compare: Callable[[list[TilePair]], Iterable[TilePair]]
) -> None:
    """Call `compare` on the best-scored pairs, in rounds. It returns those that do overlap.

    `scores` is (n, n). A tile's best candidates are often all from its own strip or burst, so later
    rounds try only those that are not yet within two links of it.
    """
    n = scores.shape[0]
    tried: set[TilePair] = set()
    neighbors: list[set[int]] = [{k} for k in range(n)]
    linked: list[TilePair] = []
    for n_tries in (_FIRST_TRIES, *[_LATER_TRIES] * _ROUNDS):
        groups = groups_of(n, linked)
        pairs = set()
        for tile in range(n):
            far = (
                k
                for k in _promising(scores, tile, groups)
                if neighbors[k].isdisjoint(neighbors[tile])
            )
            wanted = (_tile_pair(tile, k) for k in far)
            pairs.update([pair for pair in wanted if pair not in tried][:n_tries])
        tried |= pairs
        found = list(compare(sorted(pairs)))
        if not found:
            return
        linked += found
        for first, second in found:
            neighbors[first].add(second)
            neighbors[second].add(first)


def groups_of(n: int, pairs: Sequence[TilePair]) -> NDArray:
    """Return the label (n,) of each tile's connected component in the overlap graph."""
    first, second = np.array(pairs, np.int32).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(n, n))
    return connected_components(graph, directed=False)[1]


def georeferenced_scores(tiles: Sequence[Tile]) -> sparse.csr_array:
    """Return the overlap (n, n) of georeferenced tiles, as a fraction of the smaller frame."""
    corners = np.array([_corners(tile) for tile in tiles])
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    period = tiles[0].georeference.period if tiles[0].georeference else 0.0
    points = centres
    if period:  # on a cylinder, where longitudes wrap and no distance grows
        turned = np.exp(2j * np.pi * centres[:, 0] / period) * (period / (2 * np.pi))
        points = np.column_stack([turned.real, turned.imag, centres[:, 1]])
    pairs = _pairs_within_reach(points, radii)
    lows = corners.min(axis=1)
    highs = corners.max(axis=1)
    fractions = sparse.dok_array((len(tiles),) * 2)
    for i, j in pairs:
        shift = period and period * round((centres[j, 0] - centres[i, 0]) / period), 0
        if (lows[i] + shift < highs[j]).all() and (lows[j] < highs[i] + shift).all():
            first = tiles[i]
            second = tiles[j]
            sizes = first.descriptor.size, second.descriptor.size
            overlap = georeferenced_overlap(first.georeference, second.georeference, *sizes)
            fractions[i, j] = fractions[j, i] = max(overlap.fractions()) if overlap else 0
    return fractions.tocsr()


def _pairs_within_reach(centres: NDArray, radii: NDArray) -> set[TilePair]:
    """Return the pairs of discs that may touch or, for a disc that touches many, a sample of them.

    The sample reaches beyond the nearest, which in a time series are all of one footprint. Each
    size of disc is searched apart, or small ones would hide a large one.
    """
    # Equal centres would all have the same nearest few, and a cloud on those would part the rest.
    centres = centres + 1e-6 * radii.min() * np.random.default_rng(0).normal(size=centres.shape)
    pairs = set()
    sizes = np.floor(np.log2(radii / radii.min() + 1e-9) + 0.5)
    for size in np.unique(sizes):
        others = np.flatnonzero(sizes == size)
        seekers = np.flatnonzero(sizes <= size)
        reach = radii[others].max()
        stride = 1
        while len(seekers):
            among = others[::stride]
            distances, nearest = scipy.spatial.KDTree(centres[among]).query(
                centres[seekers], _MOST_NEAR + 1
            )
            rows, ranks = np.nonzero(distances <= (radii[seekers] + reach)[:, None])
            is_crowded = np.bincount(rows, minlength=len(seekers)) > _MOST_NEAR
            kept = (ranks + rows) % _ONE_SCORED_IN == 0
            if stride == 1:
                kept |= ~is_crowded[rows] | (ranks < _FEW_NEAR)
            pairs |= set(map(_tile_pair, seekers[rows[kept]], among[nearest[rows, ranks][kept]]))
            seekers = seekers[is_crowded]
            stride = stride * _STRIDE_FACTOR
    return {pair for pair in pairs if pair[0] != pair[1]}


def tile_pairs_of_one_view(tiles: Sequence[Tile]) -> list[TilePair]:
    """Pair each image with the next in brightness and a few further on, so that paths are short."""
    palettes = (tile.colors.palette for tile in tiles)
    order = np.argsort([masses @ colors.sum(axis=1) for colors, masses in palettes], kind="stable")
    steps = (zip(order, order[stride:], strict=False) for stride in _STRIDES)
    return sorted(_tile_pair(*pair) for step in steps for pair in step)


def _promising(scores: sparse.csr_array, tile: int, groups: NDArray) -> list[int]:
    """Return a tile's candidates, the best first."""
    row = slice(scores.indptr[tile], scores.indptr[tile + 1])
    others = scores.indices[row]
    values = scores.data[row]
    is_worth = (values > _MIN_RELATIVE_SCORE * values.max(initial=0)) | (
        groups[others] != groups[tile]
    )
    return others[is_worth][np.argsort(-values[is_worth], kind="stable")].tolist()


def _corners(tile: Tile) -> NDArray:
    assert tile.georeference
    return projected(tile.georeference.matrix, corners_of(tile.descriptor.size))


def _tile_pair(first: int, second: int) -> TilePair:
    return int(min(first, second)), int(max(first, second))


_LEAF_SIZE = 512  # descriptors, at most
# The descriptors from which a split's axis is estimated, and those that are projected at a time.
_SPLIT_SAMPLE = 512
_AT_ONCE = 2**11
# Two descriptors match if their distance is under this fraction of that to the nth nearest.
_DISTANCE_RATIO = 0.6
_NTH = 24


def keypoint_votes(tiles: Sequence[Features], n_jobs: int | None = 1) -> sparse.csr_array:
    """Return a symmetric matrix (n, n) of the approximate number of matches between images."""
    histograms = np.concatenate([features.histograms for features in tiles])
    owners = np.repeat(np.arange(len(tiles)), [len(features.positions) for features in tiles])
    leaves = [leaf for leaf in _leaves(histograms, np.arange(len(owners))) if len(leaf) > _NTH]
    found = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
    found += thread_map(
        lambda leaf: _votes_in(root_sift(histograms[leaf]), owners[leaf]), leaves, n_jobs
    )
    fractions, first, second = (np.concatenate(column) for column in zip(*found, strict=True))
    votes = sparse.csr_array((fractions, (first, second)), shape=(len(tiles),) * 2)
    return votes + votes.T


def _leaves(histograms: NDArray, members: NDArray) -> Iterator[NDArray]:
    """Split descriptors at the median of their principal axis, recursively. Yield each leaf."""
    if len(members) <= _LEAF_SIZE:
        yield members
        return
    trial = root_sift(histograms[members[:: len(members) // _SPLIT_SAMPLE]])
    trial -= trial.mean(axis=0)
    direction = trial[0]
    for _ in range(6):  # the power method, since the direction need not be exact
        direction = trial.T @ (trial @ direction)
        direction /= np.linalg.norm(direction) or 1.0
    batches = np.array_split(members, len(members) // _AT_ONCE + 1)
    along = np.concatenate(
        [np.einsum("ij,j->i", root_sift(histograms[batch]), direction) for batch in batches]
    )
    for half in np.array_split(members[along.argsort(kind="stable")], 2):
        yield from _leaves(histograms, half)


def _votes_in(descriptors: NDArray, owners: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Divide each descriptor's vote among its matches, so that a repeated pattern counts little."""
    squares = 1 - descriptors @ descriptors.T
    usual = np.partition(squares, _NTH, axis=1)[:, _NTH, None]
    rows, columns = np.nonzero(
        (squares <= _DISTANCE_RATIO**2 * usual + 1e-4) & (owners[:, None] != owners)
    )
    return 1 / np.bincount(rows)[rows], owners[rows], owners[columns]
