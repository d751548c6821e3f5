"""The basis in which a mosaic's colour maps are corrected, and its normal equations for a link.

Each link takes one kernel call, so that threads seldom wait for the GIL. The basis is evaluated on
a block of colours at a time, which stays in the cache.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._numba._jit import inlined, kernel
from skregot._numba._serial import add_product, empty_panel
from skregot.color._kmeans import cluster, distinct_colors

# Basis functions for each channel: of the tone curve, Gaussian RBFs in colour, and channel mixes.
_N_KNOTS, _N_RBFS, _N_MIXES = 6, 24, 3
_RBF_WIDTH = 0.8  # as a fraction of the colours' spread
# The prior standard deviation of each type of basis function, between two tiles.
_OFFSET, _GAIN, _GAMMA, _MIX, _KNOT, _RBF = 0.04, 0.3, 0.2, 0.07, 0.008, 0.005
_MAX_DEVIATION = 6  # in `units` from the mean, beyond which the basis is constant
_MAX_SUBSTEP_SLOPE = 0.3  # the most that one substep may change the slope of a map
N_AFFINE = 2  # the offset and the gain come first in the basis
_BLOCK = 128  # colours


class _Shapes(NamedTuple):
    """The basis, for the kernels. A Gaussian's factor turns a squared distance into an exponent."""

    rbf_factor: float
    units: NDArray  # (d,), in which the rest are given
    mean: NDArray  # (d,)
    mixes: NDArray  # (d, n_mixes)
    knots: NDArray  # (d, n_knots)
    knot_factors: NDArray  # (d,)
    centres: NDArray  # (n_rbfs, d)


class CorrectionBasis:
    """The basis Φ of each channel: an offset, a gain, a gamma, channel mixes, a curve and RBFs."""

    def __init__(self, colors: NDArray) -> None:
        """Place the knots and centres on a sample (n, d) of the colours after gain compensation."""
        # About 1 for a photograph. It keeps the prior valid for dark or low-contrast data.
        units = np.minimum(2 * np.sqrt(np.mean(colors**2, axis=0)), 8 * colors.std(axis=0))
        self.units = np.maximum(units, 1e-3 * np.abs(colors).max() + 1e-9)
        points = colors / self.units
        low, high = np.quantile(points, (0.002, 0.998), axis=0)
        knots = np.linspace(low, high, _N_KNOTS, axis=1)
        spacings = np.maximum(knots[:, 1] - knots[:, 0], 1e-2)
        mean = points.mean(axis=0)
        width = _RBF_WIDTH * max(np.sqrt(points.var(axis=0).sum()), 1e-2)
        centres = cluster(*distinct_colors(points), _N_RBFS)[0]
        # Mixes act on chroma, so that a grey stays as it is.
        d = colors.shape[1]
        to_chroma = np.eye(d) - 1 / d
        axes = np.linalg.eigh(to_chroma @ (points.T @ points) @ to_chroma)[1][:, ::-1]
        mixes = to_chroma @ axes[:, : min(d - 1, _N_MIXES)]
        parts = self.units, mean, _MIX * mixes, knots, -0.5 / spacings**2, centres
        arrays: Any = (np.array(part, np.float32, order="C") for part in parts)
        self._shapes = _Shapes(-0.5 / width**2, *arrays)
        self.n_broad = 3 + mixes.shape[1]
        self.count = self.n_broad + _N_KNOTS + len(centres)
        # The approximate slope of each function. Knots and RBFs are steep at different colours.
        self._slopes = np.repeat(
            (0, _GAIN, 2 * _GAMMA, _MIX, _KNOT, _RBF),
            (1, 1, 1, mixes.shape[1], _N_KNOTS, len(centres)),
        )

    def steepness(self, factors: NDArray) -> float:
        """Return an estimate of the largest change in slope that coefficients (..., count) make."""
        return float((np.abs(factors) @ self._slopes).max())

    def moved(self, colors: NDArray, factors: NDArray) -> NDArray:
        """Apply coefficients (d, count) to colours (n, d), in substeps so that it cannot fold."""
        n_steps = max(math.ceil(self.steepness(factors) / _MAX_SUBSTEP_SLOPE), 1)
        increments = np.array(factors * self.units[:, None] / n_steps, np.float32, order="C")
        result = np.array(colors, float, order="C")
        _move(result, increments, n_steps, self._shapes, *self._empty_block())
        return result.astype(colors.dtype, copy=False)

    def normal_equations(self, pairs: NDArray, weights: NDArray) -> NDArray:
        """Return each channel's Gram matrix, with its right-hand side as a last column.

        They are those of the regression of the differences of `pairs` (2, n, d), in `units`, on the
        basis at their midpoints. The result is (d, count, count + 1).
        """
        out = np.zeros((len(self.units), self.count, self.count + 1))
        given = (np.array(part, float, order="C") for part in (pairs, weights))
        scratch = *self._empty_block(), np.empty((self.count + 1) * _BLOCK), empty_panel(out.dtype)
        _add_normal_equations(*given, self._shapes, *scratch, out)
        return out

    def _empty_block(self) -> tuple[NDArray, NDArray]:
        d = len(self.units)
        return np.empty((d, _BLOCK), np.float32), np.empty((d, self.count, _BLOCK), np.float32)


