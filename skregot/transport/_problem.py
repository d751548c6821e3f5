"""The transport problem in the form that all the solvers share.

The n source points and the m target points are stacked as n + m nodes, so that one field, one
graph and one vector of bounds serve both sides. On the target nodes the field is -W, which no
penalty can tell from W.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot.transport._entries import Entries, add_at_nodes, entries_of, padded
from skregot.transport._graph import weighted_edges
from skregot.transport._penalties import Penalty, sum_by
from skregot.transport._settings import Settings

FULL = 1 - 1e-6  # of an entry's capacity
_NEGLIGIBLE = 1e-10


class Plan(NamedTuple):
    """Entries of a plan. The entry (i, j) has the key i * m + j, and keys ascend."""

    keys: NDArray
    values: NDArray

    def on(self, keys: NDArray) -> NDArray:
        """Return the values at other keys, zero where the plan has none."""
        if not len(self.keys):
            return np.zeros(len(keys))
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.values[places], 0.0)

    def support(self) -> "Plan":
        used = self.values > 0
        return Plan(self.keys[used], self.values[used])


def union(*keys: NDArray) -> NDArray:
    """Merge arrays of keys into one that ascends; much faster than `np.union1d`."""
    merged = np.concatenate(keys)
    narrow = np.int32 if merged.max(initial=0) < 2**31 else np.intp  # twice as quick to sort
    merged = np.sort(merged.astype(narrow)).astype(np.intp)
    return np.append(merged[:1], merged[1:].compress(merged[1:] != merged[:-1]))


@dataclass(frozen=True)
class Problem:
    """Clouds, bounds and penalty of one transport problem."""

    n: int
    points: NDArray  # (n + m, d)
    masses: NDArray  # (n + m,), all positive
    lower: NDArray  # bounds on the mass that each node sends or receives
    upper: NDArray
    total: float
    penalty: Penalty

    @property
    def m(self) -> int:
        return len(self.points) - self.n

    @property
    def is_free(self) -> NDArray:
        """For each node, whether its bounds leave its marginal any room."""
        return self.upper > self.lower

    @property
    def needs_total(self) -> bool:
        """Whether the total is a constraint of its own. A side of fixed masses implies it."""
        return bool(self.is_free[: self.n].any() and self.is_free[self.n :].any())

    @cached_property
    def cost_scale(self) -> float:
        """The mean squared distance of the points from their centre, for scale-free thresholds."""
        return float((self.points**2).sum(axis=1).mean()) or 1.0

    @cached_property
    def negligible_energy(self) -> float:
        """The energy below which rounding hides the optimum, and that counts as zero.

        It follows the spacing of the points, so that a few far ones cannot excuse a poor plan.
        """
        steps = np.diff(np.sort(self.points @ np.sqrt(np.arange(2, self.points.shape[1] + 2))))
        steps = steps[steps > 1e-4 * np.quantile(steps, 0.75)]
        extent = len(self.points) * np.median(steps) if len(steps) else np.inf
        return _NEGLIGIBLE * self.total * float(min(self.cost_scale, extent**2))

    def is_negligible(self, energy: float) -> bool:
        # The first test settles nearly every case, and is far quicker.
        is_small = energy <= _NEGLIGIBLE * self.total * self.cost_scale
        return is_small and energy <= self.negligible_energy

    def ends(self, keys: NDArray) -> tuple[NDArray, NDArray]:
        """Return the source node and the target node of each entry."""
        rows = keys // self.m
        return rows, keys - rows * self.m + self.n

    def capacities(self, keys: NDArray) -> NDArray:
        sources, targets = self.ends(keys)
        return np.maximum(self.masses[sources], self.masses[targets])

    def filled(self, plan: Plan) -> NDArray:
        """Return the keys of the entries that are at their capacity."""
        return plan.keys[plan.values >= FULL * self.capacities(plan.keys)]

    def offsets(self, keys: NDArray) -> NDArray:
        """Return X_i - Y_j for each entry."""
        sources, targets = self.ends(keys)
        return self.points.take(sources, axis=0) - self.points.take(targets, axis=0)

    def costs(self, keys: NDArray) -> NDArray:
        offsets = self.offsets(keys)
        return np.einsum("ec,ec->e", offsets, offsets)

    def marginals(self, plan: Plan) -> NDArray:
        """Return the row sums followed by the column sums."""
        rows, columns = (
            np.bincount(ends, plan.values, len(self.points)) for ends in self.ends(plan.keys)
        )
        return rows + columns

    def is_feasible(self, plan: Plan) -> bool:
        sums = self.marginals(plan)
        excess = [
            self.lower - sums,
            sums - self.upper,
            plan.values - self.capacities(plan.keys),
            [abs(plan.values.sum() - self.total)],
        ]
        return bool(np.concatenate(excess).max() <= 1e-9 * min(self.total, 1.0))

    def field(self, plan: Plan) -> NDArray:
        """Return V stacked on -W."""
        moved = plan.values[:, None] * self.offsets(plan.keys)
        sources, targets = (sum_by(ends, moved, len(self.points)) for ends in self.ends(plan.keys))
        return (sources + targets) / self.masses[:, None]

    def forces(self, edge_dual: NDArray) -> NDArray:
        """Carry a dual from the edges to the nodes.

        The adjoint of plan → differences of the field is then, at the entry (i, j),
        ``(forces[i] + forces[n + j]) @ (X_i - Y_j)``.
        """
        return self.penalty.divergence(edge_dual, len(self.points)) / self.masses[:, None]

    def energy(self, plan: Plan) -> float:
        return self.measure(self.entries(plan.keys), plan.values)[0]

    def entries(self, keys: NDArray) -> Entries:
        return entries_of(keys, self.n, self._padded_points, self.masses)

    def measure(self, entries: Entries, values: NDArray) -> tuple[float, NDArray]:
        """Return a plan's energy and its marginals."""
        sums = np.zeros_like(self._padded_points)
        energy = add_at_nodes(entries, np.ascontiguousarray(values), sums)
        if len(self.penalty.edges):
            field = sums[:, 1 : self.points.shape[1] + 1] / self.masses[:, None]
            energy += self.penalty.value(self.penalty.differences(field))
        return energy, sums[:, 0]

    @cached_property
    def _padded_points(self) -> NDArray:
        return padded(self.points)


