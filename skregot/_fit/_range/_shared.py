"""Masses that leave a plan nothing to do about proportions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._range._kinds import nearness, size_of
from skregot.color._palette import Palette, weighted

# Shares of the reference's spread: within which a colour finds its like, and over which the two
# sides' masses are made to agree.
_LIKE, _BALANCED = 0.1, 0.25
_ROUNDS = 10
_LEAST_SHARED = 0.01  # so that every colour stays in the plan, and in the map


class Shared(NamedTuple):
    source: Palette
    reference: Palette
    has_like: NDArray  # for each source colour: 1 if the reference has its like, down to 0


def shared(source: Palette, reference: Palette) -> Shared:
    """Weigh two evened, aligned palettes: each kind the same in both, and a stranger little."""
    size = size_of(reference)
    has_like = _has_like(source, reference, _LIKE * size)
    is_like = _has_like(reference, source, _LIKE * size)
    own = weighted(source.colors, source.masses * (has_like + _LEAST_SHARED))
    masses = reference.masses * (is_like + _LEAST_SHARED)

    wanted = nearness(reference.colors, own.colors, _BALANCED * size) @ own.masses
    near = nearness(reference.colors, reference.colors, _BALANCED * size)
    for _ in range(_ROUNDS):
        masses = masses * wanted / (near @ masses)
    masses = np.maximum(masses / masses.sum(), _LEAST_SHARED**2 * reference.masses)
    return Shared(own, weighted(reference.colors, masses), has_like)


def _has_like(palette: Palette, other: Palette, width: float) -> NDArray:
    theirs, own = (nearness(palette.colors, p.colors, width) @ p.masses for p in (other, palette))
    return -np.expm1(-3 * theirs / own)
