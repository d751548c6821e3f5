"""Comparing palettes by their modes, whatever the mass of each: the tools of ``match="range"``.

- `equalize_masses` divides masses by a kernel density estimate, so every mode weighs the same.
- `LocalMeanDistance` is the data term of the stain fit. It compares the kernel-weighted local means
  (mean-shift vectors) of two palettes, which scaling a mode's mass does not move.

The effect of the tuned constants is measured by benchmarks/stains.py.
"""

import numpy as np
import scipy
from numpy.typing import NDArray

from skregot._utils._memo import memoized
from skregot.color._gaussian_process import gaussian_rbf
from skregot.color._gaussian_transport import matrix_power, moments
from skregot.color._kmeans import cluster
from skregot.color._palette import Palette, weighted
from skregot.color._quantiles import channel_quantiles

# The bandwidth of the density estimate, as a fraction of the palette's spread.
_MODE_BANDWIDTH = 0.35
# A mode with this fraction of the pixels gets half weight, so that stray pixels are no modes.
_RARE_MASS = 0.01
# A spread below this fraction of the brightest level is taken to be noise.
_MIN_SPREAD = 0.05
_HIGHLIGHT_QUANTILE = 0.98  # stands for the brightest value, robustly


@memoized(16)
def equalize_masses(palette: Palette) -> Palette:
    """Return the palette with about the same mass on every mode.

    Within a mode, colours keep their relative masses.
    """
    if not len(palette.colors):
        return palette
    # The bandwidth follows the spread of the result, which a large backdrop would otherwise shrink.
    even = weighted(palette.colors, palette.masses**0.3)
    for _ in range(2):
        near = gaussian_affinity(
            palette.colors, palette.colors, _MODE_BANDWIDTH * palette_spread(even)
        )
        even = weighted(palette.colors, palette.masses / (near @ palette.masses + _RARE_MASS))
    return even


def reduce_palette(palette: Palette, n_colors: int) -> Palette:
    """Cluster a palette down to `n_colors`, if it has more."""
    return weighted(*cluster(*palette, n_colors)) if len(palette.colors) > n_colors else palette


def gaussian_affinity(first: NDArray, second: NDArray, width: float) -> NDArray:
    """Return the Gaussian kernel (n, m) between colours (n, d) and (m, d).

    It is always positive.
    """
    squares = scipy.spatial.distance.cdist(first, second, "sqeuclidean")
    return gaussian_rbf(squares / width**2, floor=-50)


def palette_spread(palette: Palette) -> float:
    """Return the RMS distance of the colours from their mean, with a floor for noise."""
    least = _MIN_SPREAD * brightest_level(palette) * palette.colors.shape[1] ** 0.5
    return max(moments(palette).spread, least)


def highlight_quantile(palette: Palette) -> NDArray:
    """Return the 98th percentile (d,) of each channel."""
    return channel_quantiles(palette, _HIGHLIGHT_QUANTILE)


def brightest_level(palette: Palette) -> float:
    """Return the 98th percentile of the colours' largest absolute channel, or 1 if that is 0."""
    levels = np.abs(palette.colors).max(axis=1, keepdims=True)
    return float(highlight_quantile(Palette(levels, palette.masses))[0]) or 1.0


_BANDWIDTH = 0.16  # of the local means, as a fraction of the reference's spread
# In bandwidths. The loss is quadratic below the first. It levels off beyond the second, where a
# mode is missing from one palette.
_SMALL_RESIDUAL = 0.18
_LARGE_RESIDUAL = 3.5
# Hue varies less than tone but identifies a stain better, so colours are whitened. This ridge, as a
# fraction of the total variance, keeps that from amplifying noise.
_WHITENING_RIDGE = 0.12


