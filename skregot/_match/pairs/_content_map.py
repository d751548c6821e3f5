"""The colour map of ``match="content"``: a MAP estimate from weighted, noisy pairs of colours.

Both colours of a pair are noisy, since they come from similar things and not from the same one. A
regression of one on the other would lose contrast. So, once one gain has equated their levels, the
displacement is regressed on the midpoint of each pair (u, v):

    v - u = Φ((u + v) / 2) θ

This treats both images alike, and for an affine Φ it equates their variances. The prior on θ is
Gaussian and centred on no change, so weak evidence gives a small and simple one.

The effect of the tuned constants is measured by benchmarks/shots.py.
"""

import numpy as np
from numpy.typing import NDArray

from skregot._fit._regression import ColorBasis, PerTerm, rms_level, robust_weights
from skregot.color._quantiles import weighted_quantile

# The prior standard deviations, on a scale where the RMS level is 0.5: of the part that all the
# channels have in common, of each channel's own, and of a change in saturation.
_COMMON_PRIOR = PerTerm(offset=0.035, gain=0.5, gamma=0.1, mix=0, knot=0.02)
_CHANNEL_PRIOR = PerTerm(offset=0.04, gain=0.25, gamma=0.2, mix=0.1, knot=0.006)
_SATURATION_PRIOR = 0.2
# With more channels than this, each gets only an offset, a gain and a gamma, which bounds the time.
_MAX_CURVED_CHANNELS = 16
_N_REWEIGHTINGS = 2
_ROBUST_SCALE = 1.3  # in median residuals
# Added to the residuals' covariance in every direction: this fraction of its trace, and this
# deviation.
_NOISE_RIDGE = 0.015
_MIN_NOISE = 0.002
_FIXED_POINT_STEPS = 4


class MidpointMap:
    """The map from `source` to `reference` colours (n, d). Calling it maps any colours (k, d).

    The `weights` (n,) sum to the number of independent observations that the pairs are worth.
    `predicted` (n, d) is an earlier estimate of the reference colours, for the first robust
    weights.
    """

    def __init__(
        self, source: NDArray, reference: NDArray, weights: NDArray, predicted: NDArray
    ) -> None:
        n_observations = weights.sum()
        weights = weights / n_observations
        self._source_unit = 2 * rms_level(source, weights)
        self._reference_unit = 2 * rms_level(reference, weights)
        u = source / self._source_unit
        v = reference / self._reference_unit
        self._basis = ColorBasis((u + v) / 2)
        values = self._basis((u + v) / 2)
        used = self._basis.of_channel
        used = used if len(used) <= _MAX_CURVED_CHANNELS else used[:, :3]
        prior = _prior_precision(self._basis, *used.shape)
        no_change = np.zeros(used.shape)
        no_change[:, 1] = (self._source_unit - self._reference_unit) / np.mean(
            [self._source_unit, self._reference_unit]
        )

        # With few observations, a residual is taken to be about as large as the change of contrast
        # that explains it. Otherwise a flat map would fit any plain reference.
        spreads = [np.sqrt(weights @ ((x - weights @ x) ** 2).mean(axis=1)) for x in (u, v)]
        floor = _MIN_NOISE**2 + (spreads[0] - spreads[1]) ** 2 / (1 + n_observations**2)
        residuals = v - predicted / self._reference_unit
        robust = weights
        for _ in range(_N_REWEIGHTINGS):
            squares = (residuals @ _precision(residuals, robust, floor) * residuals).sum(axis=1)
            scale = _ROBUST_SCALE * np.sqrt(weighted_quantile(squares, weights) + 1e-3)
            self.inlier_weights = robust_weights(np.sqrt(squares), scale)
            robust = weights * self.inlier_weights / (weights @ self.inlier_weights)
            precision = n_observations * _precision(residuals, robust, floor)

            # Generalised least squares, in which the channels' residuals are correlated.
            weighted = values * robust
            gram = (weighted @ values.T)[np.ix_(used.ravel(), used.ravel())]
            normal = gram * np.kron(precision, np.ones((used.shape[1],) * 2)) + prior
            right = np.take_along_axis((weighted @ (v - u) @ precision).T, used, axis=1)
            theta = np.linalg.solve(normal, right.ravel() + prior @ no_change.ravel())
            self._theta = theta.reshape(used.shape)
            residuals = v - u - self._basis.combined(self._theta, values)

    def __call__(self, colors: NDArray) -> NDArray:
        """Solve the model's equation for v, by fixed-point iteration on the midpoint."""
        u = midpoints = colors / self._source_unit
        for _ in range(_FIXED_POINT_STEPS):
            midpoints = u + self._basis.combined(self._theta, self._basis(midpoints)) / 2
        return (2 * midpoints - u) * self._reference_unit


def _prior_precision(basis: ColorBasis, d: int, count: int) -> NDArray:
    """Return the inverse covariance of θ, which has `count` coefficients for each of d channels."""
    saturation = np.zeros(basis.of_channel.shape)
    saturation[:, 3 : basis.n_broad] = _SATURATION_PRIOR * basis.mixes
    covariance = np.outer(saturation[:, :count], saturation[:, :count])
    covariance += np.kron(np.ones((d, d)), np.diag(basis.expanded(_COMMON_PRIOR)[:count] ** 2))
    covariance += np.kron(np.eye(d), np.diag(basis.expanded(_CHANNEL_PRIOR)[:count] ** 2))
    return np.linalg.inv(covariance)


def _precision(residuals: NDArray, weights: NDArray, floor: float) -> NDArray:
    """Return the inverse (d, d) of the residuals' second moments, with a floor on each variance."""
    second = residuals.T * weights @ residuals
    return np.linalg.inv(second + (_NOISE_RIDGE * np.trace(second) + floor) * np.eye(len(second)))
