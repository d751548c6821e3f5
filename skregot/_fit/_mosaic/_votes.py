"""Which of many pictures are likely to overlap, without comparing every two of them.

All their features are split again and again along the direction in which they vary most. Those
that end up together, and are alike, vote for their pictures.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skregot._fit._pairing._features import Features, rooted

_TOGETHER = 512  # features, at most
_TRIAL, _AT_ONCE = 512, 2**14
# Two features are alike if their distance is under this share of that to the nth nearest.
_DISTINCT, _NTH = 0.6, 24


def votes_between(pictures: Sequence[Features]) -> sparse.csr_array:
    histograms = np.concatenate([features.histograms for features in pictures])
    owners = np.repeat(np.arange(len(pictures)), [len(features.places) for features in pictures])
    found = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
    for members in _heaps(histograms, np.arange(len(owners))):
        if len(members) > _NTH:
            found.append(_votes_in(rooted(histograms[members]), owners[members]))
    shares, first, second = (np.concatenate(column) for column in zip(*found, strict=True))
    votes = sparse.csr_array((shares, (first, second)), shape=(len(pictures),) * 2)
    return votes + votes.T


def _heaps(histograms: NDArray, members: NDArray) -> Iterator[NDArray]:
    if len(members) <= _TOGETHER:
        yield members
        return
    trial = rooted(histograms[members[:: len(members) // _TRIAL]])
    trial -= trial.mean(axis=0)
    direction = trial[0]
    for _ in range(6):  # the power method, since the direction need not be exact
        direction = trial.T @ (trial @ direction)
        direction /= np.linalg.norm(direction) or 1.0
    batches = np.array_split(members, len(members) // _AT_ONCE + 1)
    along = np.concatenate([rooted(histograms[batch]) @ direction for batch in batches])
    for half in np.array_split(members[along.argsort(kind="stable")], 2):
        yield from _heaps(histograms, half)


def _votes_in(descriptions: NDArray, owners: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Each feature shares one vote among its likes, so that a common pattern decides nothing."""
    squares = 1 - descriptions @ descriptions.T
    usual = np.partition(squares, _NTH, axis=1)[:, _NTH, None]
    rows, columns = np.nonzero(
        (squares <= _DISTINCT**2 * usual + 1e-4) & (owners[:, None] != owners)
    )
    return 1 / np.bincount(rows)[rows], owners[rows], owners[columns]