class LocalMeanDistance:
    """A robust distance from a source palette, whose colours may move, to a fixed reference.

    At each colour of either palette, both have a Gaussian-weighted local mean. With r the distance
    between the two means, in bandwidths, it is the weighted mean of ``log(1 + (r / small)²) - log(1
    + (r / large)²)``.
    """

    def __init__(self, source: Palette, reference: Palette) -> None:
        self._axes = _whitening(reference)
        self._masses = source.masses
        self._reference_masses = reference.masses
        self._reference = reference.colors @ self._axes
        weights = _kernel_weights(self._reference, self._reference, reference.masses)
        self._reference_means = weights @ self._reference
        self._weights = np.r_[_data_weights(source), _data_weights(reference)] / 2

    def with_gradient(self, colors: NDArray) -> tuple[float, NDArray]:
        """Return the distance with the source at `colors` (n, d), and its gradient (n, d)."""
        points = colors @ self._axes
        reference = self._reference
        n = len(colors)
        queries = np.vstack([points, reference])
        source_weights = _kernel_weights(queries, points, self._masses)
        reference_weights = _kernel_weights(points, reference, self._reference_masses)
        source_means = source_weights @ points
        reference_means = reference_weights @ reference
        residuals = source_means - np.vstack([reference_means, self._reference_means])
        squares = np.sum(residuals**2, axis=1)
        losses = np.log1p(squares / _SMALL_RESIDUAL**2) - np.log1p(squares / _LARGE_RESIDUAL**2)

        slopes = 1 / (squares + _SMALL_RESIDUAL**2) - 1 / (squares + _LARGE_RESIDUAL**2)
        by_mean = 2 * (self._weights * slopes)[:, None] * residuals
        # A colour enters as a term of the means, through its kernel weights, and as a query point.
        by_source = source_weights * (
            by_mean @ points.T - np.sum(by_mean * source_means, axis=1, keepdims=True)
        )
        by_reference = reference_weights * (
            by_mean[:n] @ reference.T - np.sum(by_mean[:n] * reference_means, axis=1, keepdims=True)
        )
        gradient = source_weights.T @ by_mean
        gradient += by_source.T @ queries - by_source.sum(axis=0)[:, None] * points
        gradient += by_source[:n] @ points - by_reference @ reference
        return float(self._weights @ losses), gradient @ self._axes.T


def mean_local_distance(first: Palette, second: Palette) -> float:
    """Return the mean distance between two palettes' local means, on the unit scale."""
    axes = _whitening(second)
    queries = np.vstack([first.colors, second.colors]) @ axes
    first_means, second_means = (
        _kernel_weights(queries, p.colors @ axes, p.masses) @ p.colors for p in (first, second)
    )
    return float(
        np.r_[first.masses, second.masses] @ np.linalg.norm(first_means - second_means, axis=1) / 2
    )


def _data_weights(palette: Palette) -> NDArray:
    """Weigh the darkest and the palest colours up to five times, as those between are mixtures."""
    tones = palette.colors.mean(axis=1)
    squares = (tones - palette.masses @ tones) ** 2
    weights = palette.masses * (1 + np.minimum(squares / (palette.masses @ squares + 1e-12), 4))
    return weights / weights.sum()


def _whitening(reference: Palette) -> NDArray:
    """Return the whitening matrix (d, d), scaled to the kernel's bandwidth."""
    gaussian = moments(reference)
    size = palette_spread(reference)
    widened = gaussian.covariance + _WHITENING_RIDGE * size**2 * np.eye(len(gaussian.mean))
    axes = matrix_power(widened / size**2, -0.5)
    spread = moments(Palette(reference.colors @ axes, reference.masses)).spread
    return axes / (_BANDWIDTH * max(spread, size))


def _kernel_weights(queries: NDArray, points: NDArray, masses: NDArray) -> NDArray:
    """Return the normalised Gaussian weights (n_queries, n_points) of the local means."""
    exponents = queries @ points.T
    exponents += np.log(masses) - 0.5 * np.sum(points**2, axis=1)
    exponents -= exponents.max(axis=1, keepdims=True)
    weights = np.exp(np.maximum(exponents, -50, out=exponents), out=exponents)
    return np.divide(weights, weights.sum(axis=1, keepdims=True), out=weights)
