"""What the maps that are fitted with no plan share: a basis, robust weights, and smoothing.

References
----------
S. Geman and D. E. McClure, "Statistical methods for tomographic image reconstruction", Bulletin of
the International Statistical Institute 52(4), 5-21, 1987.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot.color._gaussian_process import gaussian_rbf, pairwise_squares
from skregot.color._gaussian_transport import moments, regression_matrix
from skregot.color._kmeans import cluster, distinct_colors
from skregot.color._modes import gaussian_affinity
from skregot.color._palette import Palette

_N_KNOTS = 6  # of each channel's tone curve
_KNOT_QUANTILES = 0.002, 0.998  # of the first knot and the last
_MAX_MIXES = 3
_RBF_WIDTH = 0.8  # as a fraction of the colours' spread
_MIN_WIDTH = 0.01  # of a knot or an RBF
_TOE = 0.001  # keeps the slope of the gamma term finite at black
_WIDTH_AT_UNIT_LAM = 20.0  # in spreads of the palette


class PerTerm(NamedTuple):
    """A number for each kind of function in a `ColorBasis`, such as its prior deviation."""

    offset: float
    gain: float
    gamma: float
    mix: float
    knot: float
    rbf: float = 0.0


class ColorBasis:
    """The functions Φ in which a change of the colour x is expanded, as Φ(x) θ.

    In order, the channel c has an offset 1, a gain x_c, a gamma x_c log x_c, mixes of the other
    channels, Gaussian knots of a tone curve in x_c, and any Gaussian RBFs in x. The channels share
    the offset, the mixes and the RBFs, so calling the basis evaluates each distinct function once.

    Attributes
    ----------
    size : the number of distinct functions
    of_channel : (d, count), the indices among those of each channel's own
    n_broad : how many of a channel's functions come before its knots
    mixes : (d, n_mixes), the principal axes of chroma, so that mixes leave a grey as it is
    """

    def __init__(self, colors: NDArray, n_rbfs: int = 0) -> None:
        """Place the functions on a sample (n, d), which is scaled to an RMS level of about 0.5."""
        d = colors.shape[1]
        to_chroma = np.eye(d) - 1 / d
        axes = np.linalg.eigh(to_chroma @ (colors.T @ colors) @ to_chroma)[1][:, ::-1]
        self.mixes = (to_chroma @ axes[:, : min(d - 1, _MAX_MIXES)]).astype(np.float32)

        low, high = np.quantile(colors, _KNOT_QUANTILES, axis=0).astype(np.float32)
        self._knots = np.linspace(low, high, _N_KNOTS)[..., None]
        self._knot_widths = np.maximum(self._knots[1] - self._knots[0], _MIN_WIDTH)

        self._mean = colors.mean(axis=0, dtype=np.float32)
        self._rbf_width = _RBF_WIDTH * max(np.sqrt(colors.var(axis=0).sum()), _MIN_WIDTH)
        centres = cluster(*distinct_colors(colors), n_rbfs)[0] if n_rbfs else colors[:0]
        self._centres = centres.astype(np.float32) - self._mean

        n_mixes = self.mixes.shape[1]
        self._counts = 1, 1, 1, n_mixes, _N_KNOTS, len(centres)
        is_shared = self.expanded(PerTerm(offset=1, gain=0, gamma=0, mix=1, knot=0, rbf=1)) > 0
        n_copies = np.where(is_shared, 1, d)
        self.size = int(n_copies.sum())
        self.of_channel = np.cumsum(n_copies) - n_copies + np.outer(np.arange(d), ~is_shared)
        self.n_broad = 3 + n_mixes

    def expanded(self, numbers: PerTerm) -> NDArray:
        """Return the number (count,) for each of a channel's functions."""
        return np.repeat(numbers, self._counts)

    def __call__(self, colors: NDArray) -> NDArray:
        """Evaluate the distinct functions at colours (n, d), as (size, n) in single precision."""
        x = np.ascontiguousarray(colors.T, np.float32)
        knots = gaussian_rbf((x - self._knots) ** 2, self._knot_widths)
        to_centres = pairwise_squares(self._centres, x.T - self._mean)
        return np.concatenate(
            [
                np.ones_like(x[:1]),
                x,
                x * np.log(np.abs(x) + _TOE),
                self.mixes.T @ x,
                *knots,
                gaussian_rbf(to_centres, self._rbf_width),
            ]
        )

    def combined(self, coefficients: NDArray, values: NDArray) -> NDArray:
        """Return Φ θ (n, d), for each channel's first `coefficients` (d, k) and Φ's `values`."""
        matrix = np.zeros((len(coefficients), self.size), np.float32)
        np.put_along_axis(matrix, self.of_channel[:, : coefficients.shape[1]], coefficients, axis=1)
        return (matrix @ values).T


def rms_level(colors: NDArray, weights: NDArray | None = None) -> float:
    """Return the root mean square of all the values of colours (n, d), and never 0."""
    return float(np.sqrt(np.average((colors**2).mean(axis=1), weights=weights))) + 1e-9


def ridge_regression(
    features: NDArray, targets: NDArray, weights: NDArray, ridge: float
) -> tuple[NDArray, NDArray]:
    """Return a weighted ridge regression's coefficients (k, d) and its normal matrix (k, k)."""
    weighted = features.T * weights
    normal = weighted @ features + ridge * np.eye(features.shape[1])
    return np.linalg.solve(normal, weighted @ targets), normal


def robust_weights(residuals: NDArray, scale: NDArray | float) -> NDArray:
    """Return the Geman-McClure weights ``1 / (1 + (r / scale)²)²``, for IRLS."""
    return 1 / (1 + (residuals / scale) ** 2) ** 2


def smoothing_width(palette: Palette, lam: float) -> float:
    """Return the width over which `lam` has a map `smoothed`.

    It grows with the square of `lam`, so that the default blurs nothing and 0.1 plainly does.
    """
    return _WIDTH_AT_UNIT_LAM * min(lam, 1e3) ** 2 * moments(palette).spread


def smoothed(palette: Palette, values: NDArray, width: float) -> NDArray:
    """Smooth a map's `values` (n, d) at a palette's colours, by a Gaussian of this width.

    Their affine trend is kept, so that the map loses no contrast. Only the rest is averaged, as in
    Nadaraya-Watson regression.
    """
    if width < 1e-9:
        return values
    centred = palette.colors - palette.masses @ palette.colors
    trend = centred @ regression_matrix(palette, values)
    weights = gaussian_affinity(palette.colors, palette.colors, width) * palette.masses
    return trend + weights @ (values - trend) / weights.sum(axis=1, keepdims=True)
