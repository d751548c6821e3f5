"""Outlier rejection for correspondences: telling a change of colour from a change of content.

`find_inliers` alternates a `RobustRegression` with a new choice of inliers. An occluder such as a
cloud is contradicted by the same colours elsewhere. An object with colours of its own is
contradicted only in the other direction, so the regression runs both ways, and an inlier must pass
both. Occluders are contiguous, so the pairs of a patch then vote.

`pair_weights` is for pairs whose colours have been brought together already.

The effect of the tuned constants is measured by benchmarks/views.py.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._fitter import Correspondences
from skregot._fit._regression import robust_weights
from skregot._match.pairs._correspondences import (
    detail_correlation,
    patch_correlations,
    patch_means,
    patch_variances,
)
from skregot._match.pairs._robust_regression import RobustRegression, lengths, weighted_spread
from skregot._utils._memo import memoized
from skregot.color._kmeans import NearestColor, cluster, distinct_colors
from skregot.color._quantiles import weighted_quantile

_MIN_PAIRS_PER_UNKNOWN = 4  # of an affine map, below which every pair is kept
_PAIRS_FITTED = 2**13  # to which the regressions are fitted
_PAIRS_AT_ONCE = 2**12  # that are then classified at a time
_MAX_ROUNDS = 8  # of refitting and classifying
_N_RBFS = 48  # at most, centred on clusters of the colours
_MAX_CLUSTER_WEIGHT = 2.0  # over that of the median cluster
_BACKWARD_SLACK = 2.0  # widens the backward threshold if the registration is not exact
_QUORUM = 0.7  # the fraction of a patch that must pass for any of its pairs to be inliers
_CLEAN = 0.95  # the fraction that passes in a clean patch
# If this fraction of the inliers is in clean patches, the others lie on the edge of an occluder.
_MOSTLY_CLEAN = 0.9
_SAME_DETAIL = 0.8  # the correlation in a patch from which its pairs may be far from all inliers


class Inliers(NamedTuple):
    """A mask (n,) of the pairs that one colour map explains, and estimates of their noise."""

    is_inlier: NDArray
    noise: float  # the median residual, over the reference's spread
    source_noise: float  # an upper bound on the source's noise in each channel
    correlation: float  # the correlation of the two pictures' fine detail

    @property
    def counted(self) -> NDArray:
        """The mask of the inliers or, if there are none, of all the pairs."""
        return self.is_inlier if self.is_inlier.any() else np.ones_like(self.is_inlier)

    def kept(self, pairs: Correspondences) -> Correspondences:
        """Return the pairs that `counted` marks."""
        return pairs.only(self.counted)


@memoized(16)
def find_inliers(pairs: Correspondences, seed: int, is_exact: bool) -> Inliers:
    """Classify correspondences as inliers or outliers.

    `is_exact` says that the images were given in register, so that no residual is due to
    misalignment. Pairs by content are all inliers, since their matching was robust already.
    """
    n, d = pairs.source.shape
    if n < _MIN_PAIRS_PER_UNKNOWN * (d + 1) or pairs.match == "content":
        return Inliers(np.ones(n, bool), 0.0, 0.0, 1.0)
    rng = np.random.default_rng(seed)
    groups = np.where(pairs.patches < 0, np.arange(n), pairs.patches)
    is_group_fitted = rng.random(groups.max() + 1) < _PAIRS_FITTED / n
    fitted = pairs.only(is_group_fitted[groups])
    slack = 1.0 if is_exact else _BACKWARD_SLACK
    forward, backward, residuals = _grow_inliers(fitted, slack, rng)

    if len(fitted.source) < n:
        residuals = np.empty(n)
        for start in range(0, n, _PAIRS_AT_ONCE):
            part = slice(start, start + _PAIRS_AT_ONCE)
            residuals[part] = np.maximum(
                forward.normalized_residuals(pairs.source[part], pairs.reference[part]),
                backward.normalized_residuals(pairs.reference[part], pairs.source[part]) / slack,
            )
    is_inlier = _patch_vote(residuals, pairs.patches)
    if is_exact:
        is_clean = (patch_means(residuals <= 1, pairs.patches) >= _CLEAN) | (pairs.patches < 0)
        if is_clean[is_inlier].sum() >= _MOSTLY_CLEAN * is_inlier.sum():
            is_inlier &= is_clean

    # The source's noise is at most what the map leaves unexplained, and what plain patches show.
    unexplained = forward.noise * weighted_spread(fitted.source, forward.weights)
    variances = patch_variances(fitted.source, fitted.patches)
    plainest = weighted_quantile(variances, forward.weights, 0.25) ** 0.5
    correlation = detail_correlation(forward.prediction.targets, fitted.reference, fitted.patches)
    return Inliers(is_inlier, forward.noise, min(unexplained, plainest) / d**0.5, correlation)


def _grow_inliers(
    pairs: Correspondences, slack: float, rng: np.random.Generator
) -> tuple[RobustRegression, RobustRegression, NDArray]:
    """Return both regressions, and the pairs' normalised residuals (n,) under them."""
    source_centres, source_weights = _balancing_weights(pairs.source)
    reference_centres, reference_weights = _balancing_weights(pairs.reference)
    weights = np.minimum(source_weights, reference_weights)
    forward = RobustRegression(pairs.source, pairs.reference, source_centres, weights)
    backward = RobustRegression(pairs.reference, pairs.source, reference_centres, weights)
    has_one_detail = patch_correlations(pairs.source, pairs.reference, pairs.patches) > _SAME_DETAIL

    residuals = np.maximum(forward.start(rng), backward.start(rng) / slack)
    is_inlier = _patch_vote(residuals, pairs.patches)
    for _ in range(_MAX_ROUNDS):
        was_inlier = is_inlier
        residuals = np.maximum(forward.refit(was_inlier), backward.refit(was_inlier) / slack)
        # A bright object on a dark backdrop is far from all inliers too, but in both images.
        is_foreground = has_one_detail & forward.extrapolates() & backward.extrapolates()
        is_inlier = _patch_vote(residuals, pairs.patches) | is_foreground
        if np.count_nonzero(was_inlier != is_inlier) <= len(is_inlier) // 2000:
            break
    return forward, backward, residuals


