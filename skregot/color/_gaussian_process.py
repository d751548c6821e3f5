"""Extending a palette's displacements to all colours, by Gaussian-process regression on a lattice.

The covariance is an affine trend, which preserves contrast, plus Gaussian kernels of three widths.
Each kernel is a product over the axes, so the lattice is built from three small tables. With more
than three channels, the kernels vary along the palette's first three principal axes, and the trend
along all the channels. A small image reads few of the nodes, and only those are computed for it.

The effect of the tuned constants is measured by benchmarks/known.py and benchmarks/peers.py.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from skregot._numba._jit import pixel_kernel
from skregot._numba._simd import LANES, WIDE_LANES, aligned_zeros, load, load_wide, store

# The shape of the lattice, by the number of channels.
_NODES_PER_AXIS = {1: (1025, 2, 2), 2: (129, 129, 2), 3: (33, 33, 33)}
# Lengths are in units of the palette's spread.
_MIN_SPREAD = 1e-3
_MARGIN = 0.75  # of the lattice around the palette
# The kernels' widths and prior variances, along the first of three axes.
_WIDTHS, _VARIANCES = np.array([(1.0, 0.4, 0.15), (1.0, 0.1, 0.01)])[..., None, None]
_TREND_VARIANCE = 10.0  # the prior variance of the affine trend
# A colour with the fraction s of the pixels has the observation variance NOISE / s.
NOISE = 1e-4
_NEGLIGIBLE = 1e-7  # a kernel's contribution, below which a line of the lattice skips it
_BAND = 160  # rows of the covariance, of which only the upper triangle is needed
_MAX_PARTIAL_FILLS = 2  # of one lattice, after which it pays to compute all of it
# The range of a map's support leaves out this fraction at each end, and is then widened on each
# side by this many times its width.
_STRAY = 0.02
_SUPPORT_MARGIN = 1.0


class Lattice(NamedTuple):
    """A 3-D LUT of displacements. The colour x is at the node ``(x - origin) @ axes + offset``."""

    origin: NDArray  # (d,)
    axes: NDArray  # (d, 3)
    offset: NDArray  # (3,)
    table: NDArray  # (*nodes, d padded to whole quads), float32
    trend: NDArray  # (d, padded d): what is not in the table. If nothing, (0, padded d).


class _Factors(NamedTuple):
    """The value of each of k kernels at the nodes of each axis, and the trend's, in float32."""

    lines: NDArray  # (k, padded): along the first axis, times the kernel's weight in each channel
    second: NDArray  # (nodes, k)
    third: NDArray  # (fours, k, 4), for four nodes at a time
    reaches: NDArray  # (fours, k): the most that a kernel adds at those, but for the second axis
    trend: NDArray  # (3, nodes, d)


