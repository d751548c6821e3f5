"""The transport problem in the form that all the solvers use: its graph, its bounds and its plans.

The n source points and the m target points are stacked as n + m nodes, so that one field, one graph
and one vector of bounds serve both sides. On the target nodes the field is -W, which no penalty can
tell from W.

For kernels, vectors are padded to whole quads, with the first lane kept for a scalar. So an entry
is (1, X_i - Y_j), and adding up entries gives a node's marginal and its moved mass at once.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._numba._jit import kernel
from skregot._numba._linalg import nearest_neighbors, squared_distances
from skregot._numba._simd import (
    LANES,
    add_to,
    aligned,
    aligned_zeros,
    in_first_lane,
    lane_sum,
    load,
    lowest_bit,
    store,
)
from skregot.transport._penalties import Penalty, sum_by
from skregot.transport._settings import Settings

# Keeps the weight 1 / distance finite for coincident points.
_MIN_EDGE_LENGTH = 1e-4


def neighbor_edges(points: NDArray, n_neighbors: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return the tails, heads and lengths of the edges from each point to its nearest others."""
    n = len(points)
    degree = min(n_neighbors, n - 1)
    heads = nearest_neighbors(points, degree + 1)
    lengths = np.sqrt(squared_distances(points, heads))
    # Among coincident points, a point need not come first in its own list, or be in it.
    others = heads != np.arange(n)[:, None]
    others[others.all(axis=1), -1] = False
    return np.repeat(np.arange(n), degree), heads[others], lengths[others]


def weighted_edges(
    points: NDArray, masses: NDArray, n_neighbors: int, p: int
) -> tuple[NDArray, NDArray]:
    """Return undirected edges (n_edges, 2) and the factor of each in the penalty.

    The edge i→j counts ``masses[i] / length**p``. It penalises the same difference as j→i, so
    the two are merged, which saves a third of the work.
    """
    tails, heads, lengths = neighbor_edges(points, n_neighbors)
    factors = masses[tails] / np.maximum(lengths, _MIN_EDGE_LENGTH) ** p
    keys = np.minimum(tails, heads) * len(points) + np.maximum(tails, heads)
    keys, merged = np.unique(keys, return_inverse=True)
    return np.column_stack(np.divmod(keys, len(points))), np.bincount(merged, factors)


class Entries(NamedTuple):
    """Some entries of a plan, laid out for kernels: their nodes, features, costs and capacities."""

    sources: NDArray
    targets: NDArray
    features: NDArray  # (n_entries, width)
    costs: NDArray
    capacities: NDArray


