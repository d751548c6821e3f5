"""Outlier rejection for correspondences: telling a change of colour from a change of content.

`find_inliers` starts from an affine map fitted by least median of squares (LMedS). It then
alternates a Gaussian RBF ridge regression on the inliers with a new choice of inliers. A true
change of colour is thus followed into ever further colours, while an occluder such as a cloud is
contradicted by the same colours elsewhere. An object with colours of its own is contradicted only
in the other direction, so the regression runs both ways, and an inlier must pass both.

`tukey_weights` is for pairs whose colours have been brought together already.

The effect of the tuned constants is measured by benchmarks/views.py.

References
----------
P. J. Rousseeuw, "Least median of squares regression", Journal of the American Statistical
Association 79(388), 871-880, 1984.

A. E. Beaton and J. W. Tukey, "The fitting of power series, meaning polynomials, illustrated on
band-spectroscopic data", Technometrics 16(2), 147-185, 1974.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._match.pairs._correspondences import (
    Correspondences,
    detail_correlation,
    patch_correlations,
    patch_means,
    patch_variances,
)
from skregot._utils._memo import memoized
from skregot.color._gaussian_process import gaussian_rbf
from skregot.color._kmeans import NearestColor, cluster, distinct_colors
from skregot.color._quantiles import weighted_quantile_index

# LMedS: the pairs that it draws, its starts, and the refits to the better half after each start.
_LMEDS_PAIRS, _LMEDS_STARTS, _LMEDS_STEPS = 2**10, 24, 4
# Added to the median residual, as a fraction of the targets' spread. Without it, a constant map
# that fits a plain majority exactly would win, as on a black and white chart.
_RESIDUAL_FLOOR = 0.01
_RBF_WIDTH = 0.8  # as a fraction of the inputs' spread
# Scales of the constant and linear features. They are large so that the ridge acts on the RBFs
# alone.
_LEVEL_WEIGHT, _SLOPE_WEIGHT = 100.0, 10.0
_RIDGE = 1e-4  # for weights that sum to at most 1
# Where the inliers are sparse, the threshold grows by this many standard errors of the prediction,
# up to this fraction of the targets' spread.
_STANDARD_ERRORS, _MAX_UNCERTAINTY = 10.0, 0.5
# Away from all inliers, it grows by this fraction of the distance to them. A new object, whose
# target is among the known colours, has a residual of that whole distance.
_SLOPE_ERROR = 0.4
_WHITE = 0.98  # the level from which a value may be clipped


class RbfFeatures:
    """The features of a colour regression: a constant, the channels, and Gaussian RBFs.

    `colors` (n, d) and their `weights`, which sum to 1, set the scale. Calling it on colours (k, d)
    returns (k, 1 + d + len(centres)).
    """

    def __init__(self, colors: NDArray, weights: NDArray, centres: NDArray) -> None:
        self._mean, self._spread = weights @ colors, _weighted_spread(colors, weights) or 1.0
        self._centres = (centres - self._mean) / self._spread

    def __call__(self, colors: NDArray) -> NDArray:
        points, centres = (colors - self._mean) / self._spread, self._centres
        n, d = points.shape
        features = np.empty((n, 1 + d + len(centres)))
        features[:, 0], features[:, 1 : 1 + d] = _LEVEL_WEIGHT, _SLOPE_WEIGHT * points
        left = np.column_stack([points, lengths(points) ** 2, np.ones(n)])
        right = np.vstack([-2 * centres.T, np.ones(len(centres)), lengths(centres) ** 2])
        squares = (left @ (right / _RBF_WIDTH**2)).astype(np.float32)
        features[:, 1 + d :] = gaussian_rbf(np.maximum(squares, 0, out=squares), floor=-30)
        return features


class Prediction(NamedTuple):
    """What an `RbfRegression` says of some colours, in the units of its targets."""

    targets: NDArray  # (n, d), with the nonlinear part capped at its largest among the inliers
    uncertainty: NDArray  # (n,): the amount to add to the inlier threshold
    gaps: NDArray  # (n,): the distance from the inliers


class RbfRegression:
    """A weighted ridge regression on `RbfFeatures`, with an estimate of its uncertainty."""

    def __init__(self, features: NDArray, targets: NDArray, weights: NDArray) -> None:
        self.mean = weights @ targets / weights.sum()
        self.spread = _weighted_spread(targets, weights / weights.sum())
        factors, normal = ridge_regression(features, targets, weights)
        self._root = np.linalg.inv(np.linalg.cholesky(normal)).T
        # The fitted RBF coefficients estimate how nonlinear the map is where it is unknown.
        n_affine = 1 + targets.shape[1]
        self._rbf_deviation = np.sqrt(_RIDGE * np.mean(factors[n_affine:] ** 2))
        self._is_known = np.zeros(features.shape[1] - n_affine, bool)
        self._is_known[features[:, n_affine:].argmax(axis=1)[weights > 0]] = True
        points = features[:, 1:n_affine] / _SLOPE_WEIGHT
        self._gain = self.spread / (_weighted_spread(points, weights / weights.sum()) or 1.0)
        self._affine, _ = ridge_regression(features[:, :n_affine], targets, weights)
        factors[:n_affine] -= self._affine
        self._nonlinear = factors
        self._furthest = lengths(features @ factors)[weights > 0].max()

    def __call__(self, features: NDArray) -> Prediction:
        n_affine = len(self._affine)
        nonlinear = features @ self._nonlinear
        overshoot = np.maximum(lengths(nonlinear) / (self._furthest + 1e-12), 1)
        targets = features[:, :n_affine] @ self._affine + nonlinear / overshoot[:, None]
        rbfs = features[:, n_affine:]
        closeness = rbfs[np.arange(len(rbfs)), nearest := rbfs.argmax(axis=1)]
        is_new = ~self._is_known[nearest]
        closeness[is_new] = rbfs[is_new][:, self._is_known].max(axis=1)
        gaps = _RBF_WIDTH * np.sqrt(-2 * np.log(closeness)) * self._gain
        errors = self._rbf_deviation * lengths(features @ self._root)
        among_known = np.minimum(_STANDARD_ERRORS * errors, _MAX_UNCERTAINTY * self.spread)
        return Prediction(targets, np.maximum(among_known, _SLOPE_ERROR * gaps), gaps)


def lmeds_affine(
    inputs: NDArray, targets: NDArray, features: NDArray, weights: NDArray, rng: np.random.Generator
) -> NDArray:
    """Fit an affine map from `inputs` to `targets` (n, d) by LMedS, and return its predictions.

    `features` are the inputs' `RbfFeatures`, and `weights` the probabilities of drawing each pair.
    """
    all_features = features[:, : 1 + inputs.shape[1]]
    drawn = rng.choice(len(features), _LMEDS_PAIRS, p=weights)
    # All the starts run at once, along a first axis. The pairs are along the last.
    x, y, features = (
        np.ascontiguousarray(part[drawn].T) for part in (inputs, targets, all_features)
    )
    kept = np.zeros((_LMEDS_STARTS, _LMEDS_PAIRS), bool)
    kept[0] = True
    for start in range(1, _LMEDS_STARTS, 2):
        kept[start, rng.choice(_LMEDS_PAIRS, len(features) + 1)] = True
    # In many channels, a plain gain through two pairs is likelier to be clean.
    first = np.arange(2, _LMEDS_STARTS, 2)
    rises, runs = (lengths((side[:, first] - side[:, first + 1]).T) for side in (y, x))
    gains = (rises / np.where(runs, runs, 1))[:, None, None]
    kept[first] = _better_half(y - y.T[first, :, None] - gains * (x - x.T[first, :, None]))[0]

    whole_contrast, covariance = np.sqrt(y.var(axis=1).sum()), np.cov(features, bias=True)
    fits, scores = [], []
    for _ in range(_LMEDS_STEPS):
        weighted = features * (kept / kept.sum(axis=1, keepdims=True))[:, None]
        normal = weighted @ features.T + _RIDGE * np.eye(len(features))
        fits.append(factors := np.linalg.solve(normal, weighted @ y.T))
        kept, medians = _better_half(y - factors.swapaxes(1, 2) @ features)
        # A constant map fits a plain majority perfectly, so the score rewards contrast too.
        variances = np.maximum((covariance @ factors * factors).sum(axis=(1, 2)), 0)
        contrasts = np.minimum(np.sqrt(variances), whole_contrast)
        scores.append((medians + _RESIDUAL_FLOOR * whole_contrast) / (contrasts + 1e-12))
    start, step = divmod(int(np.transpose(scores).argmin()), _LMEDS_STEPS)
    return all_features @ fits[step][start]


def _better_half(errors: NDArray) -> tuple[NDArray, NDArray]:
    """Return masks (k, n) of the errors (k, d, n) up to their median length, and the medians."""
    residuals = np.sqrt(np.einsum("kcn,kcn->kn", errors, errors))
    half = residuals.shape[1] // 2
    ranked = np.partition(residuals, half)
    medians = (ranked[:, :half].max(axis=1) + ranked[:, half]) / 2
    return residuals <= medians[:, None], medians


def clipped_residuals(inputs: NDArray, targets: NDArray, predicted: NDArray) -> NDArray:
    """Return the residuals' lengths (n,), without the errors that clipping at 0 or 1 explains."""
    errors = targets - predicted
    may_exceed = _is_white(inputs) | (targets == 0)
    may_lack = (inputs == 0) | _is_white(targets)
    return lengths(errors * ~np.where(errors > 0, may_exceed, may_lack))


