"""The colours that two pictures of a mosaic have at the same places."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._mosaic._spots import Spots
from skregot._fit._pairing._agreement import agreement_of
from skregot._fit._pairing._pairs import Pairs
from skregot._fit._pairing._prediction import lengths

_FEWEST_PAIRS = 32
_UNRELATED = 0.25  # likeness of detail
_PLAIN = 0.04  # the spread of a picture's colours, over their level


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
    # Water or sky has no detail but its grain, and still tells the light.
    if agreement.likeness < _UNRELATED and not all(map(_is_plain, colors)):
        return None
    weights = agreement.agrees if agreement.agrees.any() else np.ones(len(patches))
    return Link(ends, colors, places, patches, weights.astype(np.float32), share * counts.mean())


def _is_plain(colors: NDArray) -> bool:
    middle = np.median(colors, axis=0)
    return bool(np.median(lengths(colors - middle)) <= _PLAIN * np.linalg.norm(middle))