def _balancing_weights(colors: NDArray) -> tuple[NDArray, NDArray]:
    """Return RBF centres (k, d) for colours (n, d), and weights (n,) that cap large clusters.

    Under those weights, no plain backdrop or cloud is a majority.
    """
    centres, counts = distinct_colors(colors)
    if len(centres) > _N_RBFS:
        centres, _ = cluster(centres, counts, _N_RBFS)
    labels = NearestColor(centres)(colors)
    sizes = np.bincount(labels)
    largest = _MAX_CLUSTER_WEIGHT * np.median(sizes[sizes > 0])
    return centres, np.minimum(1, largest / sizes[labels])


def _patch_vote(residuals: NDArray, patches: NDArray) -> NDArray:
    """Return the inlier mask for normalised residuals. A patch outvotes its few exceptions."""
    has_quorum = patch_means(residuals <= 1, patches) >= _QUORUM
    return np.where(patches < 0, residuals <= 1, has_quorum & (residuals <= 2))


_CUTOFF_MEDIANS = 4.0
_MAX_MEDIAN = 0.08  # over the RMS level, since most pairs may be under a cloud
_MIN_CUTOFF = 0.03  # over the RMS level
_DETAIL_SLACK = 0.5  # of the local contrast, which allows for misregistration
_SCALE = 0.8  # of the weights, over the cutoff
_FALLBACK_WEIGHT = 1e-6  # if every pair is rejected, so that weighted means stay defined


def pair_weights(first: NDArray, second: NDArray, patches: NDArray, so_far: NDArray) -> NDArray:
    """Return robust weights (n,) for the residuals between colours (n, d) that should be equal.

    A pair's residual is at least the RMS of its patch, and its weight is 0 beyond the cutoff

        max(4 min(median residual, max(0.08 level, noise)), 0.03 level) + local contrast / 2

    with the median, the level and the noise taken over the pairs that have weight `so_far` (n,).
    """
    is_counted = so_far > 0
    if not is_counted.any():
        return so_far
    in_patch = patches >= 0
    squares = lengths(first - second) ** 2
    residuals = np.sqrt(np.maximum(squares, patch_means(squares, patches) * in_patch))
    level = np.sqrt(np.mean(lengths(second)[is_counted] ** 2))
    noise = np.sqrt(np.median(patch_variances(first - second, patches)[is_counted]))
    median = min(np.median(residuals[is_counted]), max(_MAX_MEDIAN * level, noise))
    cutoff = max(_CUTOFF_MEDIANS * median, _MIN_CUTOFF * level, 1e-12)
    variances = np.minimum(patch_variances(first, patches), patch_variances(second, patches))
    cutoffs = cutoff + _DETAIL_SLACK * np.sqrt(variances) * in_patch
    weights = robust_weights(residuals, _SCALE * cutoffs) * (residuals < cutoffs)
    return weights if weights.any() else _FALLBACK_WEIGHT * is_counted