def _is_white(colors: NDArray) -> NDArray:
    return (colors > _WHITE) & (colors <= 1)


def _weighted_spread(colors: NDArray, weights: NDArray) -> float:
    return float(np.sqrt((weights * lengths(colors - weights @ colors) ** 2).sum()))


def lengths(vectors: NDArray) -> NDArray:
    """Return the Euclidean length (n,) of each row."""
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def ridge_regression(
    features: NDArray, targets: NDArray, weights: NDArray
) -> tuple[NDArray, NDArray]:
    """Return a weighted ridge regression's coefficients (k, d) and its normal matrix (k, k)."""
    weighted = (features * weights[:, None]).T
    normal = weighted @ features + _RIDGE * np.eye(features.shape[1])
    return np.linalg.solve(normal, weighted @ targets), normal


# The pairs that the regressions are fitted to, and those that are then classified at a time.
_TRIAL_PAIRS, _PAIRS_AT_ONCE = 2**13, 2**12
_ROUNDS = 8  # of refitting and classifying, at most
_N_RBFS = 48  # at most, centred on clusters of the colours
# The most that a colour cluster weighs, over the median cluster.
_MAX_CLUSTER_WEIGHT = 2.0
# Inliers have a residual under this many times the median. That threshold is kept between these
# fractions of the targets' spread.
_INLIER_MEDIANS, _THRESHOLD_LIMITS = 3.5, np.array([0.04, 0.45])
_MIN_THRESHOLD = 0.13  # of the inliers' own spread, since the regression is only approximate
_QUORUM = 0.7  # the fraction of a patch that must pass for any of its pairs to be inliers
# A patch is clean if the first fraction of it passes. If the second fraction of the inliers is in
# clean patches, the others lie on the edge of an occluder, and are dropped.
_CLEAN, _MOSTLY_CLEAN = 0.95, 0.9
_BACKWARD_SLACK = 2.0  # widens the backward threshold if the registration is not exact
# The cosine between prediction and target, and the correlation within the patch, from which a pair
# far from all inliers is accepted.
_SAME_DIRECTION, _SAME_DETAIL = 0.9, 0.8
_MIN_PAIRS_PER_UNKNOWN = 4  # of an affine map, below which every pair is kept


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
    trial = pairs.only((rng.random(groups.max() + 1) < _TRIAL_PAIRS / n)[groups])
    slack = 1.0 if is_exact else _BACKWARD_SLACK
    forward, backward, normalized = _grow_inliers(trial, slack, rng)
    if len(trial.source) < n:
        normalized = np.empty(n)
        for start in range(0, n, _PAIRS_AT_ONCE):
            part = slice(start, start + _PAIRS_AT_ONCE)
            x, y = pairs.source[part], pairs.reference[part]
            normalized[part] = np.maximum(
                forward.normalized_residuals(x, y), backward.normalized_residuals(y, x) / slack
            )
    is_inlier = _patch_vote(normalized, pairs.patches)
    if is_exact:
        is_clean = (patch_means(normalized <= 1, pairs.patches) >= _CLEAN) | (pairs.patches < 0)
        if is_clean[is_inlier].sum() >= _MOSTLY_CLEAN * is_inlier.sum():
            is_inlier &= is_clean

    unexplained = forward.noise * _weighted_spread(trial.source, forward.weights)
    plainest = _quantile(patch_variances(trial.source, trial.patches), forward.weights, 0.25) ** 0.5
    correlation = detail_correlation(forward.predicted, trial.reference, trial.patches)
    return Inliers(is_inlier, forward.noise, min(unexplained, plainest) / d**0.5, correlation)


