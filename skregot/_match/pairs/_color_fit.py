"""The regression of a colour map on inlier pairs, at the colours of the source's palette.

For the pairs (u, v), with A their affine trend, the palette colour x goes to

    T(x) = C(A x + robust mean of v - A u over the pairs whose u is nearest to x)

Regression on noisy pairs shrinks towards the mean, so the quantile curves C restore the darkest and
brightest tones. `lam` then smooths all of T but its affine part.

An edit of one hue changes too quickly over colour for that, and for the rejection of outliers. So
if most residuals are tiny and a few are large, the palette is clustered again with more weight on
those, and T is corrected by its own residuals, which is Tukey's twicing. Pairs that the finer map
explains become inliers, so each round follows the edit further. Held-out pairs must confirm it.

The effect of the tuned constants is measured by benchmarks/views.py.

References
----------
J. W. Tukey, "Exploratory Data Analysis", Addison-Wesley, 1977.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._config import FitConfig
from skregot._fit._fitter import Correspondences
from skregot._fit._regression import robust_weights, smoothed, smoothing_width
from skregot._match.pairs._correspondences import patch_variances
from skregot._match.pairs._inliers import Inliers
from skregot._match.pairs._robust_regression import clipped_residuals, lengths
from skregot._utils._memo import memoized
from skregot.color._curves import apply_curves, curve_knots
from skregot.color._gaussian_transport import regression_matrix
from skregot.color._kmeans import NearestColor, cluster
from skregot.color._map import ColorMap, map_colors
from skregot.color._palette import Palette, weighted
from skregot.transport._penalties import sum_by

_N_REWEIGHTINGS = 2  # of each palette colour's robust mean
_ROBUST_SCALE = 4.5  # there, in median residuals
_BLUR = 1.5  # the width over which the map is smoothed, over the source's noise
_MIN_PAIR_NOISE = 3e-6  # of the Gaussian process that extends the map, for unlimited pairs
_PRIOR_DEVIATION = 0.08  # of the map, over the reference's spread. It sets that noise for few.


class ColorFit(NamedTuple):
    """A palette of the source's inliers, and where the map takes it."""

    source: Palette
    displacements: NDArray  # (n, d)
    target: Palette  # for each of the source's colours, the mean of its pairs in the reference
    pair_noise: float  # as `ColorMap` has it


def fit_colors(config: FitConfig, pairs: Correspondences, inliers: Inliers) -> ColorFit:
    """Fit the map to the pairs, of which there may be none."""
    kept = inliers.kept(pairs)
    source = config.palette(kept.source)
    if not len(kept.source):
        return ColorFit(source, source.colors, source, 0.0)
    ends, target = _regress(source, kept.source, kept.reference, inliers.source_noise)
    pair_noise = _MIN_PAIR_NOISE + (inliers.noise / _PRIOR_DEVIATION) ** 2 / len(kept.source)
    fit = ColorFit(source, ends - source.colors, target, pair_noise)
    if config.parameters.quantizer is None:  # or the palette is the user's choice
        fit = _refined(fit, pairs, inliers, config.parameters.n_colors) or fit
    width = smoothing_width(fit.source, config.settings.lam[0])
    return fit._replace(displacements=smoothed(fit.source, fit.displacements, width))


@memoized(16)
def _regress(palette: Palette, u: NDArray, v: NDArray, noise: float) -> tuple[NDArray, Palette]:
    """Return T (n, d) at a palette, and its target, for pairs whose `u` have this much noise."""
    n = len(palette.colors)
    labels = NearestColor(palette.colors)(u)
    even = np.full(len(labels), 1 / len(labels))
    trend = regression_matrix(Palette(u, even), v)
    offsets = (u - palette.colors[labels]) @ trend
    at_palette = v - offsets  # where each pair says that its palette colour goes

    ends = _means(at_palette, labels, even, n)
    for _ in range(_N_REWEIGHTINGS):
        residuals = lengths(at_palette - ends[labels])
        weights = robust_weights(residuals, _ROBUST_SCALE * np.median(residuals) + 1e-9)
        ends = _means(at_palette, labels, weights, n)
    # On a plain wall the two images' noise is independent, so all its colours have the same mean in
    # the reference. Unless the map is smoothed over that noise, the wall comes out flat.
    ends = smoothed(palette, ends, _BLUR * noise)

    predicted_knots = curve_knots(Palette(ends[labels] + offsets, even))
    ends = apply_curves(ends, predicted_knots, curve_knots(Palette(v, even)))
    return ends, Palette(_means(v, labels, even, n), palette.masses)


