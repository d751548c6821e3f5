"""The `regrain` parameter: a guided filter on the displacement, with the source as the guide.

In each window the displacement is replaced by an affine function of the source's colour. Edges keep
their change, while variations no larger than the noise pass through unamplified.

The fits are on a grid with the same number of cells at any image size. So the result does not
depend on the size, and an image can be filtered in pieces, in two passes, with no overlap.

References
----------
K. He, J. Sun and X. Tang, "Guided image filtering", IEEE Transactions on Pattern Analysis and
Machine Intelligence 35(6), 1397-1409, 2013.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._numba._jit import pixel_kernel, unrolled
from skregot.color._picture import Placement

_CELLS = 210  # along the side of a square image
_LEAST_CELL = 2  # pixels, below which a fit has too few to go by
_FIT_WINDOW = 5  # in cells
_BLEND_WINDOW = 3  # in cells
# The filter's ridge stands for the noise: the windows' variance at this quantile, times this
# factor.
_NOISE_QUANTILE = 0.25
_NOISE_FACTOR = 2.0


class CellSums(NamedTuple):
    """The weights and the moments of colours and displacements, for a block of cells."""

    top: int
    left: int
    values: NDArray  # (rows, columns, groups, 1 + 2 g + 2 g²), for groups of g channels


class Regrain:
    """The guided filter of one image of d channels.

    Call `add` with the `cell_sums` of every piece, then `fit_filter`, then `apply` on each piece.
    """

    def __init__(self, height: int, width: int, d: int) -> None:
        cell = max((height * width) ** 0.5 / _CELLS, _LEAST_CELL)
        self._grid = max(round(height / cell), 1), max(round(width / cell), 1)
        # Colour guides colour. Other channels each guide themselves.
        self._g = g = 3 if d == 3 else 1
        self._sums = np.zeros((*self._grid, d // g, 1 + 2 * g + 2 * g * g))
        self._fits = np.empty(0, np.float32)

    def cell_sums(
        self, before: NDArray, after: NDArray, weights: NDArray, placement: Placement
    ) -> CellSums:
        """Accumulate a piece (height, width, channels), as it is `before` and `after` the map."""
        rows, columns = (axis.astype(np.intp) for axis in self._positions(before, placement))
        top = rows[0]
        left = columns[0]
        values = np.zeros((rows[-1] + 1 - top, columns[-1] + 1 - left, *self._sums.shape[2:]))
        _add_up(before, after, weights, rows - top, columns - left, values, unrolled(self._g))
        return CellSums(top, left, values)

    def add(self, parts: list[CellSums]) -> None:
        for top, left, values in parts:
            self._sums[top : top + values.shape[0], left : left + values.shape[1]] += values

    def fit_filter(self, amount: float) -> None:
        """Fit each window.

        An `amount` under 1 blends the filter in, and one over 1 raises its ridge.
        """
        g = self._g
        sums = _windows(self._sums, _FIT_WINDOW)
        seen = sums[..., 0] > 1e-6
        means = sums[seen, 1:] / sums[seen, :1]
        color = means[:, :g]
        shift = means[:, g : 2 * g]
        covariance, crossed = means[:, 2 * g :].reshape(-1, 2, g, g).swapaxes(0, 1)
        covariance -= color[:, :, None] * color[:, None]
        crossed -= color[:, :, None] * shift[:, None]
        variances = np.trace(covariance, axis1=1, axis2=2) / g
        least = 1e-9 * (color**2).mean(axis=1) + 1e-30
        varied = variances[variances > least]  # clipped skies and borders say nothing of grain
        noise = (
            _NOISE_FACTOR * np.quantile(varied, _NOISE_QUANTILE) * max(amount, 1) ** 2
            if len(varied)
            else 0
        )
        # In a black window, the running sums leave rounding errors that could cancel the ridge.
        ridge = noise + least + 2 * g * np.maximum(-variances, 0)
        slopes = np.linalg.solve(covariance + ridge[:, None, None] * np.eye(g), crossed)
        offsets = shift - np.einsum("ic,ick->ik", color, slopes)
        fits = np.zeros((*seen.shape, g * g + g + 1))
        fits[seen] = np.column_stack([slopes.reshape(-1, g * g), offsets, np.ones(len(color))])
        fits = _windows(fits, _BLEND_WINDOW)
        fits = fits[..., :-1] / np.maximum(fits[..., -1:], 1e-6)
        # One more cell on the far sides, so that every pixel has four around it.
        self._fits = np.pad(fits, ((0, 1), (0, 1), (0, 0), (0, 0)), "edge").astype(np.float32)
        self._fraction = min(amount, 1.0)
        self._sums = self._sums[:0].copy()

    def apply(self, before: NDArray, after: NDArray, placement: Placement) -> None:
        """Filter the piece `after` in place."""
        rows, columns = (np.maximum(axis - 0.5, 0) for axis in self._positions(before, placement))
        first = int(columns[0])
        last = int(columns[-1]) + 2
        fits = self._fits[int(rows[0]) : int(rows[-1]) + 2, first:last].copy()
        where = rows - int(rows[0]), columns - first
        line = np.empty_like(fits[0])
        _apply_filter(before, after, *where, fits, line, self._fraction, unrolled(self._g))

    def _positions(self, piece: NDArray, placement: Placement) -> tuple[NDArray, NDArray]:
        """Return where the centres of a piece's rows and columns lie, in cells."""
        rows = (np.arange(piece.shape[0]) + placement.top + 0.5) * (
            self._grid[0] / placement.height
        )
        columns = (np.arange(piece.shape[1]) + placement.left + 0.5) * (
            self._grid[1] / placement.width
        )
        return rows, columns


