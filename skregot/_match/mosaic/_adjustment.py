"""The joint adjustment of a mosaic: every tile's colour map, by sparse least squares.

Gain compensation gives each tile a gain for each channel. Each further round adds a correction
``Φ(u) θ_i`` to the map of tile i. For the pairs (u, v) of each link (i, j), the θ minimise

    sum w |u - v + Φ((u + v) / 2) (θ_i - θ_j)|² + ridge

The basis Φ is evaluated at the midpoint, so a correction that all tiles have in common changes no
seam. Reducing contrast therefore gains nothing, and the weighted mean of the θ can be held at zero.

The effect of the tuned constants is measured by benchmarks/mosaics.py.

References
----------
M. Brown and D. G. Lowe, "Automatic panoramic image stitching using invariant features",
International Journal of Computer Vision 74, 59-73, 2007.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from skregot._fit._regression import robust_weights
from skregot._match.mosaic._basis import N_AFFINE, CorrectionBasis
from skregot._match.mosaic._tiles import Link
from skregot._match.pairs._inliers import pair_weights
from skregot._utils._parallel import thread_map
from skregot.color._quantiles import weighted_quantile

_DIAGONAL_LOADING = 1e-11  # keeps the matrix regular where the ridge is lost in rounding
_CG_TOL = 1e-4  # the relative residual at which conjugate gradients stop
_CG_MAX_ITER = 500


def solve_graph(
    ends: NDArray, grams: NDArray, vectors: NDArray, ridge: NDArray, start: NDArray, n_coarse: int
) -> NDArray:
    """Solve a least-squares problem on a graph, and return the unknowns x (n_tiles, k).

    `ends` is (n_links, 2), `grams` (n_links, k, k), `vectors` (n_links, k), `ridge` (k,) and
    `start` (n_tiles, k). With ``d = x[i] - x[j]``, x minimises the sum over links of ``d @ gram @ d
    - 2 * vector @ d``, plus that over tiles of ``ridge @ (start + x) ** 2``.

    It uses conjugate gradients with a two-level preconditioner: block Jacobi, plus an exact solve
    for the first `n_coarse` unknowns. Those have hardly any ridge, so they couple distant tiles.
    """
    n, size = start.shape
    diagonal_blocks = np.tile(np.diag(ridge), (n, 1, 1))
    total = -ridge * start
    for tiles, sign in zip(ends.T, (1, -1), strict=True):
        np.add.at(diagonal_blocks, tiles, grams)
        np.add.at(total, tiles, sign * vectors)
    diagonal_blocks *= 1 + _DIAGONAL_LOADING * np.eye(size)
    # Without this, their effect would cross only one link in each iteration.
    coarse = splu(
        _matrix(
            ends, grams[:, :n_coarse, :n_coarse], diagonal_blocks[:, :n_coarse, :n_coarse]
        ).tocsc()
    )
    if n_coarse == size:
        return coarse.solve(total.ravel()).reshape(n, size)
    inverses = np.linalg.inv(diagonal_blocks)

    def precondition(flat: NDArray) -> NDArray:
        rest = flat.reshape(n, size)
        found = np.einsum("nab,nb->na", inverses, rest)
        found[:, :n_coarse] += coarse.solve(rest[:, :n_coarse].ravel()).reshape(n, n_coarse)
        return found.ravel()

    matrix = _matrix(ends, grams, diagonal_blocks)
    preconditioner = LinearOperator(matrix.shape, precondition, dtype=float)
    # If this stops short, the caller's next round goes on from there.
    found, _ = cg(matrix, total.ravel(), rtol=_CG_TOL, maxiter=_CG_MAX_ITER, M=preconditioner)
    return found.reshape(n, size)


def _matrix(ends: NDArray, grams: NDArray, diagonal_blocks: NDArray) -> sparse.bsr_array:
    n, size = diagonal_blocks.shape[:2]
    rows = np.concatenate([np.arange(n), ends[:, 0], ends[:, 1]])
    columns = np.concatenate([np.arange(n), ends[:, 1], ends[:, 0]])
    order = np.lexsort((columns, rows))
    blocks = np.concatenate([diagonal_blocks, -grams, -grams])[order]
    starts = rows[order].searchsorted(np.arange(n + 1))
    return sparse.bsr_array((blocks, columns[order], starts), shape=(n * size,) * 2)


# A coefficient of one prior deviation costs as much as the median residual does over this fraction
# of a frame. That residual is taken to be at least the second number.
_RIDGE = 1e-3
_MIN_NOISE = 1e-3
_REWEIGHT_FROM = 2  # rounds, before which a true change of colour may still look like an outlier
_LINK_SCALE = 4.5  # of the links' robust weights, in median residuals
# The relative rise in energy that the line search allows. A good step may raise it a little, since
# it does not reduce contrast.
_SLACK = 0.02
_STEP_FRACTIONS = 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16  # that the line search tries
MAX_STEP_SLOPE = 2.0  # the most that one round may change the slope of a map
_SAMPLE = 2**14  # colours on which the basis is placed


class JointAdjustment:
    """The colour maps of a connected group of tiles, which `step_once` improves.

    `links` always holds the colours under the current maps, and the pairs' current weights.
    """

    def __init__(
        self,
        links: Sequence[Link],
        tile_weights: NDArray,
        stiffness: float,
        clips: bool,
        n_jobs: int | None = 1,
    ) -> None:
        """`tile_weights` sum to 1. `stiffness` scales the ridge of all but the affine terms.

        `clips` says that the results will be clipped to [0, 1].
        """
        self._tile_weights = tile_weights
        self._stiffness = stiffness
        self._clips = clips
        self._ends = np.array([link.ends for link in links])
        self._n_jobs = n_jobs
        self._gains = _compensate_gains(links, self._ends, tile_weights)
        self._areas = np.array([link.area for link in links])
        self._steps: list[NDArray] = []
        self.links = [self.mapped_link(link) for link in links]
        stride = sum(len(link.patches) for link in links) // _SAMPLE + 1
        middles = [link.colors[:, link.weights > 0].mean(axis=0)[::stride] for link in self.links]
        self._basis = CorrectionBasis(np.concatenate(middles, dtype=float))
        self._totals = np.zeros((len(tile_weights), len(self._basis.units), self._basis.count))

    def mapped(self, tile: int, colors: NDArray) -> NDArray:
        """Apply the current map of one tile to colours (n, d)."""
        colors = (colors * self._gains[tile]).astype(colors.dtype)
        for step in self._steps:
            colors = self._basis.moved(colors, step[tile])
        return colors

    def mapped_link(self, link: Link) -> Link:
        return link._replace(colors=np.stack(list(map(self.mapped, link.ends, link.colors))))

    def step_once(self) -> float:
        """Take one round, and return the largest RMS move of a link's colours in the full step.

        The move is in the basis's `units`. It is infinite if the line search fails, and further
        rounds are then of no use.
        """
        step = self._best_step(self._reweigh())
        step /= max(self._basis.steepness(step) / MAX_STEP_SLOPE, 1)
        before = self.links
        allowed = (1 + _SLACK) * self.energy()
        for fraction in _STEP_FRACTIONS:
            centred = fraction * (step - np.tensordot(self._tile_weights, step, 1))
            self.links = thread_map(partial(self._stepped, step=centred), before, self._n_jobs)
            if self.energy() <= allowed:
                self._totals += fraction * step
                self._steps.append(centred)
                return max(map(self._distance, before, self.links)) / fraction
        self.links = before
        return np.inf

    def energy(self) -> float:
        """Return the weighted mean squared distance between the two colours of each pair."""
        areas = self._areas * [link.weights.mean() for link in self.links]
        squares = [_mean_square(np.subtract(*self._clipped(link)), link) for link in self.links]
        return float(np.average(squares, weights=areas))

    def _stepped(self, link: Link, step: NDArray) -> Link:
        colors = map(self._basis.moved, link.colors, step[list(link.ends)])
        return link._replace(colors=np.stack(list(colors)))

    def _distance(self, before: Link, after: Link) -> float:
        moves = (after.colors - before.colors) / self._basis.units
        return max(_mean_square(move, after) / move.shape[1] for move in moves) ** 0.5

    def _reweigh(self) -> float:
        """Update the robust weights of pairs and links, and return the links' median residual."""
        if len(self._steps) >= _REWEIGHT_FROM:
            self.links = [reweighted(link) for link in self.links]
        units = self._basis.units
        areas = np.array([link.area for link in self.links])
        squares = [
            _mean_square(np.subtract(*self._clipped(link)) / units, link) for link in self.links
        ]
        residuals = np.sqrt(np.array(squares) / len(units))
        noise = float(np.hypot(weighted_quantile(residuals, areas), _MIN_NOISE))
        # Repeated structure, such as the wings of a house, can make a false link.
        self._areas = areas * robust_weights(residuals, _LINK_SCALE * noise)
        return noise

    def _normal_equations(self, number: int) -> tuple[NDArray, NDArray]:
        link = self.links[number]
        weights = link.weights * (self._areas[number] / len(link.weights))
        return self._basis.normal_equations(self._clipped(link), weights)

    def _best_step(self, noise: float) -> NDArray:
        parts = thread_map(self._normal_equations, range(len(self.links)), self._n_jobs)
        grams, right_sides = (np.stack(part, axis=1) for part in zip(*parts, strict=True))
        ridge = np.full(self._basis.count, _RIDGE * noise**2)
        ridge[N_AFFINE:] *= self._stiffness
        step = np.empty_like(self._totals)
        for c in range(step.shape[1]):
            step[:, c] = solve_graph(
                self._ends, grams[c], right_sides[c], ridge, self._totals[:, c], self._basis.n_broad
            )
        return step

    def _clipped(self, link: Link) -> NDArray:
        return link.colors.clip(0, 1) if self._clips else link.colors