def _means(values: NDArray, labels: NDArray, weights: NDArray, count: int) -> NDArray:
    """Return the weighted mean (count, d) of the values (n, d) with each label."""
    sums = sum_by(labels, weights[:, None] * values, count)
    return sums / np.maximum(np.bincount(labels, weights, count), 1e-300)[:, None]


_MAX_NOISE = 0.05  # the `Inliers.noise` up to which pairs count as almost exact
# A residual is large from this fraction of the reference's RMS level, and this many medians.
_LARGE_FRACTION = 0.04
_LARGE_MEDIANS = 5.0
_MIN_LARGE = 24  # inliers with a large residual, without which nothing is refined
_HELD_OUT = 0.2  # the fraction of the patches
_MAX_LEFT = 0.8, 0.7, 0.6  # of the large residuals among those, after each round
_THRESHOLD = 0.13  # the residual of a new inlier, over the spread
# The most that its patch's relative variance may differ between the images. The soft edge of a
# cloud on a plain sky is continuous in colour too, but has detail in only one of them.
_MAX_VARIANCE_RATIO = 9.0
_N_TWICINGS = 2  # in each round
_EMPHASIS = 3.0  # the total weight of the squared residuals in the clustering, over the pixels'
_REFINED_NOISE = 1e-6  # of the Gaussian process, so that it follows rare colours too


def _refined(
    fit: ColorFit, pairs: Correspondences, inliers: Inliers, n_colors: int
) -> ColorFit | None:
    """Refine a map of RGB colours that misses part of its pairs, or return None if it does not."""
    u, v = pairs[:2]
    if u.shape[1] != 3 or not 0 < inliers.noise <= _MAX_NOISE:  # pairs by content have none
        return None
    first_residuals = residuals = clipped_residuals(u, v, _mapped(fit, u))
    level = np.sqrt(np.mean(lengths(v) ** 2))
    is_large = residuals > max(_LARGE_FRACTION * level, _LARGE_MEDIANS * np.median(residuals))
    is_inlier = inliers.is_inlier
    if np.count_nonzero(is_large & is_inlier) < _MIN_LARGE:
        return None

    groups = np.arange(len(u)) if pairs.is_table else pairs.patches
    is_held_out = (np.random.default_rng(0).random(groups.max() + 1) < _HELD_OUT)[groups]
    details = [patch_variances(side, pairs.patches) / side.var(axis=0).sum() for side in (u, v)]
    may_join = np.maximum(*details) <= _MAX_VARIANCE_RATIO * np.minimum(*details)
    threshold = _THRESHOLD * np.sqrt(v.var(axis=0).sum())
    squares = np.zeros(len(u))
    for most_left in _MAX_LEFT:
        is_inlier = is_inlier | (may_join & (residuals < threshold))
        squares += np.minimum(residuals, threshold) ** 2
        used = is_inlier & ~is_held_out
        weights = 1 + _EMPHASIS * squares[used] / (squares[used].mean() or 1.0)
        fit = _twiced(fit, u[used], v[used], weights, n_colors)
        residuals = clipped_residuals(u, v, _mapped(fit, u))
        is_judged = is_held_out & is_inlier
        judged_large = is_judged & is_large
        if residuals[judged_large].sum() >= most_left * first_residuals[judged_large].sum():
            return None
    return fit if residuals[is_judged].sum() <= first_residuals[is_judged].sum() else None


def _twiced(fit: ColorFit, u: NDArray, v: NDArray, weights: NDArray, n_colors: int) -> ColorFit:
    """Move a fit to a palette of the weighted colours `u`, and correct it by its residuals."""
    colors, _ = cluster(u, weights, n_colors)
    labels = NearestColor(colors)(u)
    even = np.ones(len(labels))
    palette = weighted(colors, np.bincount(labels, minlength=len(colors)).clip(1))
    target = Palette(_means(v, labels, even, len(colors)), palette.masses)
    displacements = _mapped(fit, colors) - colors
    for _ in range(_N_TWICINGS):
        displacements = displacements + _means(v - _mapped(fit, u), labels, even, len(colors))
        fit = ColorFit(palette, displacements, target, _REFINED_NOISE)
    return fit


def _mapped(fit: ColorFit, colors: NDArray) -> NDArray:
    color_map = ColorMap(*fit.source, fit.displacements, "smooth", pair_noise=fit.pair_noise)
    return map_colors(color_map, colors)
