"""Refining a map whose pairs are an almost exact function of colour, as those of an edit are.

An edit of one hue changes too quickly over colour for the regressions that reject outliers, and for
a palette that follows the pixels' density. So the palette is clustered again, with more weight
where the residuals are large, and each displacement is corrected by its pairs' mean residual, which
is Tukey's twicing. Pairs that the finer map explains become inliers. An edit is continuous in
colour, so each round follows it further. The result is kept only if held-out pairs confirm it.

References
----------
J. W. Tukey, "Exploratory Data Analysis", Addison-Wesley, 1977.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._match.pairs._correspondences import Correspondences, patch_variances
from skregot._match.pairs._inliers import Inliers, clipped_residuals, lengths
from skregot.color._kmeans import NearestColor, cluster
from skregot.color._map import ColorMap, map_colors
from skregot.transport._penalties import sum_by

_MAX_NOISE = 0.05  # the `Inliers.noise` up to which pairs count as almost exact
# A residual is large from this fraction of the reference's RMS level, and this many times the
# median.
_LARGE, _LARGE_MEDIANS = 0.04, 5.0
_MIN_LARGE = 24  # inliers with a large residual, without which nothing is refined
_HELD_OUT = 0.2  # the fraction of the patches
_MAX_LEFT = 0.8, 0.7, 0.6  # of the large residuals among those, after each round
_THRESHOLD = 0.13  # the residual of a new inlier, over the spread
# The most that its patch's relative variance may differ between the images. The soft edge of a
# cloud on a plain sky is continuous in colour too, but has detail in only one of them.
_MAX_VARIANCE_RATIO = 9.0
_TWICINGS = 2  # in each round
_EMPHASIS = 3.0  # the total weight of the squared residuals in the clustering, over the pixels'
_PAIR_NOISE = 1e-6  # of the Gaussian process, so that it follows rare colours too


class Refinement(NamedTuple):
    """A finer map, with the mask (n,) of its inliers and their mapped colours."""

    color_map: ColorMap
    is_inlier: NDArray
    mapped: NDArray


def refine_selective(
    color_map: ColorMap, pairs: Correspondences, inliers: Inliers, n_colors: int
) -> Refinement | None:
    """Refine a map of RGB colours that misses part of its pairs, or return None if it does not."""
    x, y = pairs.source, pairs.reference
    if x.shape[1] != 3 or not 0 < inliers.noise <= _MAX_NOISE:  # pairs by content have none
        return None
    mapped, spread = map_colors(color_map, x), np.sqrt(y.var(axis=0).sum())
    before = residuals = clipped_residuals(x, y, mapped)
    level = np.sqrt(np.mean(lengths(y) ** 2))
    is_large = before > max(_LARGE * level, _LARGE_MEDIANS * np.median(before))
    if np.count_nonzero(is_large & inliers.is_inlier) < _MIN_LARGE:
        return None

    groups = np.arange(len(x)) if pairs.is_table else pairs.patches
    is_held_out = (np.random.default_rng(0).random(groups.max() + 1) < _HELD_OUT)[groups]
    low, high = np.sort([patch_variances(z, pairs.patches) / z.var(0).sum() for z in (x, y)], 0)
    may_join = high <= _MAX_VARIANCE_RATIO * low
    is_inlier, squares = inliers.is_inlier, np.zeros(len(x))
    for most_left in _MAX_LEFT:
        is_inlier = is_inlier | (may_join & (residuals < _THRESHOLD * spread))
        squares += np.minimum(residuals, _THRESHOLD * spread) ** 2
        used = is_inlier & ~is_held_out
        weights = 1 + _EMPHASIS * squares[used] / (squares[used].mean() or 1.0)
        color_map = _refitted(color_map, x[used], y[used], weights, n_colors)
        residuals = clipped_residuals(x, y, mapped := map_colors(color_map, x))
        is_judged = is_held_out & is_inlier
        if residuals[is_judged & is_large].sum() >= most_left * before[is_judged & is_large].sum():
            return None
    if residuals[is_judged].sum() > before[is_judged].sum():
        return None
    return Refinement(color_map, is_inlier, mapped[is_inlier])


def _refitted(
    color_map: ColorMap, source: NDArray, reference: NDArray, weights: NDArray, n_colors: int
) -> ColorMap:
    """Move a map to a palette of the weighted source colours, and correct it by its residuals."""
    colors, _ = cluster(source, weights, n_colors)
    labels = NearestColor(colors)(source)
    counts = np.bincount(labels, minlength=len(colors)).clip(1)
    masses, moves = counts / counts.sum(), map_colors(color_map, colors) - colors
    for _ in range(_TWICINGS):
        errors = reference - map_colors(color_map, source)
        moves = moves + sum_by(labels, errors, len(colors)) / counts[:, None]
        color_map = ColorMap(colors, masses, moves, "smooth", pair_noise=_PAIR_NOISE)
    return color_map
