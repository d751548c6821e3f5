"""A regression of one image's colours on another's, that ignores the pairs which it cannot explain.

It starts from an affine map fitted by least median of squares (LMedS). Each refit is a ridge
regression on Gaussian RBFs, f. The pair (u, v) has the normalised residual

    r = |v - f(u)| / (threshold + uncertainty(u))

and is an inlier if r ≤ 1. The threshold follows the median residual. The uncertainty grows away
from the inliers, so that each refit follows a true change into further colours.

The effect of the tuned constants is measured by benchmarks/views.py.

References
----------
P. J. Rousseeuw, "Least median of squares regression", Journal of the American Statistical
Association 79(388), 871-880, 1984.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._regression import ridge_regression
from skregot.color._gaussian_process import gaussian_rbf, pairwise_squares
from skregot.color._quantiles import weighted_quantile

_RBF_WIDTH = 0.8  # as a fraction of the inputs' spread
# Scales of the constant and linear features. They are large, so the ridge acts on RBFs alone.
_CONSTANT_SCALE = 100.0
_LINEAR_SCALE = 10.0
_RIDGE = 1e-4  # for weights that sum to at most 1

_THRESHOLD_MEDIANS = 3.5
_THRESHOLD_LIMITS = np.array([0.04, 0.45])  # as fractions of the spread of all the targets
_MIN_THRESHOLD = 0.13  # of the inliers' own spread, since the regression is only approximate
# Among the inliers, the uncertainty is this many standard errors, up to this much of the spread.
_STANDARD_ERRORS = 10.0
_MAX_UNCERTAINTY = 0.5
# Away from them, it is this fraction of the distance to them. A new object, whose target is among
# the known colours, has a residual of that whole distance.
_SLOPE_ERROR = 0.4
_SAME_DIRECTION = 0.9  # the cosine between a prediction and its target, both from the mean
_WHITE = 0.98  # the level from which a value may be clipped


class Prediction(NamedTuple):
    """What an `RbfRegression` says of some colours, in the units of its targets."""

    targets: NDArray  # (n, d)
    uncertainty: NDArray  # (n,)
    distances: NDArray  # (n,): from the inliers


class RbfRegression:
    """A weighted ridge regression on a constant, d channels and RBFs, with its uncertainty.

    Where nothing constrains the RBFs they could overshoot, so the nonlinear part of a prediction is
    capped at its largest among the inliers, which are the pairs that have weight.
    """

    def __init__(self, features: NDArray, targets: NDArray, weights: NDArray) -> None:
        n_affine = 1 + targets.shape[1]
        is_inlier = weights > 0
        self.mean = weights @ targets / weights.sum()
        self.spread = weighted_spread(targets, weights)
        input_spread = weighted_spread(features[:, 1:n_affine], weights) / _LINEAR_SCALE
        self._gain = self.spread / (input_spread or 1.0)

        self._affine, _ = ridge_regression(features[:, :n_affine], targets, weights, _RIDGE)
        self._nonlinear, normal = ridge_regression(features, targets, weights, _RIDGE)
        self._nonlinear[:n_affine] -= self._affine
        self._max_nonlinear = lengths(features @ self._nonlinear)[is_inlier].max()

        # The fitted RBFs' coefficients estimate how nonlinear the map is where it is unknown.
        deviation = np.sqrt(_RIDGE * np.mean(self._nonlinear[n_affine:] ** 2))
        self._covariance_root = deviation * np.linalg.inv(np.linalg.cholesky(normal)).T
        self._rbfs_with_inliers = n_affine + np.unique(
            features[is_inlier, n_affine:].argmax(axis=1)
        )

    def __call__(self, features: NDArray) -> Prediction:
        nonlinear = features @ self._nonlinear
        overshoot = np.maximum(lengths(nonlinear) / (self._max_nonlinear + 1e-12), 1)
        targets = features[:, : len(self._affine)] @ self._affine + nonlinear / overshoot[:, None]

        nearest_rbf = features.T[self._rbfs_with_inliers].max(axis=0)
        distances = _RBF_WIDTH * np.sqrt(-2 * np.log(nearest_rbf)) * self._gain
        standard_errors = lengths(features @ self._covariance_root)
        among_inliers = np.minimum(
            _STANDARD_ERRORS * standard_errors, _MAX_UNCERTAINTY * self.spread
        )
        return Prediction(targets, np.maximum(among_inliers, _SLOPE_ERROR * distances), distances)


class RobustRegression:
    """The regression of `targets` on `inputs` (n, d), which `start` begins and `refit` improves.

    After a refit, `prediction` is that for all the inputs, and `noise` is the median residual over
    the spread of the inliers' targets.
    """

    def __init__(
        self, inputs: NDArray, targets: NDArray, centres: NDArray, weights: NDArray
    ) -> None:
        """`centres` (k, d) are those of the RBFs, and `weights` (n,) those of the pairs."""
        self._inputs = inputs
        self._targets = targets
        self._limits = _THRESHOLD_LIMITS * weighted_spread(targets, weights) + 1e-9
        is_unclipped = ~_is_white(inputs).any(axis=1)  # no map can follow the others
        if is_unclipped.mean() > 0.1:
            weights = weights * is_unclipped
        self.weights = weights / weights.sum()
        self._origin = self.weights @ inputs
        self._unit = weighted_spread(inputs, weights) or 1.0
        self._centres = (centres - self._origin) / self._unit
        self._features = self._features_of(inputs)

    def start(self, rng: np.random.Generator) -> NDArray:
        """Return the normalised residuals (n,) of the LMedS fit."""
        affine = self._features[:, : 1 + self._inputs.shape[1]]
        drawn = rng.choice(len(affine), _LMEDS_PAIRS, p=self.weights)
        theta = lmeds_affine(self._inputs[drawn], self._targets[drawn], affine[drawn], rng)
        residuals = clipped_residuals(self._inputs, self._targets, affine @ theta)
        median = weighted_quantile(residuals, self.weights)
        return residuals / max(_THRESHOLD_MEDIANS * median, self._limits[0])

    def refit(self, is_inlier: NDArray) -> NDArray:
        """Fit to these inliers, and return the normalised residuals (n,) of all the pairs."""
        weights = self.weights * is_inlier
        self._fit = RbfRegression(
            self._features, self._targets, weights if weights.any() else self.weights
        )
        self.prediction = self._fit(self._features)
        residuals = clipped_residuals(self._inputs, self._targets, self.prediction.targets)
        median = weighted_quantile(residuals, self.weights)
        spread = self._fit.spread
        self.noise = median / spread if spread > 1e-9 else 0.0
        self._threshold = max(
            np.clip(_THRESHOLD_MEDIANS * median, *self._limits), _MIN_THRESHOLD * spread
        )
        return residuals / (self._threshold + self.prediction.uncertainty)

    def normalized_residuals(self, inputs: NDArray, targets: NDArray) -> NDArray:
        """Return the normalised residuals of any pairs under the last fit."""
        predicted, uncertainty, _ = self._fit(self._features_of(inputs))
        return clipped_residuals(inputs, targets, predicted) / (self._threshold + uncertainty)

    def extrapolates(self) -> NDArray:
        """Return a mask of the pairs that are far from all inliers, in the predicted direction."""
        predicted = self.prediction.targets - self._fit.mean
        observed = self._targets - self._fit.mean
        products = np.einsum("ij,ij->i", predicted, observed)
        is_parallel = products > _SAME_DIRECTION * lengths(predicted) * lengths(observed)
        return is_parallel & (self.prediction.distances > self._fit.spread)

    def _features_of(self, colors: NDArray) -> NDArray:
        """Return the features (n, 1 + d + k), each of which is contiguous."""
        points = (colors - self._origin) / self._unit
        squares = pairwise_squares(self._centres, points).astype(np.float32)
        rbfs = gaussian_rbf(np.maximum(squares, 0, out=squares), _RBF_WIDTH, floor=-30)
        return np.vstack([np.full(len(points), _CONSTANT_SCALE), _LINEAR_SCALE * points.T, rbfs]).T


_LMEDS_PAIRS = 2**10  # that are drawn
_LMEDS_STARTS = 24
_LMEDS_STEPS = 4  # refits to the better half, after each start
# Added to the median residual, as a fraction of the targets' spread. Without it, a constant map
# that fits a plain majority exactly would win, as on a black and white chart.
_RESIDUAL_FLOOR = 0.01


def lmeds_affine(
    inputs: NDArray, targets: NDArray, features: NDArray, rng: np.random.Generator
) -> NDArray:
    """Fit an affine map to `targets` (n, d) by LMedS, and return its coefficients (1 + d, d).

    `features` (n, 1 + d) are affine in the `inputs`, and n is even. A constant map would fit a
    plain majority perfectly, so a map's score is its median residual over the contrast it gives.
    """
    # All the starts run at once, along a first axis. The pairs are along the last.
    u, v, features = (np.ascontiguousarray(part.T) for part in (inputs, targets, features))
    n = len(inputs)

    # The starts are all the pairs, minimal subsets and, in turn with those, plain gains through two
    # pairs, which in many channels are likelier to be clean.
    is_used = np.zeros((_LMEDS_STARTS, n), bool)
    is_used[0] = True
    for start in range(1, _LMEDS_STARTS, 2):
        is_used[start, rng.choice(n, len(features) + 1)] = True
    even = np.arange(2, _LMEDS_STARTS, 2)
    rises = lengths(targets[even] - targets[even + 1])
    runs = lengths(inputs[even] - inputs[even + 1])
    gains = (rises / np.where(runs, runs, 1))[:, None, None]
    is_used[even], _ = _better_half(
        v - targets[even, :, None] - gains * (u - inputs[even, :, None])
    )

    spread = np.sqrt(v.var(axis=1).sum())
    covariance = np.cov(features, bias=True)
    thetas = []
    scores = []
    for _ in range(_LMEDS_STEPS):
        weighted = features * (is_used / is_used.sum(axis=1, keepdims=True))[:, None]
        normal = weighted @ features.T + _RIDGE * np.eye(len(features))
        theta = np.linalg.solve(normal, weighted @ v.T)
        is_used, medians = _better_half(v - theta.swapaxes(1, 2) @ features)
        contrasts = np.sqrt((covariance @ theta * theta).sum(axis=(1, 2)).clip(0, spread**2))
        thetas.append(theta)
        scores.append((medians + _RESIDUAL_FLOOR * spread) / (contrasts + 1e-12))
    return np.concatenate(thetas)[np.argmin(scores)]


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


def weighted_spread(colors: NDArray, weights: NDArray) -> float:
    """Return the weighted RMS distance of colours (n, d) from their mean."""
    centred = colors - weights @ colors / weights.sum()
    return float(np.sqrt(weights @ lengths(centred) ** 2 / weights.sum()))


def lengths(vectors: NDArray) -> NDArray:
    """Return the Euclidean length (n,) of each row."""
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
