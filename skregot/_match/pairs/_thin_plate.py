"""Fitting a gain field to correspondences, with a thin-plate smoother on a grid.

The smoother minimises a weighted squared error at scattered positions, plus ``width⁴`` times the
bending energy. A weak tension and ridge make it decay to zero away from the data. Lengths are
fractions of the side of a square image. Matrices are in LAPACK's lower banded storage.

The effect of the tuned constants is measured by benchmarks/uneven.py.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import solveh_banded

from skregot._fit._fitter import Correspondences
from skregot._fit._regression import ColorBasis, PerTerm, ridge_regression, rms_level
from skregot._match.pairs._correspondences import patch_means
from skregot._match.pairs._inliers import (
    find_inliers,
    pair_weights,
)
from skregot._match.pairs._overlap import Size
from skregot.color._gain_field import LOG_GAIN, OFFSET, nodes_around

_DECAY_LENGTH = 0.12  # over which the field returns to zero
_RIDGE = 3e-4  # relative to a data weight of 1 per unit area


class ThinPlateSmoother:
    """The normal equations on a grid of nodes of this shape, for data at positions (n, 2)."""

    def __init__(self, shape: tuple[int, int], positions: NDArray) -> None:
        self._shape = shape
        self.n_nodes = shape[0] * shape[1]
        nodes, self._weights = nodes_around(shape, positions)
        self._corners = nodes[:, 0].copy()
        parts = self._weights.ravel(), nodes.ravel(), np.arange(0, nodes.size + 1, 4)
        self.interpolation = sparse.csr_array(parts, shape=(len(positions), self.n_nodes))
        # Each position is weighted by the area round it, so the smoothness does not depend on their
        # number.
        near_node = self.interpolation.sum(axis=0)
        in_cell = self.interpolation @ near_node
        self.areas = 1 / (np.maximum(in_cell, 1) * (shape[0] - 1) * (shape[1] - 1))
        self.is_unsupported = near_node == 0

    def data_matrix(self, weights: NDArray) -> NDArray:
        """Return the data term's banded matrix, for these weights (n,) of the positions."""
        n_columns = self._shape[1]
        bands = np.zeros((2 * n_columns + 1, self.n_nodes))
        steps = 0, 1, n_columns, n_columns + 1
        for first, step in enumerate(steps):
            weighted = weights * self._weights[:, first]
            for second in range(first, 4):
                sums = np.bincount(self._corners, weighted * self._weights[:, second])
                bands[steps[second] - step, step : step + len(sums)] += sums
        return bands

    def penalty_matrix(self, width: float) -> NDArray:
        """Return the regulariser's banded matrix, for the smoothing length `width`."""
        bending, decay = _costs(self._shape)
        return width**4 * bending + decay


def _interleave(first: NDArray, between: NDArray, second: NDArray) -> NDArray:
    """Return the banded matrix of two coupled fields, with their unknowns interleaved."""
    bands = np.zeros((2 * len(first), 2 * first.shape[1]))
    bands[0::2, 0::2] = first
    bands[0::2, 1::2] = second
    bands[1::2, 0::2] = between
    bands[1:-1:2, 1::2] = between[1:]
    return bands


@lru_cache(maxsize=4)
def _costs(shape: tuple[int, int]) -> tuple[NDArray, NDArray]:
    def cost(down: int, across: int) -> NDArray:
        """Return the matrix of the squared derivative of these orders."""
        rows = np.diff(np.eye(shape[0]), down, axis=0)
        columns = np.diff(np.eye(shape[1]), across, axis=0)
        matrix = sparse.tril(
            sparse.kron(rows.T @ rows, sparse.csr_array(columns.T @ columns), "coo")
        )
        bands = np.zeros((2 * shape[1] + 1, shape[0] * shape[1]))
        bands[matrix.row - matrix.col, matrix.col] = matrix.data
        return bands * float((shape[0] - 1) * (shape[1] - 1)) ** (down + across - 1)

    tension = 2 * _DECAY_LENGTH**2 * (cost(1, 0) + cost(0, 1))
    return cost(2, 0) + 2 * cost(1, 1) + cost(0, 2), _RIDGE * (tension + cost(0, 0))


_CELLS = 28  # along the side of a square picture
_MAX_CELLS = 96  # along any side
# The smoothing length is annealed from the first to the second, so that outliers are rejected
# before the field is flexible enough to fit them.
MAX_SMOOTHING = 0.12
MIN_SMOOTHING = 0.016
# The offset models haze. It stays at the largest smoothing length and has a small ridge, so that
# the gain explains what it can. Away from the data the ridge is larger, or it would not decay.
_OFFSET_RIDGE = 3e-4
_UNSUPPORTED_OFFSET_RIDGE = 0.1
_MAX_LOG_GAIN = 1.5  # bounds the log gain, and the offset over the RMS level