def _grow_inliers(
    pairs: Correspondences, slack: float, rng: np.random.Generator
) -> tuple["_RobustRegression", "_RobustRegression", NDArray]:
    """Return both regressions, and the pairs' normalised residuals (n,) under them."""
    source_centres, source_weights = balancing_weights(pairs.source)
    reference_centres, reference_weights = balancing_weights(pairs.reference)
    weights = np.minimum(source_weights, reference_weights)
    forward = _RobustRegression(pairs.source, pairs.reference, source_centres, weights)
    backward = _RobustRegression(pairs.reference, pairs.source, reference_centres, weights)
    has_one_detail = patch_correlations(pairs.source, pairs.reference, pairs.patches) > _SAME_DETAIL

    is_inlier = _patch_vote(
        np.maximum(forward.start(rng), backward.start(rng) / slack), pairs.patches
    )
    for _ in range(_ROUNDS):
        before = is_inlier
        normalized = np.maximum(forward.refit(before), backward.refit(before) / slack)
        # A bright object on a dark backdrop is far from all inliers too, but in both images.
        is_foreground = has_one_detail & forward.extrapolates() & backward.extrapolates()
        is_inlier = _patch_vote(normalized, pairs.patches) | is_foreground
        if np.count_nonzero(before != is_inlier) <= len(is_inlier) // 2000:
            break
    return forward, backward, normalized


