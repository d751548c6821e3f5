"""The colours that two pictures of a mosaic have at the same places."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._mosaic._spots import Spots
from skregot._fit._pairing._agreement import agreement_of
from skregot._fit._pairing._pairs import Pairs

_FEWEST_PAIRS = 32
_UNRELATED = 0.25  # likeness of detail
_PLAIN = 0.06  # the spread of a picture's colours, over their level
_FAINTEST = 0.01  # of the other picture's contrast, below which one is as good as blank


class Link(NamedTuple):
    """Its arrays have the first picture's values, and then the second's."""

    ends: tuple[int, int]  # the pictures' numbers
    colors: NDArray  # (2, n, d)
    places: NDArray  # (2, n, 2)
    patches: NDArray
    weights: NDArray  # from 0 for a pair that shows two things, to 1
    area: float  # that the pairs stand for, as a share of a frame


def link_of(
    seed: int, ends: tuple[int, int], first: Spots, second: Spots, share: float
) -> Link | None:
    """Return None if too little counts in both, or if they are unlike, as under cloud."""
    counts = first.counts & second.counts
    if counts.sum() < (1 if counts.all() else _FEWEST_PAIRS) or not len(counts):
        return None
    colors = np.stack([first.colors[counts], second.colors[counts]])
    places = np.stack([first.probe.places[counts], second.probe.places[counts]], dtype=np.float32)
    patches = first.probe.patches[counts]
    pairs = Pairs(colors[0].astype(float), colors[1].astype(float), patches, places[0], (1, 1))
    agreement = agreement_of(pairs, seed, is_exact=False)
    if not _show_the_same(colors.astype(float), agreement.likeness):
        return None
    weights = agreement.counted.astype(np.float32)
    return Link(ends, colors, places, patches, weights, share * counts.mean())


def _show_the_same(colors: NDArray, likeness: float) -> bool:
    spreads = np.sqrt(colors.var(axis=1).sum(axis=1))
    levels = np.sqrt((colors**2).mean(axis=1).sum(axis=1))
    if (spreads <= _PLAIN * levels).all():  # water or sky, which tell the light without any detail
        return bool(levels.min() >= _FAINTEST * levels.max())
    return bool(likeness >= _UNRELATED and spreads.min() >= _FAINTEST * spreads.max())
