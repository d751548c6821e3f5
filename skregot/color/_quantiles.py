"""Quantiles of weighted samples, and the sliced Wasserstein distance that is built on them.

References
----------
N. Bonneel, J. Rabin, G. Peyré and H. Pfister, "Sliced and Radon Wasserstein barycenters of
measures", Journal of Mathematical Imaging and Vision 51(1), 22-45, 2015.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from skregot._numba._jit import kernel
from skregot._utils._memo import memoized
from skregot.color._gaussian_transport import RIDGE, matrix_power, moments
from skregot.color._palette import Palette

# The resolution of a score's distance. Fitted estimators store quantiles of this shape.
_N_DIRECTIONS = 64
_N_QUANTILES = 128
# The distance between two palettes is only compared with thresholds, so it can be coarser.
_PALETTE_DIRECTIONS = 24
_PALETTE_EDGES = np.linspace(0, 1, 33)


def weighted_quantile_index(values: NDArray, weights: NDArray, mass: float) -> int:
    """Return the index of the least of `values` (n,) at which the cumulative weight reaches `mass`.

    `mass` is in the units of the weights: half of their sum gives the weighted median.
    """
    order = values.argsort()
    return int(order[np.searchsorted(np.cumsum(weights[order]), mass)])


def weighted_quantile(values: NDArray, weights: NDArray, level: float = 0.5) -> float:
    """Return the weighted median of `values` (n,), or the quantile at another `level`."""
    return float(values[weighted_quantile_index(values, weights, level * weights.sum())])


def channel_quantiles(palette: Palette, level: float) -> NDArray:
    """Return the quantile (d,) of each channel at a `level` in [0, 1], by linear interpolation."""
    quantiles = []
    for channel, order in zip(palette.colors.T, palette.colors.argsort(axis=0).T, strict=True):
        masses = palette.masses[order]
        quantiles.append(np.interp(level, np.cumsum(masses) - masses / 2, channel[order]))
    return np.array(quantiles)


def bin_means(values: NDArray, masses: NDArray, edges: NDArray) -> NDArray:
    """Return the mean (k, n_bins) of each column of `values` (n, k) between quantile `edges`."""
    rows = np.ascontiguousarray(values.T)
    out = np.zeros((values.shape[1], len(edges) - 1))
    _add_to_bins(rows, rows.argsort(axis=1), np.array(masses), edges, out)
    return out / np.diff(edges)


def sliced_quantiles(colors: NDArray) -> NDArray:
    """Return the quantiles (directions, quantiles) of colours (n, d) along fixed directions."""
    directions = unit_vectors(_N_DIRECTIONS, colors.shape[1])
    projected = directions @ colors.T
    projected.sort(axis=1)
    levels = (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES
    return projected[:, (levels * len(colors)).astype(int)]


def sliced_distance(first: NDArray, second: NDArray) -> float:
    """Return the sliced 2-Wasserstein distance, given two distributions' sliced quantiles."""
    return float(np.sqrt(np.mean((first - second) ** 2)))


def whitened_sliced_distance(palette: Palette, target: Palette) -> float:
    """Return the sliced 2-Wasserstein distance, in standard deviations of the target."""
    axes, means = _whitened_slices(target)
    if not axes.any():
        return 0.0
    projected = palette.colors @ axes
    return sliced_distance(bin_means(projected, palette.masses, _PALETTE_EDGES), means)


@memoized(2)  # a dataset meets the same reference again and again
def _whitened_slices(target: Palette) -> tuple[NDArray, NDArray]:
    """Return whitened directions, which are 0 for a flat palette, and its bin means along them."""
    gaussian = moments(target)
    whitening = (
        matrix_power(gaussian.widened(RIDGE), -0.5) if gaussian.spread else 0 * gaussian.covariance
    )
    axes = whitening @ _palette_directions(len(gaussian.mean))
    return axes, bin_means(target.colors @ axes, target.masses, _PALETTE_EDGES)


def unit_vectors(count: int, d: int) -> NDArray:
    """Return pseudo-random unit vectors (count, d), the same ones on every call."""
    # Fitted estimators store quantiles along these, and RandomState's stream never changes.
    vectors = np.random.RandomState(0).normal(size=(count, d))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


@cache
def _palette_directions(d: int) -> NDArray:
    vectors = np.random.default_rng(0).normal(size=(d, _PALETTE_DIRECTIONS))
    return np.asarray(vectors / np.linalg.norm(vectors, axis=0))


@kernel
def _add_to_bins(
    rows: NDArray, orders: NDArray, masses: NDArray, edges: NDArray, out: NDArray
) -> None:
    for c in range(len(rows)):
        k = 0
        reached = 0.0
        for i in orders[c]:
            end = reached + masses[i]
            while k < len(edges) - 2 and edges[k + 1] < end:
                out[c, k] += rows[c, i] * (edges[k + 1] - reached)
                reached = edges[k + 1]
                k += 1
            out[c, k] += rows[c, i] * (end - reached)
            reached = end