class GainFieldFit:
    """A gain field being fitted to colours at fixed positions. It starts as the identity."""

    def __init__(
        self, size: Size, d: int, positions: NDArray, patches: NDArray, offsets: bool = True
    ) -> None:
        """`positions` (n, 2) are fractions of the size, and `patches` their patch numbers."""
        # The solve is quickest if the nodes are numbered along the shorter side first.
        self._transposed = size[0] > size[1]
        self._patches = patches
        self._has_offsets = offsets
        side = (size[0] * size[1]) ** 0.5
        columns, rows = (
            int(np.clip(round(_CELLS * n / side), 1, _MAX_CELLS)) for n in sorted(size)
        )
        self._shape = rows + 1, columns + 1
        self._smoother = ThinPlateSmoother(
            self._shape, positions[:, ::-1] if self._transposed else positions
        )
        self._values = np.zeros((self._smoother.n_nodes, d, 2))

    @property
    def gain_field(self) -> NDArray:
        grid = self._values.reshape(*self._shape, -1, 2)
        return np.ascontiguousarray(grid.swapaxes(0, 1) if self._transposed else grid, np.float32)

    @gain_field.setter
    def gain_field(self, grid: NDArray) -> None:
        """The field so far, (rows, columns, d, 2), as `color._gain_field` describes it."""
        self._values[...] = (grid.swapaxes(0, 1) if self._transposed else grid).reshape(
            self._values.shape
        )

    def corrected(self, colors: NDArray) -> NDArray:
        """Apply the field to colours (n, d), one for each position."""
        interpolation = self._smoother.interpolation
        values = self._values
        return (
            colors * (interpolation @ np.exp(values[..., LOG_GAIN]))
            + interpolation @ values[..., OFFSET]
        )

    def refit(self, corrected: NDArray, wanted: NDArray, weights: NDArray, width: float) -> None:
        """Take one Gauss-Newton step from the `corrected` colours (n, d) towards the `wanted` ones.

        `weights` (n,) are the pairs' robust weights, and `width` is the smoothing length.
        """
        weights = weights * self._smoother.areas
        if not weights.any():
            return
        logs, offsets = (
            self._smoother.interpolation @ self._values[..., k] for k in (LOG_GAIN, OFFSET)
        )
        # The gain is linearised at the mean of both colours over a patch. Neither image's noise
        # then biases it, and a blurred image takes no contrast from a sharp one.
        sums = [
            patch_means(weights * channel, self._patches) for channel in (corrected + wanted).T / 2
        ]
        middle = (sums / np.maximum(patch_means(weights, self._patches), 1e-300)).T
        levels = middle - offsets
        changes = levels * logs + offsets + wanted - corrected
        units = np.sqrt(weights @ (middle**2) / weights.sum())
        for c in np.flatnonzero(units > 1e-6):
            found = self._solved(levels[:, c] / units[c], changes[:, c] / units[c], weights, width)
            self._values[:, c] = found.clip(-_MAX_LOG_GAIN, _MAX_LOG_GAIN) * (1, units[c])

    def _solved(self, levels: NDArray, changes: NDArray, weights: NDArray, width: float) -> NDArray:
        """Return the log gains and offsets (n_nodes, 2) for ``levels * log + offset ≈ changes``."""
        smoother = self._smoother
        of_logs = smoother.penalty_matrix(width) + smoother.data_matrix(weights * levels**2)
        right_sides = smoother.interpolation.T @ np.column_stack(
            [weights * changes * levels, weights * changes]
        )
        if not self._has_offsets:
            logs = solveh_banded(of_logs, right_sides[:, LOG_GAIN], lower=True)
            return np.column_stack([logs, np.zeros_like(logs)])
        of_offsets = smoother.penalty_matrix(MAX_SMOOTHING) + smoother.data_matrix(weights)
        of_offsets[0] += (
            np.where(smoother.is_unsupported, _UNSUPPORTED_OFFSET_RIDGE, _OFFSET_RIDGE)
            / smoother.n_nodes
        )
        both = _interleave(of_logs, smoother.data_matrix(weights * levels), of_offsets)
        return solveh_banded(both, right_sides.ravel(), lower=True).reshape(-1, 2)


# The gain field's smoothing length in each iteration.
_SMOOTHING_LENGTHS = *(MAX_SMOOTHING / k for k in (1, 2, 2, 4, 4)), *[MIN_SMOOTHING] * 3
_N_RBFS = 48
# The prior standard deviations of the map's functions, over that of the noise.
_FIRST_PRIOR = PerTerm(offset=1e4, gain=3e3, gamma=0, mix=3e3, knot=0, rbf=100)
_CURVED_PRIOR = _FIRST_PRIOR._replace(gamma=1e3, knot=1e3)
# The colour map gets its tone curves late. Earlier, they would absorb a sky's uneven light. Without
# them, the gain field would make up for their absence.
_PRIOR_FROM_ITERATION = {0: _FIRST_PRIOR, 4: _CURVED_PRIOR}


def fit_gain_field(pairs: Correspondences, seed: int) -> NDArray:
    """Fit the source's gain field, in alternation with an approximate colour map.

    That map goes from the reference to the source. A regression in the other direction would take
    the uneven light for noise, and lose contrast.
    """
    field = GainFieldFit(pairs.size, pairs.source.shape[1], pairs.positions, pairs.patches)
    scaled = pairs.reference / (2 * rms_level(pairs.reference))
    basis = ColorBasis(scaled, _N_RBFS)
    values = basis(scaled).astype(float)
    deviations = np.empty((basis.size, 1))
    corrected = pairs.source
    weights = find_inliers(pairs, seed, is_exact=False).counted.astype(float)
    for iteration, width in enumerate(_SMOOTHING_LENGTHS):
        if iteration in _PRIOR_FROM_ITERATION:
            deviations[basis.of_channel, 0] = basis.expanded(_PRIOR_FROM_ITERATION[iteration])
            features = (values * deviations).T
        theta, _ = ridge_regression(features, corrected, weights / weights.sum(), ridge=1)
        wanted = features @ theta
        if iteration:
            weights = pair_weights(corrected, wanted, pairs.patches, weights)
        field.refit(corrected, wanted, weights, width)
        corrected = field.corrected(pairs.source)
    return field.gain_field
