"""The few values that would dominate a palette: stuck pixels, lamps and suns."""

import numpy as np
from numpy.typing import NDArray

from skregot.color._value_stats import MAX_HIGHLIGHT_FRACTION

_MAX_STUCK_FRACTION = 1e-3  # of an image's pixels
_TRAIL = 4.0  # times the 95th percentile of brightness: the cut for highlights with no gap
_N_GLANCED_AT = 512  # colours, which usually show that there is no gap


def are_outliers(colors: NDArray, has_highlights: bool | None) -> NDArray:
    """Return a mask (n,) of the colours (n, d) that are to be left out of a fit.

    They are the few at either end that lie beyond a gap as wide as the span of all the others. If
    an image `has_highlights`, far beyond its range, they may be many more. The histogram of linear
    light trails off with no gap, so its cut follows the image's own brightness, and two exposures
    of one scene lose the same pixels. With None, there are no outliers.
    """
    fraction = MAX_HIGHLIGHT_FRACTION if has_highlights else _MAX_STUCK_FRACTION
    n_most = int(fraction * len(colors))
    outliers = np.zeros(len(colors), bool)
    if not n_most or has_highlights is None:
        return outliers
    if has_highlights or _has_long_tail(colors):
        outliers |= _beyond_gap(colors.max(axis=1), n_most)
        outliers |= _beyond_gap(-colors.min(axis=1), n_most)
    if has_highlights and colors.shape[1] == 3 and colors.any():
        brightness = np.abs(colors).max(axis=1)
        outliers |= brightness > _TRAIL * np.quantile(brightness[brightness > 0], 1 - fraction)
    return outliers


def _has_long_tail(colors: NDArray) -> bool:
    """Return True if the extremes lie further from nearly all the values than those span."""
    some = np.sort(colors[:: len(colors) // _N_GLANCED_AT + 1], axis=None)
    low = some[len(some) // 50]
    high = some[-1 - len(some) // 50]
    return bool(max(colors.max() - high, low - colors.min()) > high - low)


def _beyond_gap(levels: NDArray, n_most: int) -> NDArray:
    """Return a mask of at most `n_most` levels, above a gap wider than the span below it."""
    ordered = np.sort(levels)
    top = ordered[-n_most - 1 :]
    spans = top[:-1] - ordered[n_most]
    is_gap = (np.diff(top) > spans) & (spans[0] > 0)
    return levels > top[:-1][is_gap].min(initial=np.inf)