class _RobustRegression:
    """The regression in one direction. A normalised residual is at most 1 for an inlier."""

    def __init__(
        self, inputs: NDArray, targets: NDArray, centres: NDArray, weights: NDArray
    ) -> None:
        self._inputs, self._targets = inputs, targets
        self._limits = _THRESHOLD_LIMITS * _weighted_spread(targets, weights / weights.sum()) + 1e-9
        unclipped = ~_is_white(inputs).any(axis=1)  # no map can follow the others
        weights = weights * unclipped if unclipped.mean() > 0.1 else weights
        self.weights = weights / weights.sum()
        self._features_of = RbfFeatures(inputs, self.weights, centres)
        self._features = self._features_of(inputs)

    def start(self, rng: np.random.Generator) -> NDArray:
        """Return the normalised residuals (n,) of the LMedS fit."""
        predicted = lmeds_affine(self._inputs, self._targets, self._features, self.weights, rng)
        residuals = clipped_residuals(self._inputs, self._targets, predicted)
        return residuals / max(
            _INLIER_MEDIANS * _quantile(residuals, self.weights), self._limits[0]
        )

    def refit(self, is_inlier: NDArray) -> NDArray:
        """Fit to these inliers, and return the normalised residuals (n,) of all the pairs."""
        weights = self.weights * is_inlier
        self._map = RbfRegression(
            self._features, self._targets, weights if weights.any() else self.weights
        )
        self.predicted, uncertainty, self._gaps = self._map(self._features)
        residuals = clipped_residuals(self._inputs, self._targets, self.predicted)
        spread = self._map.spread
        median = _quantile(residuals, self.weights)
        self.noise = median / spread if spread > 1e-9 else 0.0
        self._threshold = max(
            np.clip(_INLIER_MEDIANS * median, *self._limits), _MIN_THRESHOLD * spread
        )
        return residuals / (self._threshold + uncertainty)

    def extrapolates(self) -> NDArray:
        """Return a mask of the pairs that are far from all inliers, in the predicted direction."""
        first, second = self.predicted - self._map.mean, self._targets - self._map.mean
        products = np.einsum("ij,ij->i", first, second)
        same_direction = products > _SAME_DIRECTION * lengths(first) * lengths(second)
        return same_direction & (self._gaps > self._map.spread)

    def normalized_residuals(self, inputs: NDArray, targets: NDArray) -> NDArray:
        """Return the normalised residuals of any pairs under the last fit."""
        predicted, uncertainty, _ = self._map(self._features_of(inputs))
        return clipped_residuals(inputs, targets, predicted) / (self._threshold + uncertainty)