class GaussianProcess:
    """A regression of displacements on colours, whose `lattice` is empty until it is filled."""

    def __init__(
        self,
        colors: NDArray,
        masses: NDArray,
        displacements: NDArray,
        open_ended: bool = False,
        noise: float = NOISE,
    ) -> None:
        """Regress displacements (n, d) on a palette's colours (n, d), whose `masses` sum to 1.

        If `open_ended`, each channel keeps its gain beyond the lattice, as highlights need.
        Otherwise the displacement is constant outwards from its surface.
        """
        d = colors.shape[1]
        shape = _NODES_PER_AXIS[min(d, 3)]
        origin = masses @ colors
        spread = max(np.sqrt(masses @ ((colors - origin) ** 2).sum(axis=1)), _MIN_SPREAD)
        points = (colors - origin) / spread
        basis = np.eye(d, 3)
        if d > 3:
            basis = np.linalg.eigh((points.T * masses) @ points)[1][:, :-4:-1]
        projected = points @ basis

        mean = masses @ displacements
        covariance = _covariance(points, projected, noise / masses)
        weights = cho_solve(
            cho_factor(covariance.T, lower=True, overwrite_a=True, check_finite=False),
            displacements - mean,
            check_finite=False,
        )
        slopes = (_TREND_VARIANCE * points.T) @ weights

        # Beyond this box the displacement stays what it is on the surface.
        low = projected.min(axis=0) - _MARGIN
        high = projected.max(axis=0) + _MARGIN
        if d <= 3 and colors.min() >= 0 and colors.max() <= 1:
            low[:d] = np.maximum(low[:d], -origin / spread)
            high[:d] = np.minimum(high[:d], (1 - origin) / spread)
        ticks = [np.linspace(*axis) for axis in zip(low, high, shape, strict=True)]
        for axis in range(d, 3):
            ticks[axis] = np.zeros(shape[axis])
        width = -(-d // LANES) * LANES
        trend = np.zeros((d if d > 3 else 0, width), np.float32)
        along = np.zeros((3, max(shape), d), np.float32)
        along[0] = mean + _TREND_VARIANCE * weights.sum(axis=0)
        if d > 3:
            trend[:, :d] = slopes / spread
        else:
            for axis, slope in enumerate(slopes):
                along[axis, : shape[axis]] += ticks[axis][:, None] * slope
        if open_ended and d <= 3:
            # The gain moves from the table to the trend, which changes nothing inside the box.
            extra_gains = _gains(colors, masses, displacements) - 1
            trend = np.eye(d, width, dtype=np.float32) * extra_gains[:, None].astype(np.float32)
            for axis, gain in enumerate(extra_gains):
                along[axis, : shape[axis], axis] -= gain * spread * ticks[axis]
        per_unit = (np.array(shape) - 1) / (high - low)
        table = np.zeros((*shape, width), np.float32)
        self.lattice = Lattice(origin, basis * per_unit / spread, -low * per_unit, table, trend)
        self._factors: _Factors | None = _factors_of(ticks, projected, weights, along)
        self._n_fills = 0

    @property
    def is_filled(self) -> bool:
        return self._factors is None

    def fill(self, spans: NDArray | None = None) -> None:
        """Compute the posterior mean at every node, or at least around the cells in `spans`.

        ``spans[y, z]`` are the first cell and the last along the first axis. A node always gets the
        same bits, so threads may fill and read at once.
        """
        factors = self._factors
        table = self.lattice.table
        if factors is None:
            return
        self._n_fills += 1
        is_whole = spans is None or self._n_fills > _MAX_PARTIAL_FILLS
        if is_whole:
            spans = np.full((*table.shape[1:3], 2), (0, len(table) - 2), np.int32)
        n_kernels, length = factors.lines.shape
        near = np.empty(n_kernels, np.uint32)
        products = np.empty((n_kernels, 4), np.float32)
        _add_lines(*factors, spans, near, products, np.empty((4, length), np.float32), table)
        if is_whole:
            self._factors = None


def _covariance(points: NDArray, projected: NDArray, noises: NDArray) -> NDArray:
    """Return the covariance (n, n) of the palette's displacements, in the upper triangle."""
    covariance = _TREND_VARIANCE * (1 + points @ points.T)
    for top in range(0, len(points), _BAND):
        squares = pairwise_squares(projected[top : top + _BAND], projected[top:])
        # In single precision, whose exponential is several times as fast.
        kernels = gaussian_rbf(squares.astype(np.float32), _WIDTHS)
        kernels *= _VARIANCES.astype(np.float32)
        covariance[top : top + _BAND, top:] += kernels.sum(axis=0)
    covariance[np.diag_indices_from(covariance)] += noises
    return covariance


def _gains(colors: NDArray, masses: NDArray, displacements: NDArray) -> NDArray:
    """Return the ratio (d,) of each channel's standard deviation after and before the map."""
    before, after = (masses @ (x - masses @ x) ** 2 for x in (colors, colors + displacements))
    return np.sqrt(np.divide(after, before, out=np.ones(len(before)), where=before > 1e-12))


def extrapolated(
    function: Callable[[NDArray], NDArray], colors: NDArray, support: NDArray
) -> NDArray:
    """Apply a map that was fitted on the colours `support` (k, d) to any colours (n, d).

    Far outside their range nothing constrains a gamma or a curve, and highlights such as stars
    could be darkened. There each channel is extrapolated linearly, with the map's gain over the
    support.
    """
    low, high = np.quantile(support, (_STRAY, 1 - _STRAY), axis=0)
    margin = _SUPPORT_MARGIN * (high - low)
    inside = colors.clip(low - margin, high + margin)
    if np.array_equal(inside, colors):
        return function(colors)
    # Absolute deviations, or one misregistered star would decide the gain.
    before, after = (np.abs(x - x.mean(axis=0)).mean(axis=0) for x in (support, function(support)))
    gains = np.divide(after, before, out=np.ones(len(before)), where=before > 1e-6)
    return function(inside) + gains * (colors - inside)


def pairwise_squares(first: NDArray, second: NDArray) -> NDArray:
    """Return the squared distances (n, m) between the rows of two arrays, by one matrix product.

    Rounding is relative to the rows' lengths, so they should be centred.
    """
    left = np.column_stack([first, (first**2).sum(axis=1), np.ones(len(first), first.dtype)])
    right = np.column_stack(
        [-2 * second, np.ones(len(second), second.dtype), (second**2).sum(axis=1)]
    )
    return left @ right.T


def gaussian_rbf(squares: NDArray, width: NDArray | float = 1.0, floor: float = -20) -> NDArray:
    """Return ``exp(max(-squares / (2 width²), floor))`` in the precision of `squares`.

    The floor keeps products of the results out of the denormal range, where arithmetic is slow.
    """
    exponents = squares * np.asarray(-0.5 / width**2, squares.dtype)
    return np.exp(np.maximum(exponents, floor, out=exponents), out=exponents)


def _factors_of(
    ticks: list[NDArray], centres: NDArray, weights: NDArray, trend: NDArray
) -> _Factors:
    n_first, n_second, n_third = map(len, ticks)
    offsets = [tick[:, None] - centre for tick, centre in zip(ticks, centres.T, strict=True)]
    squares = (np.concatenate(offsets) ** 2).astype(np.float32)
    values = gaussian_rbf(squares[:, None], _WIDTHS[:, 0]).reshape(len(squares), -1)
    heights = (_VARIANCES * weights).astype(np.float32).reshape(-1, weights.shape[1])
    n_kernels, d = heights.shape
    lines = aligned_zeros((n_kernels, -(-n_first * d // WIDE_LANES) * WIDE_LANES), np.float32)
    for c in range(d):
        np.multiply(values[:n_first].T, heights[:, c, None], out=lines[:, c : n_first * d : d])
    fours = np.zeros((-(-n_third // 4), 4, n_kernels), np.float32)
    fours.reshape(-1, n_kernels)[:n_third] = values[-n_third:]
    reaches = fours.max(axis=1) * np.abs(heights.T).max(axis=0)
    second = values[n_first : n_first + n_second]
    return _Factors(lines, second, fours.swapaxes(1, 2).copy(), reaches, trend)


@pixel_kernel
def _add_lines(
    lines: NDArray,
    second: NDArray,
    third: NDArray,
    reaches: NDArray,
    trend: NDArray,
    spans: NDArray,
    near: NDArray,
    products: NDArray,
    sums: NDArray,
    table: NDArray,
) -> None:
    """Sum the kernels along four lines of the lattice at a time, skipping those far away."""
    n_kernels, length = lines.shape
    n_third = table.shape[2]
    n_channels = trend.shape[2]
    for y in range(len(second)):
        for four in range(len(third)):
            depths = range(4 * four, 4 * four + 4 if 4 * four + 4 < n_third else n_third)
            start = len(table)
            stop = 0
            for i in range(y - (y > 0), y + 1):  # the cells that have a corner on these lines
                for j in range(depths.start - (four > 0), depths.stop):
                    start = spans[i, j, 0] if spans[i, j, 0] < start else start
                    stop = spans[i, j, 1] + 2 if spans[i, j, 1] + 2 > stop else stop
            if start >= stop:
                continue
            count = 0
            for k in range(n_kernels):
                near[np.uintp(count)] = k * length
                store(products, 4 * count, second[y, k] * load(third, 4 * (four * n_kernels + k)))
                count += second[y, k] * reaches[four, k] > _NEGLIGIBLE
            for x in range(start * n_channels & -WIDE_LANES, stop * n_channels, WIDE_LANES):
                a = b = c = d = np.float32(0) * load_wide(lines, x)
                for k in range(count):
                    line = load_wide(lines, near[k] + x)
                    a = a + products[k, 0] * line
                    b = b + products[k, 1] * line
                    c = c + products[k, 2] * line
                    d = d + products[k, 3] * line
                store(sums, x, a)
                store(sums, x + length, b)
                store(sums, x + 2 * length, c)
                store(sums, x + 3 * length, d)
            for x in range(start, stop):
                for z in depths:
                    for k in range(n_channels):
                        across = trend[1, y, k] + trend[2, z, k]
                        table[x, y, z, k] = (
                            sums[z & 3, x * n_channels + k] + across + trend[0, x, k]
                        )
