"""The colour maps that bring all the pictures of a group together, in one joint solve.

A gain for each channel comes first. Each further round bends every map, by shapes that are taken at
the midpoint of each pair. A bend that all pictures share then changes no seam, so nothing is gained
by fading them, and the weighted mean of the bends can be held at zero.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from skregot._fit._mosaic._bends import N_STRAIGHT, STEEPEST, Bends
from skregot._fit._mosaic._graph import solve_graph
from skregot._fit._mosaic._links import Link
from skregot._fit._pairing._prediction import lengths
from skregot._fit._pairing._trust import trust

# A shape of its expected size costs as much as the usual miss does over this share of a frame.
_RIDGE, _LEAST_NOISE = 1e-3, 1e-3
_TRUSTED_FROM = 2  # rounds, before which a true change of colour may still look like a difference
_BAD_LINK = 3.0  # times the usual miss, at which a link's weight is halved
# A round may raise the energy a little, since it refuses to fade. One that does more overshoots.
_SLACK, _ROUNDING = 0.02, 1e-4
_SHARES_TRIED = 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16
_SAMPLE = 2**14


class JointMaps:
    """`links` always has the colours under the maps so far, and the pairs' latest weights."""

    def __init__(
        self, links: Sequence[Link], shares: NDArray, stiffness: float, clips: bool
    ) -> None:
        """`shares` are the pictures' weights. `clips` says that results will be cut to [0, 1]."""
        self._shares, self._stiffness, self._clips = shares, stiffness, clips
        self._ends = np.array([link.ends for link in links])
        self._gains = _gains(links, self._ends, shares)
        self._areas = np.array([link.area for link in links])
        self._steps: list[NDArray] = []
        self.links = [self.mapped_link(link) for link in links]
        stride = sum(len(link.patches) for link in links) // _SAMPLE + 1
        middles = [link.colors[:, link.weights > 0].mean(axis=0)[::stride] for link in self.links]
        self._bends = Bends(np.concatenate(middles, dtype=float))
        self._totals = np.zeros((len(shares), len(self._bends.units), self._bends.count))

    def mapped(self, picture: int, colors: NDArray) -> NDArray:
        colors = (colors * self._gains[picture]).astype(colors.dtype)
        for step in self._steps:
            colors = self._bends.moved(colors, step[picture])
        return colors

    def mapped_link(self, link: Link) -> Link:
        return link._replace(colors=np.stack(list(map(self.mapped, link.ends, link.colors))))

    def bend(self) -> float:
        """Take a round, and return how far it wanted to move any link's colours, in their scale.

        That is infinite if no part of the move would do, so that further rounds are no use.
        """
        step = self._best_step(self._reweigh())
        step /= max(self._bends.steepness(step) / STEEPEST, 1)
        before = self.links
        allowed = (1 + _SLACK) * self.energy() + np.sum((_ROUNDING * self._bends.units) ** 2)
        for share in _SHARES_TRIED:
            centred = share * (step - np.tensordot(self._shares, step, 1))
            self.links = [self._bent(link, centred) for link in before]
            if self.energy() <= allowed:
                self._totals += share * step
                self._steps.append(centred)
                return max(map(self._distance, before, self.links)) / share
        self.links = before
        return np.inf

    def energy(self) -> float:
        """Return the mean squared distance between the two colours of the pairs that count."""
        areas = self._areas * [link.weights.mean() for link in self.links]
        squares = [_mean_square(np.subtract(*self._shown(link)), link) for link in self.links]
        return float(np.average(squares, weights=areas))

    def _bent(self, link: Link, step: NDArray) -> Link:
        colors = map(self._bends.moved, link.colors, step[list(link.ends)])
        return link._replace(colors=np.stack(list(colors)))

    def _distance(self, before: Link, after: Link) -> float:
        moves = (after.colors - before.colors) / self._bends.units
        return max(_mean_square(own, after) / own.shape[1] for own in moves) ** 0.5

    def _reweigh(self) -> float:
        """Weigh the pairs and the links by how well they agree now, and return the usual miss."""
        if len(self._steps) >= _TRUSTED_FROM:
            self.links = [with_trust(link) for link in self.links]
        units, areas = self._bends.units, np.array([link.area for link in self.links])
        squares = [
            _mean_square(np.subtract(*self._shown(link)) / units, link) for link in self.links
        ]
        misses = np.sqrt(np.array(squares) / len(units))
        order = misses.argsort()
        usual = misses[order][np.cumsum(areas[order]).searchsorted(areas.sum() / 2)]
        noise = float(np.hypot(usual, _LEAST_NOISE))
        # Repeated things, such as the wings of a house, can make a link that is not true.
        self._areas = areas / (1 + (misses / (_BAD_LINK * noise)) ** 2)
        return noise

    def _best_step(self, noise: float) -> NDArray:
        parts = []
        for link, area in zip(self.links, self._areas, strict=True):
            first, second = self._shown(link)
            shapes = self._bends((first + second) / 2).astype(float)
            weighted = shapes * (link.weights * (area / len(first)))
            gaps = (second - first) / self._bends.units
            parts.append((weighted @ shapes.swapaxes(1, 2), (weighted @ gaps.T[..., None])[..., 0]))
        ridge = np.full(self._bends.count, _RIDGE * noise**2)
        ridge[N_STRAIGHT:] *= self._stiffness
        step = np.empty_like(self._totals)
        for c in range(step.shape[1]):
            grams, pulls = (np.array([part[k][c] for part in parts]) for k in (0, 1))
            step[:, c] = solve_graph(
                self._ends, grams, pulls, ridge, self._totals[:, c], self._bends.n_broad
            )
        return step

    def _shown(self, link: Link) -> NDArray:
        return link.colors.clip(0, 1) if self._clips else link.colors


def with_trust(link: Link) -> Link:
    weights = trust(link.colors[0], link.colors[1], link.patches, link.weights)
    return link._replace(weights=weights.astype(np.float32))


def _mean_square(differences: NDArray, link: Link) -> float:
    return float(np.average(lengths(differences.astype(float)) ** 2, weights=link.weights))


def _gains(links: Sequence[Link], ends: NDArray, shares: NDArray) -> NDArray:
    """Equate the levels in each overlap, by least squares. Their weighted geometric mean is 1."""
    squares = [np.average(link.colors.astype(float) ** 2, 1, link.weights) for link in links]
    first, second = np.sqrt(squares).swapaxes(0, 1)
    # A channel that is black in either picture tells no gain.
    is_lit = np.minimum(first, second) > 1e-3 * np.maximum(first, second)
    ratios = np.log(np.divide(second, first, out=np.ones_like(first), where=is_lit))
    areas = np.array([[link.area * link.weights.mean()] for link in links], float)
    no_ridge, logs = np.zeros(1), np.zeros((len(shares), ratios.shape[1]))
    for c in range(ratios.shape[1]):
        pulls = areas * ratios[:, [c]]
        logs[:, [c]] = solve_graph(ends, areas[..., None], pulls, no_ridge, logs[:, [c]], 1)
    return np.exp(logs - shares @ logs)