@kernel
def _move(
    colors: NDArray,
    increments: NDArray,
    n_steps: int,
    shapes: _Shapes,
    points: NDArray,
    values: NDArray,
) -> None:
    for start in range(0, len(colors), _BLOCK):
        block = colors[start : start + _BLOCK]
        n, d = block.shape
        for _ in range(n_steps):
            for c in range(d):
                for i in range(n):
                    points[c, i] = block[i, c]
            _evaluate(shapes, points, n, values)
            points.fill(0)
            for c in range(d):
                for k in range(values.shape[1]):
                    for i in range(n):
                        points[c, i] += increments[c, k] * values[c, k, i]
                for i in range(n):
                    block[i, c] += points[c, i]


@kernel
def _add_normal_equations(
    pairs: NDArray,
    weights: NDArray,
    shapes: _Shapes,
    points: NDArray,
    values: NDArray,
    rows: NDArray,
    panel: NDArray,
    out: NDArray,
) -> None:
    d, count, length = values.shape
    for i in range(len(weights)):
        weights[i] = np.sqrt(weights[i])
    for start in range(0, len(weights), length):
        first, second, roots = pairs[0, start:], pairs[1, start:], weights[start:]
        n = min(length, len(roots))
        for c in range(d):
            for i in range(n):
                points[c, i] = (first[i, c] + second[i, c]) / 2
        _evaluate(shapes, points, n, values)
        for c in range(d):
            for k in range(count):
                row = rows[k * length :]
                for i in range(n):
                    row[i] = roots[i] * values[c, k, i]
            for i in range(n):
                rows[count * length + i] = roots[i] * (second[i, c] - first[i, c]) / shapes.units[c]
            one = np.intp(1)  # a literal would compile the product again
            add_product(rows, length, one, rows, one, length, n, panel, out[c])


@kernel
def _evaluate(shapes: _Shapes, points: NDArray, n: int, values: NDArray) -> None:
    """Scale the first n columns of `points` to `units`, and fill in their `values`."""
    d, first_knot = len(points), 3 + shapes.mixes.shape[1]
    for c in range(d):
        mean = shapes.mean[c]
        for i in range(n):
            x = min(
                max(points[c, i] / shapes.units[c], mean - _MAX_DEVIATION), mean + _MAX_DEVIATION
            )
            points[c, i], values[c, 0, i] = x, _OFFSET * max(2 * abs(mean), 1)
            values[c, 1, i] = _GAIN * x
            values[c, 2, i] = _GAMMA * x * np.log(np.float32(abs(x) + 1e-9))
        for k in range(_N_KNOTS):
            own, knot, factor = (
                values[c, first_knot + k],
                shapes.knots[c, k],
                shapes.knot_factors[c],
            )
            for i in range(n):
                offset = points[c, i] - knot
                own[i] = np.float32(_KNOT) * _exp(factor * offset * offset)
    # The mixes and the RBFs are the same in every channel.
    for k in range(3, values.shape[1]):
        own, rbf = values[0, k], k - first_knot - _N_KNOTS
        if k < first_knot:
            own.fill(0)
            for c in range(d):
                for i in range(n):
                    own[i] += shapes.mixes[c, k - 3] * points[c, i]
        elif rbf >= 0:
            own.fill(0)
            for c in range(d):
                for i in range(n):
                    offset = points[c, i] - shapes.centres[rbf, c]
                    own[i] += offset * offset
            for i in range(n):
                own[i] = np.float32(_RBF) * _exp(np.float32(shapes.rbf_factor) * own[i])
        else:
            continue
        for c in range(1, d):
            for i in range(n):
                values[c, k, i] = own[i]


@inlined
def _exp(exponent: float) -> np.float32:
    """Return ``exp(max(exponent, -20))`` to five digits, by steps that the compiler vectorises."""
    x, power = np.float32(1 / 32) * (exponent if exponent > -20 else np.float32(-20)), np.float32(1)
    for k in range(7, 0, -1):  # Taylor's series, and then five squarings
        power = np.float32(1) + np.float32(1 / k) * x * power
    for _ in range(5):
        power *= power
    return power