def balancing_weights(colors: NDArray) -> tuple[NDArray, NDArray]:
    """Return RBF centres (k, d) for colours (n, d), and weights (n,) that cap large clusters.

    Under those weights, no plain backdrop or cloud is a majority.
    """
    centres, counts = distinct_colors(colors)
    if len(centres) > _N_RBFS:
        centres, _ = cluster(centres, counts, _N_RBFS)
    labels = NearestColor(centres)(colors)
    sizes = np.bincount(labels)
    return centres, np.minimum(1, _MAX_CLUSTER_WEIGHT * np.median(sizes[sizes > 0]) / sizes[labels])


def _patch_vote(normalized: NDArray, patches: NDArray) -> NDArray:
    """Return the inlier mask. Occluders are contiguous, so a patch outvotes its few exceptions."""
    has_quorum = patch_means(normalized <= 1, patches) >= _QUORUM
    return np.where(patches < 0, normalized <= 1, has_quorum & (normalized <= 2))


def _quantile(values: NDArray, weights: NDArray, fraction: float = 0.5) -> float:
    return float(values[weighted_quantile_index(values, weights, fraction)])


# The biweight's cutoff is this many median residuals, or this fraction of the RMS level if that is
# more, plus this fraction of the local contrast, to allow for misregistration.
_BIWEIGHT_MEDIANS, _BIWEIGHT_MIN_CUTOFF, _BIWEIGHT_DETAIL = 4.0, 0.03, 0.5
# Caps the median residual, over the RMS level, since most pairs may be under a cloud. Only noise
# can raise the cap.
_BIWEIGHT_MAX_MEDIAN = 0.08
_FALLBACK_WEIGHT = 1e-6  # if every pair is rejected, so that weighted means stay defined


def tukey_weights(first: NDArray, second: NDArray, patches: NDArray, so_far: NDArray) -> NDArray:
    """Return Tukey's biweight (n,) of the residuals between colours (n, d) that should be equal.

    A pair's residual is at least the RMS of its patch. The scale is estimated from the pairs with a
    positive weight in `so_far` (n,).
    """
    counted = so_far > 0
    if not counted.any():
        return so_far
    squares = lengths(first - second) ** 2
    residuals = np.sqrt(np.maximum(squares, patch_means(squares, patches) * (patches >= 0)))
    level = np.sqrt(np.mean(lengths(second)[counted] ** 2))
    noise = np.sqrt(np.median(patch_variances(first - second, patches)[counted]))
    median = min(np.median(residuals[counted]), max(_BIWEIGHT_MAX_MEDIAN * level, noise))
    threshold = max(_BIWEIGHT_MEDIANS * median, _BIWEIGHT_MIN_CUTOFF * level, 1e-12)
    variances = np.minimum(patch_variances(first, patches), patch_variances(second, patches))
    limits = threshold + _BIWEIGHT_DETAIL * np.sqrt(variances) * (patches >= 0)
    weights = np.maximum(1 - (residuals / limits) ** 2, 0) ** 2
    return weights if weights.any() else _FALLBACK_WEIGHT * counted
