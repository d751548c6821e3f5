"""The lighting of a transfer, fitted in turn with a rough colour map."""

import numpy as np
from numpy.typing import NDArray

from skregot._fit._local._field import STIFF, SUPPLE, Field
from skregot._fit._pairing._agreement import agreement_of, evened
from skregot._fit._pairing._pairs import Pairs
from skregot._fit._pairing._prediction import Terms, regression
from skregot._fit._pairing._trust import trust

_WIDTHS = STIFF, STIFF / 2, STIFF / 2, STIFF / 4, STIFF / 4, SUPPLE, SUPPLE, SUPPLE
# Sooner, the map's tone curves would take a sky's uneven light for its colour. Without them, the
# lighting would make up for their lack.
_CURVES_FROM = 4  # turns
_CORNERS = 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98  # quantiles of each channel
_CORNER_WEIGHT = 10.0


def lighting_of(pairs: Pairs, seed: int) -> NDArray:
    """The rough map goes from the reference to the source.

    The other way, it would take the source's uneven light for noise, and lose contrast.
    """
    field = Field(pairs.size, pairs.source.shape[1], pairs.places, pairs.patches)
    centres, evenness = evened(pairs.reference)
    terms = Terms(pairs.reference, evenness / evenness.sum(), centres)(pairs.reference)
    lit, weights = pairs.source, agreement_of(pairs, seed, is_exact=False).counted.astype(float)
    for turn, width in enumerate(_WIDTHS):
        if turn == _CURVES_FROM:
            terms = np.hstack([terms, _ramps(pairs.reference)])
        wanted = terms @ regression(terms, lit, weights / weights.sum())[0]
        if turn:
            weights = trust(lit, wanted, pairs.patches, weights)
        field.refit(lit, wanted, weights, width)
        lit = field.lit(pairs.source)
    return field.lighting


def _ramps(colors: NDArray) -> NDArray:
    """Return the terms of a tone curve for each channel."""
    corners = np.quantile(colors, _CORNERS, axis=0)
    ramps = np.maximum(colors[:, None] - corners, 0) / (colors.std(axis=0) + 1e-12)
    return _CORNER_WEIGHT * ramps.reshape(len(colors), -1)
