"""The lighting of a transfer, fitted in turn with a rough colour map."""

from numpy.typing import NDArray

from skregot._fit._local._field import STIFF, SUPPLE, Field
from skregot._fit._pairing._agreement import agreement_of, evened
from skregot._fit._pairing._pairs import Pairs
from skregot._fit._pairing._prediction import BentMap, Terms
from skregot._fit._pairing._trust import trust

_WIDTHS = STIFF, STIFF / 2, STIFF / 2, STIFF / 4, STIFF / 4, SUPPLE, SUPPLE, SUPPLE


def lighting_of(pairs: Pairs, seed: int) -> NDArray:
    """The rough map goes from the reference to the source.

    The other way, it would take the source's uneven light for noise, and lose contrast.
    """
    field = Field(pairs.size, pairs.source.shape[1], pairs.places, pairs.patches)
    centres, evenness = evened(pairs.reference)
    terms = Terms(pairs.reference, evenness / evenness.sum(), centres)(pairs.reference)
    lit, weights = pairs.source, 1.0 * agreement_of(pairs, seed, is_exact=False).agrees
    for turn, width in enumerate(_WIDTHS):
        if not weights.any():
            break
        wanted = BentMap(terms, lit, weights / weights.sum()).expected(terms)
        if turn:
            weights = trust(lit, wanted, pairs.patches, weights)
        field.refit(lit, wanted, weights, width)
        lit = field.lit(pairs.source)
    return field.lighting
