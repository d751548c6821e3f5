"""The colour map of ``match="content"``: a MAP estimate from weighted, noisy pairs of colours.

Both colours of a pair are noisy, since they come from similar things and not from the same one. A
regression of one on the other would lose contrast. So, once one gain has equated their levels, the
displacement is regressed on the midpoint of each pair (u, v):

    v - u = Φ((u + v) / 2) θ

This treats both images alike, and for an affine Φ it equates their variances. The prior on θ is
Gaussian and centred on no change, so weak evidence gives a small and simple one.

The effect of the tuned constants is measured by benchmarks/shots.py.

References
----------
S. Geman and D. E. McClure, "Statistical methods for tomographic image reconstruction", Bulletin of
the International Statistical Institute 52(4), 5-21, 1987.
"""

import numpy as np
from numpy.typing import NDArray

from skregot.color._gaussian_process import gaussian_rbf
from skregot.color._quantiles import weighted_quantile_index

# The prior standard deviations of each basis function, on a scale where the RMS level is 0.5: of
# the part that all channels have in common, and of each channel's own.
_OFFSET, _GAIN, _GAMMA = (0.035, 0.04), (0.5, 0.25), (0.1, 0.2)
_KNOT, _SATURATION, _MIX = (0.02, 0.006), (0.2, 0.001), (0.0, 0.1)
_N_KNOTS = 6  # of the tone curve
# With more channels than this, each gets only an offset, a gain and a gamma, which bounds the time.
_MAX_CURVED_CHANNELS = 16
_TOE = 0.005  # keeps the slope of the gamma term finite at black
_REWEIGHTINGS, _ROBUST_SCALE = 2, 1.3  # IRLS steps, and the Geman-McClure scale in median residuals
# Added to the residuals' covariance in every direction: this fraction of its trace, and this
# deviation.
_NOISE_RIDGE, _MIN_NOISE = 0.015, 0.002
# With this many observations, a residual is taken to be at least half as large, in variance, as
# the change of contrast that explains it. Otherwise a flat map would fit any plain reference.
_FEW_OBSERVATIONS = 1.0
_FIXED_POINT_STEPS = 4


def rms_level(colors: NDArray, weights: NDArray | None = None) -> float:
    """Return the root mean square of all the values of colours (n, d), and never 0."""
    return float(np.sqrt(np.average((colors**2).mean(axis=1), weights=weights))) + 1e-9


class MidpointMap:
    """The map from `source` to `reference` colours (n, d). Calling it maps any colours (k, d).

    The `weights` (n,) sum to the number of independent observations that the pairs are worth.
    `predicted` (n, d) is an earlier estimate of the reference colours, for the first robust
    weights.
    """

    def __init__(
        self, source: NDArray, reference: NDArray, weights: NDArray, predicted: NDArray
    ) -> None:
        n_observations, weights = weights.sum(), weights / weights.sum()
        self._units = 2 * rms_level(source, weights), 2 * rms_level(reference, weights)
        start, end = source / self._units[0], reference / self._units[1]
        midpoints, moves = (start + end) / 2, end - start
        low, high = np.quantile(midpoints[::7], (0.01, 0.99))
        self._knots = np.linspace(low, max(high, low + 0.05), _N_KNOTS, dtype=np.float32)
        values = self._basis(midpoints)
        d, count, n = values.shape

        deviations = [_OFFSET, _GAIN, _GAMMA, *[_KNOT] * _N_KNOTS, _SATURATION, _MIX, _MIX]
        common, own = np.square(deviations[:count]).T
        prior = np.kron(np.eye(d), np.diag(1 / own))  # the inverse covariance, by Sherman-Morrison
        prior -= np.kron(np.ones((d, d)), np.diag(common / own / (own + d * common)))
        no_change = np.zeros((d, count))
        no_change[:, 1] = 2 * (self._units[0] - self._units[1]) / sum(self._units)

        spreads = [np.sqrt(weights @ ((x - weights @ x) ** 2).mean(axis=1)) for x in (start, end)]
        doubt = 1 / (1 + (n_observations / _FEW_OBSERVATIONS) ** 2)
        floor = _MIN_NOISE**2 + doubt * (spreads[0] - spreads[1]) ** 2
        residuals, robust = end - predicted / self._units[1], weights
        for _ in range(_REWEIGHTINGS):
            squares = (residuals @ _precision(residuals, robust, floor) * residuals).sum(axis=1)
            median = squares[weighted_quantile_index(squares, weights, 0.5)]
            self.inlier_weights = 1 / (1 + squares / (_ROBUST_SCALE**2 * median + 1e-3)) ** 2
            robust = weights * self.inlier_weights / (weights @ self.inlier_weights)
            precision = n_observations * _precision(residuals, robust, floor)
            weighted = values * robust.astype(np.float32)
            gram = weighted.reshape(-1, n) @ values.reshape(-1, n).T
            normal = gram * np.kron(precision, np.ones((count, count))) + prior
            total = np.einsum("ckn,nc->ck", weighted, moves @ precision).ravel()
            factors = np.linalg.solve(normal, total + prior @ no_change.ravel())
            self._factors = factors.reshape(d, 1, count).astype(np.float32)
            residuals = moves - (self._factors @ values)[:, 0].T

    def __call__(self, colors: NDArray) -> NDArray:
        start = midpoints = colors / self._units[0]
        for _ in range(_FIXED_POINT_STEPS):
            midpoints = start + (self._factors @ self._basis(midpoints))[:, 0].T / 2
        return (2 * midpoints - start) * self._units[1]

    def _basis(self, colors: NDArray) -> NDArray:
        """Evaluate each channel's basis functions at colours (n, d), as (d, count, n)."""
        points = np.ascontiguousarray(colors.T, np.float32)
        d = len(points)
        columns = [np.ones_like(points), points, points * np.log(np.abs(points) + _TOE)]
        if d <= _MAX_CURVED_CHANNELS:
            spacing = self._knots[1] - self._knots[0]
            columns += [gaussian_rbf(((points - knot) / spacing) ** 2) for knot in self._knots]
        if d == 3:
            chroma = points - points.mean(axis=0)
            opponents = (chroma[0] - chroma[2]) / 2**0.5, chroma[1] * 1.5**0.5
            columns += [chroma, *(np.broadcast_to(axis, points.shape) for axis in opponents)]
        return np.stack(columns, axis=1)


def _precision(residuals: NDArray, weights: NDArray, floor: float) -> NDArray:
    """Return the inverse (d, d) of the residuals' second moments, with a floor on each variance."""
    second = residuals.T * weights @ residuals
    return np.linalg.inv(second + (_NOISE_RIDGE * np.trace(second) + floor) * np.eye(len(second)))