def build_problem(
    X: NDArray,
    Y: NDArray,
    a: NDArray,
    b: NDArray,
    total: float,
    settings: Settings,
    penalty: Penalty | None = None,
) -> Problem:
    """Assemble a problem from validated arguments, and its `penalty` if that is at hand."""
    lower, upper = [], []
    for masses, (low, high) in ((a, settings.kappa[:2]), (b, settings.kappa[2:])):
        # A bound that the total reaches leaves no freedom, and solvers gain from knowing it.
        share = total / masses.sum()
        if min(high - share, share - low) <= 1e-12 * share:
            low = high = share
        lower.append(low * masses)
        upper.append(np.minimum(high * masses, total) if high > low else lower[-1])
    points = np.ascontiguousarray(np.concatenate([X, Y]))
    return Problem(
        n=len(X),
        # Centred, so that expanding a squared distance loses no digits.
        points=points - points.mean(axis=0),
        masses=np.concatenate([a, b]),
        lower=np.concatenate(lower),
        upper=np.concatenate(upper),
        total=total,
        penalty=penalty or _penalty_of(X, Y, a, b, settings),
    )


def _penalty_of(X: NDArray, Y: NDArray, a: NDArray, b: NDArray, settings: Settings) -> Penalty:
    edges, weights = [np.empty((0, 2), np.intp)], [np.empty(0)]
    for cloud, masses, strength, first_node in zip(
        (X, Y), (a, b), settings.lam, (0, len(X)), strict=True
    ):
        if strength > 0:
            pairs, factors = weighted_edges(cloud, masses, settings.n_neighbors, settings.p)
            edges.append(pairs + first_node)
            weights.append(strength * factors)
    return Penalty(np.concatenate(edges), np.concatenate(weights), settings.p, settings.q)
