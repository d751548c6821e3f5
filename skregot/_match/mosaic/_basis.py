"""The corrections Φ(x) θ of a mosaic's colour maps, and their normal equations for a link."""

import math

import numpy as np
from numpy.typing import NDArray

from skregot._fit._regression import ColorBasis, PerTerm

_N_RBFS = 24
# The prior standard deviation of each kind of function, between two tiles.
_PRIOR = PerTerm(offset=0.04, gain=0.3, gamma=0.2, mix=0.07, knot=0.008, rbf=0.005)
# Their approximate slopes. Knots and RBFs are steep at different colours.
_SLOPES = PerTerm(offset=0, gain=1, gamma=2, mix=1, knot=1, rbf=1)
_MAX_DEVIATION = 6  # in `units` from the mean, beyond which the basis is constant
_MAX_SUBSTEP_SLOPE = 0.3  # the most that one substep may change the slope of a map
N_AFFINE = 2  # the offset and the gain come first in the basis


class CorrectionBasis:
    """A `ColorBasis` in each channel's own `units`, with coefficients θ in prior deviations."""

    def __init__(self, colors: NDArray) -> None:
        """Place the basis on a sample (n, d) of the colours after gain compensation."""
        # About 1 for a photograph. It keeps the prior valid for dark or low-contrast data.
        units = np.minimum(2 * np.sqrt(np.mean(colors**2, axis=0)), 8 * colors.std(axis=0))
        self.units = np.maximum(units, 1e-3 * np.abs(colors).max() + 1e-9)
        self._basis = ColorBasis(colors / self.units, _N_RBFS)
        self.n_broad = self._basis.n_broad

        prior = self._basis.expanded(_PRIOR)
        self.count = len(prior)
        self._slopes = prior * self._basis.expanded(_SLOPES)
        mean = colors.mean(axis=0) / self.units
        self._limits = mean[:, None] - _MAX_DEVIATION, mean[:, None] + _MAX_DEVIATION
        self._deviations = np.tile(prior, (len(units), 1))
        self._deviations[:, 0] *= np.maximum(2 * np.abs(mean), 1)

    def steepness(self, theta: NDArray) -> float:
        """Return an estimate of the largest change in slope that θ (..., count) makes."""
        return float((np.abs(theta) @ self._slopes).max())

    def moved(self, colors: NDArray, theta: NDArray) -> NDArray:
        """Apply θ (d, count) to colours (n, d), in Euler steps so that the map cannot fold."""
        n_steps = max(math.ceil(self.steepness(theta) / _MAX_SUBSTEP_SLOPE), 1)
        increments = theta * self._deviations * self.units[:, None] / n_steps
        for _ in range(n_steps):
            colors = colors + self._basis.combined(increments, self._values(colors))
        return colors

    def normal_equations(self, pairs: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
        """Return each channel's Gram matrix (d, count, count) and right-hand side (d, count).

        They are those of the regression of the differences of `pairs` (2, n, d), in `units`, on the
        basis at their midpoints.
        """
        first, second = pairs
        roots = np.sqrt(weights, dtype=float)
        values = self._values((first + second) / 2) * roots
        differences = (second - first).T / self.units[:, None] * roots
        used = self._basis.of_channel
        grams = (values @ values.T)[used[:, :, None], used[:, None]]
        grams *= self._deviations[:, :, None] * self._deviations[:, None]
        right_sides = np.take_along_axis(differences @ values.T, used, axis=1)
        return grams, right_sides * self._deviations

    def _values(self, colors: NDArray) -> NDArray:
        channels = np.divide(colors.T, self.units[:, None], order="C")
        return self._basis(channels.clip(*self._limits, out=channels).T)
