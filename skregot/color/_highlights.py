"""Suns, lamps and hot pixels: the few colours far beyond the range, which would outweigh the rest.

Where they stand apart from the picture, they are simply those beyond the range. Where the picture
trails off into them, as a scene in linear light does, the cut follows the picture's own brightness,
so that two exposures of one scene lose the same things.
"""

import numpy as np
from numpy.typing import NDArray

from skregot.color._extent import Extent

NONE, APART, TRAILING = "", "apart", "trailing"
# Resampling a float picture overshoots its range by less than this.
OVERSHOOT = 1.5
FEW = 0.05  # the largest share of a picture that highlights may be
# Highlights stand apart if a band below them holds less than this for each of them.
_SPARSE = 0.15
_TRAIL = 4.0  # times the brightness of all but the few


def marks_for(full: float) -> list[float]:
    """Return the levels above which `highlights_in` needs values counted."""
    return [full, OVERSHOOT * full, 2 * OVERSHOOT * full]


def highlights_in(extent: Extent, full: float) -> str:
    above, beyond, far_beyond = map(extent.share_above, marks_for(full))
    if not beyond:
        return NONE
    is_gap = min(above - beyond, beyond - far_beyond) < _SPARSE * beyond
    return APART if is_gap and beyond <= FEW else TRAILING


def are_highlights(colors: NDArray, highlights: str) -> NDArray:
    """Pick them out among colours on the unit scale."""
    brightness = np.abs(colors).max(axis=1)
    beyond = brightness > OVERSHOOT
    # What are few in a set of pictures may fill one of them, as a flash does.
    if not brightness.any() or (highlights == APART and beyond.mean() <= 2 * FEW):
        return beyond
    return brightness > _TRAIL * np.quantile(brightness[brightness > 0], 1 - FEW)