def padded(vectors: NDArray) -> NDArray:
    """Return vectors (n, d) in lanes 1 to d of zeroed rows of whole quads."""
    d = vectors.shape[1]
    out = aligned_zeros((len(vectors), (d + LANES) // LANES * LANES))
    out[:, 1 : d + 1] = vectors
    return out


def entries_of(keys: NDArray, n: int, points: NDArray, masses: NDArray) -> Entries:
    """Lay out the entries with these keys, for n sources among the padded `points`."""
    count = len(keys)
    width = points.shape[1]
    ends = np.empty((2, count), np.uint32)
    numbers = aligned((width + 2, count + -count % 8))
    features = numbers[:width].reshape(-1, width)[:count]
    entries = Entries(ends[0], ends[1], features, numbers[-2, :count], numbers[-1, :count])
    _fill_entries(keys, n, points, masses, entries)
    return entries


@kernel
def _fill_entries(
    keys: NDArray, n: int, points: NDArray, masses: NDArray, entries: Entries
) -> None:
    """Do the work of `entries_of`."""
    sources, targets, features, costs, capacities = entries
    m = len(points) - n
    width = points.shape[1]
    for e in range(len(keys)):
        i = np.uintp(keys[e]) // np.uintp(m)
        j = np.uintp(keys[e] + n) - i * np.uintp(m)
        sources[e] = i
        targets[e] = j
        cost = 0.0
        for lane in range(0, width, LANES):
            source = load(points, sources[e] * width + lane)
            offset = source - load(points, targets[e] * width + lane)
            store(features, e * width + lane, offset + in_first_lane(lane == 0))
            cost += lane_sum(offset * offset)
        costs[e] = cost
        capacities[e] = masses[i] if masses[i] > masses[j] else masses[j]


@kernel
def _add_at_nodes(entries: Entries, values: NDArray, sums: NDArray) -> float:
    """Add each entry's features, times its value, to both its nodes. Return the plan's cost."""
    sources, targets, features, costs, _ = entries
    width = sums.shape[1]
    cost = 0.0
    for e in range(len(values)):
        cost += values[e] * costs[e]
        for lane in range(0, width, LANES):
            carried = values[e] * load(features, e * width + lane)
            add_to(sums, sources[e] * width + lane, carried)
            add_to(sums, targets[e] * width + lane, carried)
    return cost


@kernel
def slopes_at(entries: Entries, adjoint: NDArray, out: NDArray) -> None:
    """Find each entry's cost, plus its features times the `adjoint` of both its nodes."""
    sources, targets, features, costs, _ = entries
    width = adjoint.shape[1]
    for e in range(len(out)):
        slope = costs[e]
        for lane in range(0, width, LANES):
            at_both_ends = load(adjoint, sources[e] * width + lane) + load(
                adjoint, targets[e] * width + lane
            )
            slope += lane_sum(at_both_ends * load(features, e * width + lane))
        out[e] = slope


FULL = 1 - 1e-6  # of an entry's capacity
_NEGLIGIBLE = 1e-10  # of the total mass times the squared scale: an energy that counts as zero


class Plan(NamedTuple):
    """Entries of a plan. The entry (i, j) has the key i * m + j, and keys ascend."""

    keys: NDArray
    values: NDArray

    def with_keys(self, keys: NDArray, n: int, m: int) -> "Plan":
        """Return an (n, m) plan with an entry for each of these keys too, which is 0 if it is new.

        The keys may be in any order, and may repeat.
        """
        size = len(self.keys) + len(keys)
        merged = Plan(np.empty(size, np.intp), np.zeros(size))
        scratch = np.zeros(n + 1, np.intp), np.empty(len(keys), np.intp)
        count = _merge_keys(*self, keys, m, *scratch, np.zeros(m // 64 + 1, np.int64), *merged)
        return Plan(merged.keys[:count], merged.values[:count])

    def support(self) -> "Plan":
        used = self.values > 0
        return Plan(self.keys[used], self.values[used])


@kernel
def _merge_keys(
    old_keys: NDArray,
    old_values: NDArray,
    new_keys: NDArray,
    m: int,
    ends: NDArray,
    by_row: NDArray,
    bits: NDArray,
    keys: NDArray,
    values: NDArray,
) -> int:
    """Do the work of `Plan.with_keys`, and return the number of entries.

    A counting sort groups the new keys by row, and a bitmap puts each row in order.
    """
    for key in new_keys:
        ends[np.uintp(key) // np.uintp(m) + np.uintp(1)] += 1
    for i in range(1, len(ends)):
        ends[i] += ends[i - 1]
    for key in new_keys:
        row = np.uintp(key) // np.uintp(m)
        by_row[np.uintp(ends[row])] = key
        ends[row] += 1
    count = new = old = stop = 0
    for i in range(len(ends) - 1):
        first = i * m
        while new < ends[i]:
            bits[(by_row[new] - first) >> 6] |= 1 << ((by_row[new] - first) & 63)
            new += 1
        while stop < len(old_keys) and old_keys[stop] < first + m:
            bits[(old_keys[stop] - first) >> 6] |= 1 << ((old_keys[stop] - first) & 63)
            stop += 1
        for word in range(len(bits)):
            while bits[word]:
                keys[count] = first + 64 * word + lowest_bit(bits[word])
                bits[word] &= bits[word] - 1
                if old < stop and old_keys[old] == keys[count]:
                    values[count] = old_values[old]
                    old += 1
                count += 1
    return count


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
    cost: NDArray | None = None  # (n, m), in place of the squared distance; inf forbids an entry

    @property
    def m(self) -> int:
        return len(self.points) - self.n

    @cached_property
    def is_free(self) -> NDArray:
        """For each node, whether its bounds leave its marginal any room."""
        return self.upper > self.lower

    @cached_property
    def has_fixed_rows(self) -> bool:
        return not self.is_free[: self.n].any()

    @property
    def needs_total(self) -> bool:
        """Whether the total is a constraint of its own. A side of fixed masses implies it."""
        return not self.has_fixed_rows and bool(self.is_free[self.n :].any())

    @cached_property
    def point_scale(self) -> float:
        """The mean squared distance of the points from their centre, for scale-free thresholds."""
        return float((self.points**2).sum(axis=1).mean()) or 1.0

    @cached_property
    def cost_scale(self) -> float:
        """The size of a typical cost, which sets the solvers' first steps."""
        return self.point_scale if self.cost is None else self._positive_cost_quantile(0.25)

    @cached_property
    def largest_cost(self) -> float:
        """The largest finite entry of `cost`, which must be given."""
        assert self.cost is not None
        return float(self.cost.max(initial=0, where=np.isfinite(self.cost)))

    @cached_property
    def cost_by_column(self) -> NDArray | None:
        """The transpose of any `cost`, with contiguous rows."""
        return None if self.cost is None else np.ascontiguousarray(self.cost.T)

    @cached_property
    def n_allowed(self) -> NDArray:
        """For each node, the number of its entries that are not forbidden."""
        if self.cost is None:
            return np.repeat([self.m, self.n], [self.n, self.m])
        finite = np.isfinite(self.cost)
        return np.append(finite.sum(axis=1), finite.sum(axis=0))

    @cached_property
    def has_forbidden(self) -> bool:
        return self.cost is not None and bool(self.n_allowed[: self.n].min() < self.m)

    def allowed(self, keys: NDArray) -> NDArray:
        """Return those keys whose entries are not forbidden."""
        return keys[np.isfinite(self.costs(keys))] if self.has_forbidden else keys

    def _positive_cost_quantile(self, fraction: float) -> float:
        assert self.cost is not None
        some = self.cost[:: self.n // 256 + 1]
        some = some[(some > 0) & np.isfinite(some)]
        return float(np.quantile(some, fraction)) if len(some) else self.point_scale

    @cached_property
    def negligible_energy(self) -> float:
        """The energy below which rounding hides the optimum, and that counts as zero.

        It follows the spacing of the points, so that a few far ones cannot excuse a poor plan. For
        the same reason, it follows the small entries of any `cost`.
        """
        steps = np.diff(np.sort(self.points @ np.sqrt(np.arange(2, self.points.shape[1] + 2))))
        steps = steps[steps > 1e-4 * np.quantile(steps, 0.75)]
        extent = len(self.points) * np.median(steps) if len(steps) else np.inf
        small_cost = (
            np.inf if self.cost is None else self._positive_cost_quantile(min(2 / self.m, 1))
        )
        return _NEGLIGIBLE * self.total * float(min(self.point_scale, extent**2, small_cost))

    def is_negligible(self, energy: float) -> bool:
        # The first test settles nearly every case, and is far quicker.
        is_small = energy <= _NEGLIGIBLE * self.total * self.point_scale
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
        if self.cost is not None:
            return self.cost.take(keys)
        offsets = self.offsets(keys)
        return np.einsum("ec,ec->e", offsets, offsets)

    def marginals(self, plan: Plan) -> NDArray:
        """Return the row sums followed by the column sums."""
        rows, columns = (
            np.bincount(ends, plan.values, len(self.points)) for ends in self.ends(plan.keys)
        )
        return rows + columns

    def feasible_energy(self, plan: Plan) -> float | None:
        """Return a plan's energy, or None if it is not feasible."""
        if len(self.allowed(plan.keys)) < len(plan.keys):
            return None
        energy, sums = self.measure(entries := self.entries(plan.keys), plan.values)
        excess = [
            self.lower - sums,
            sums - self.upper,
            plan.values - entries.capacities,
            [abs(plan.values.sum() - self.total)],
        ]
        return energy if np.concatenate(excess).max() <= 1e-9 * min(self.total, 1.0) else None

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
        entries = entries_of(keys, self.n, self._padded_points, self.masses)
        if self.cost is not None:
            entries.costs[:] = self.costs(keys)
        return entries

    def measure(self, entries: Entries, values: NDArray) -> tuple[float, NDArray]:
        """Return a plan's energy and its marginals."""
        sums = np.zeros(self._padded_points.shape)
        energy = _add_at_nodes(entries, np.ascontiguousarray(values), sums)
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
    cost: NDArray | None = None,
) -> Problem:
    """Assemble a problem from validated arguments, and its `penalty` if that is at hand."""
    lower = []
    upper = []
    for masses, (low, high) in ((a, settings.kappa[:2]), (b, settings.kappa[2:])):
        # A bound that the total reaches leaves no freedom, and solvers gain from knowing it.
        fraction = total / masses.sum()
        if min(high - fraction, fraction - low) <= 1e-12 * fraction:
            low = high = fraction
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
        cost=cost,
    )


def _penalty_of(X: NDArray, Y: NDArray, a: NDArray, b: NDArray, settings: Settings) -> Penalty:
    edges = [np.empty((0, 2), np.intp)]
    weights = [np.empty(0)]
    for cloud, masses, strength, first_node in zip(
        (X, Y), (a, b), settings.lam, (0, len(X)), strict=True
    ):
        if strength > 0:
            pairs, factors = weighted_edges(cloud, masses, settings.n_neighbors, settings.p)
            edges.append(pairs + first_node)
            weights.append(strength * factors)
    return Penalty(np.concatenate(edges), np.concatenate(weights), settings.p, settings.q)