def _windows(cells: NDArray, size: int) -> NDArray:
    from scipy.ndimage import uniform_filter  # slow to import, and most runs do without it

    return uniform_filter(cells, size, mode="constant", axes=(0, 1))


@pixel_kernel
def _add_up(
    before: NDArray,
    after: NDArray,
    weights: NDArray,
    rows: NDArray,
    columns: NDArray,
    sums: NDArray,
    unroll: tuple[int, ...],
) -> None:
    g = len(unroll) or 1
    for y in range(len(rows)):
        for x in range(len(columns)):
            weight = np.float64(weights[y, x])
            for group in range(sums.shape[2] if weight > 0 else 0):
                cell = sums[rows[y], columns[x], group]
                first = group * g
                cell[0] += weight
                for c in range(g):
                    color = weight * before[y, x, first + c]
                    cell[1 + c] += color
                    cell[1 + g + c] += weight * after[y, x, first + c] - color
                    for k in range(g):
                        second_channel = before[y, x, first + k]
                        cell[1 + (2 + c) * g + k] += color * second_channel
                        cell[1 + (2 + g + c) * g + k] += color * (
                            after[y, x, first + k] - second_channel
                        )


@pixel_kernel
def _apply_filter(
    before: NDArray,
    after: NDArray,
    rows: NDArray,
    columns: NDArray,
    fits: NDArray,
    line: NDArray,
    fraction: float,
    unroll: tuple[int, ...],
) -> None:
    g = len(unroll) or 1
    flat = line.reshape(-1)
    for y in range(len(rows)):
        row = int(rows[y])
        down = np.float32(rows[y] - row)
        above = fits[row].reshape(-1)
        below = fits[row + 1].reshape(-1)
        for k in range(len(flat)):
            flat[k] = above[k] + down * (below[k] - above[k])
        for x in range(len(columns)):
            column = np.uintp(columns[x])
            across = np.float32(columns[x] - column)
            for group in range(fits.shape[2]):
                left = line[column, group]
                right = line[column + np.uintp(1), group]
                for k in range(g):
                    at = g * g + k
                    channel = group * g + k
                    shift = left[at] + across * (right[at] - left[at])
                    for c in range(g):
                        slope = left[c * g + k] + across * (right[c * g + k] - left[c * g + k])
                        shift += slope * before[y, x, group * g + c]
                    change = before[y, x, channel] + shift - after[y, x, channel]
                    after[y, x, channel] += np.float32(fraction) * change