def reweighted(link: Link) -> Link:
    """Return a link with new robust weights for its pairs."""
    weights = pair_weights(link.colors[0], link.colors[1], link.patches, link.weights)
    return link._replace(weights=weights.astype(np.float32))


def _mean_square(differences: NDArray, link: Link) -> float:
    total = np.einsum("ij,ij,i", differences, differences, link.weights, dtype=float)
    return float(total / link.weights.sum(dtype=float))


def _compensate_gains(links: Sequence[Link], ends: NDArray, tile_weights: NDArray) -> NDArray:
    """Return the gains (n_tiles, d) that equate the RMS levels in each overlap.

    This is gain compensation, solved for log gains whose weighted mean is 0.
    """
    squares = [np.average(link.colors.astype(float) ** 2, 1, link.weights) for link in links]
    first, second = np.sqrt(squares).swapaxes(0, 1)
    # A channel that is black in either tile gives no ratio.
    is_nonzero = np.minimum(first, second) > 1e-3 * np.maximum(first, second)
    ratios = np.log(np.divide(second, first, out=np.ones_like(first), where=is_nonzero))
    areas = np.array([[link.area * link.weights.mean()] for link in links], float)
    no_ridge = np.zeros(1)
    logs = np.zeros((len(tile_weights), ratios.shape[1]))
    for c in range(ratios.shape[1]):
        vectors = areas * ratios[:, [c]]
        logs[:, [c]] = solve_graph(ends, areas[..., None], vectors, no_ridge, logs[:, [c]], 1)
    return np.exp(logs - tile_weights @ logs)
