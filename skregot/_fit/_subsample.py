"""Choosing the few images that stand for a large set.

References
----------
N. Duffield, C. Lund and M. Thorup, "Priority sampling for estimation of arbitrary subset sums",
Journal of the ACM 54(6), 2007.
"""

import numpy as np
from numpy.typing import NDArray


def priority_sampled(weights: NDArray, draws: NDArray, size: int) -> NDArray:
    """Return unbiased weights (n,) of which at most `size` are positive. `draws` are in [0, 1)."""
    if np.count_nonzero(weights) <= size:
        return weights
    priorities = weights / (1 - draws)
    order = np.argsort(-priorities)
    kept = np.zeros(len(weights))
    kept[order[:size]] = np.maximum(weights[order[:size]], priorities[order[size]])
    return kept


def some_of(n: int, size: int, seed: int) -> NDArray:
    """Return at most `size` of the indices below n, at random and in ascending order."""
    return np.sort(np.random.default_rng(seed).permutation(n)[:size])
