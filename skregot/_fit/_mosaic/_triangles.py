"""Overlaps that the others contradict, as when the two wings of a house are taken for one."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from skregot._fit._mosaic._shortlist import Couple
from skregot._fit._pairing._overlap import Overlap, projected

_CLOSES = 0.15  # of a picture's side, which leaves room for parallax


def contradicted(overlaps: Mapping[Couple, Overlap]) -> set[Couple]:
    """Return those that close no triangle, and fail one whose other two sides do close some."""
    matrices: dict[int, dict[int, NDArray]] = defaultdict(dict)
    for (first, second), overlap in overlaps.items():
        matrices[first][second] = overlap.matrix
        matrices[second][first] = np.linalg.inv(overlap.matrix)

    sound: set[Couple] = set()
    doubters = defaultdict(list)
    for (first, second), overlap in overlaps.items():
        middle = overlap.outline().mean(axis=0, keepdims=True)
        allowed = _CLOSES * np.prod(overlap.reference_size, dtype=float) ** 0.5
        for third in matrices[first].keys() & matrices[second].keys():
            around = projected(matrices[third][second] @ matrices[first][third], middle)
            if np.linalg.norm(around - projected(overlap.matrix, middle)) <= allowed:
                sound |= {(first, second), (second, first)}
            else:
                doubters[first, second].append(third)
    return {
        couple
        for couple, thirds in doubters.items()
        if couple not in sound and any({(end, k) for end in couple} <= sound for k in thirds)
    }
