"""A smooth displacement field through the palette's displacements, tabulated on a lattice.

The field is a Gaussian-process regression: an affine trend, which keeps contrast, plus Gaussian
bumps of several widths. Each Gaussian is a product over the axes, so the whole lattice comes
from a few matrix products. With more than three channels, the bumps vary along the palette's
first three principal axes, and the trend along all of them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.spatial.distance import cdist

from skregot._utils._simd import LANES

_NODES_PER_AXIS = {1: (1025, 2, 2), 2: (129, 129, 2), 3: (33, 33, 33)}
# Lengths are in units of the palette's spread.
_MIN_SPREAD = 1e-3
_MARGIN = 0.75
_BUMPS = ((1.0, 1.0), (0.4, 0.1), (0.15, 0.01))  # width, prior variance
_TREND_VARIANCE = 10.0
# A colour that holds the share s of the pixels is trusted with the variance _NOISE / s.
_NOISE = 1e-4


class Lattice(NamedTuple):
    """Displacements at the nodes. The colour x is at ``(x - origin) @ axes + offset``."""

    origin: NDArray  # (d,)
    axes: NDArray  # (d, 3)
    offset: NDArray  # (3,)
    table: NDArray  # (*nodes, d padded to whole quads), float32
    trend: NDArray  # (d, padded d) if it is not in the table already, else (0, padded d)


def fit_lattice(colors: NDArray, masses: NDArray, displacements: NDArray) -> Lattice:
    d = colors.shape[1]
    shape = _NODES_PER_AXIS[min(d, 3)]
    origin = masses @ colors
    spread = max(np.sqrt(masses @ ((colors - origin) ** 2).sum(axis=1)), _MIN_SPREAD)
    points = (colors - origin) / spread
    basis = np.eye(d, 3)
    if d > 3:
        basis = np.linalg.eigh(points.T * masses @ points)[1][:, :-4:-1]
    projected = points @ basis

    mean = masses @ displacements
    distances = cdist(projected, projected, "sqeuclidean")
    covariance = _TREND_VARIANCE * (1 + points @ points.T)
    for width, variance in _BUMPS:
        covariance += variance * _gaussian(distances, width)
    covariance[np.diag_indices(len(colors))] += _NOISE / masses
    factor = linalg.cho_factor(covariance, overwrite_a=True, check_finite=False)
    weights = linalg.cho_solve(factor, displacements - mean, check_finite=False)
    slopes = _TREND_VARIANCE * points.T @ weights

    # Beyond this box the displacement stays what it is on the surface.
    low, high = projected.min(axis=0) - _MARGIN, projected.max(axis=0) + _MARGIN
    if d <= 3 and colors.min() >= 0 and colors.max() <= 1:
        low[:d] = np.maximum(low[:d], -origin / spread)
        high[:d] = np.minimum(high[:d], (1 - origin) / spread)
    ticks = [np.linspace(*axis) for axis in zip(low, high, shape, strict=True)]
    for axis in range(d, 3):
        ticks[axis] = np.zeros(shape[axis])
    width = -(-d // LANES) * LANES
    table = np.zeros((*shape, width), np.float32)
    table[..., :d] = (
        _bumps(ticks, projected, weights) + mean + _TREND_VARIANCE * weights.sum(axis=0)
    )
    trend = np.zeros((d if d > 3 else 0, width), np.float32)
    if d > 3:
        trend[:, :d] = slopes / spread
    else:
        for tick, slope in zip(np.ix_(*ticks), slopes, strict=False):
            table[..., :d] += tick[..., None] * slope
    per_unit = (np.array(shape) - 1) / (high - low)
    return Lattice(origin, basis * per_unit / spread, -low * per_unit, table, trend)


def _gaussian(squared_distances: NDArray, width: float) -> NDArray:
    # The floor keeps products of three out of the denormal range, where arithmetic crawls.
    return np.exp(np.maximum(squared_distances * (-0.5 / width**2), -20.0))


def _bumps(ticks: list[NDArray], centres: NDArray, weights: NDArray) -> NDArray:
    total = np.zeros((len(ticks[0]) * len(ticks[1]), len(ticks[2]) * weights.shape[1]))
    for width, variance in _BUMPS:
        first, second, third = (
            _gaussian((tick[:, None] - centre) ** 2, width)
            for tick, centre in zip(ticks, centres.T, strict=True)
        )
        last = (variance * third.T[:, :, None] * weights[:, None]).reshape(len(centres), -1)
        if len(second) > last.shape[1]:  # form the smaller of the two outer products
            rest = (second.T[:, :, None] * last[:, None]).reshape(len(centres), -1)
            total += (first @ rest).reshape(total.shape)
        else:
            total += (first[:, None] * second).reshape(-1, len(centres)) @ last
    return total.reshape(*map(len, ticks), -1)
