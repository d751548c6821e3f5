"""How far to trust pairs whose colours have been brought together already."""

import numpy as np
from numpy.typing import NDArray

from skregot._fit._pairing._patches import patch_means, patch_variances
from skregot._fit._pairing._prediction import lengths

# A pair may miss by this many median misses, or by this share of the usual level if that is more,
# and by this share of the detail around it, since pictures are never exactly in line.
_MISSES, _LEAST_ALLOWED, _OF_DETAIL = 4.0, 0.03, 0.5


def trust(first: NDArray, second: NDArray, patches: NDArray, so_far: NDArray) -> NDArray:
    """Return weights from 1 down to exactly 0, which is for a place that shows two things.

    The pairs that have any weight `so_far` say what is usual.
    """
    counted = so_far > 0
    if not counted.any():
        return so_far
    squares = lengths(first - second) ** 2
    misses = np.sqrt(np.maximum(squares, patch_means(squares, patches) * (patches >= 0)))
    level = np.sqrt(np.mean(lengths(second)[counted] ** 2))
    allowed = max(_MISSES * np.median(misses[counted]), _LEAST_ALLOWED * level, 1e-12)
    variances = np.minimum(patch_variances(first, patches), patch_variances(second, patches))
    limits = allowed + _OF_DETAIL * np.sqrt(variances) * (patches >= 0)
    return np.maximum(1 - (misses / limits) ** 2, 0) ** 2
