"""Reduced costs of all n x m entries, and the lower bound that they give.

The reduced cost has low rank, so each row is computed, scanned and dropped.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._utils._jit import kernel
from skregot.transport._problem import Plan, Problem


class Dual(NamedTuple):
    """Multipliers. Any values give a true bound if `edges` is admissible for the penalty."""

    nodes: NDArray  # of the bounds on the marginals
    total: float  # of the total mass
    edges: NDArray  # of the differences of the field


class Prices(NamedTuple):
    """What a scan of all entries found."""

    keys: NDArray  # the cheapest entries of each row and each column, with repeats
    reduced_costs: NDArray
    lower_bound: float


class _Side(NamedTuple):
    factors: NDArray
    terms: NDArray
    masses: NDArray


class _Cheapest(NamedTuple):
    """The entries of the row i are in ``starts[i] : starts[i + 1]``."""

    starts: NDArray
    partners: NDArray
    costs: NDArray


class LinearCost:
    """The cost of each entry once the penalty is linearised at an edge dual."""

    def __init__(self, problem: Problem, edge_dual: NDArray) -> None:
        self.problem = problem
        self.edge_dual = edge_dual
        self.forces = problem.forces(edge_dual)
        self._constant = -problem.penalty.conjugate(edge_dual)
        n = problem.n
        X, Y = problem.points[:n], problem.points[n:]
        force_x, force_y = self.forces[:n], self.forces[n:]
        self._own = np.concatenate([(X * (X + force_x)).sum(1), (Y * (Y - force_y)).sum(1)])
        left, right = [-2 * X - force_x], [Y]
        if force_y.any():
            left.append(X)
            right.append(force_y)
        self._factors = np.hstack(left), np.hstack(right)

    def at(self, keys: NDArray) -> NDArray:
        sources, targets = self.problem.ends(keys)
        offsets = self.problem.offsets(keys)
        pull = self.forces.take(sources, axis=0) + self.forces.take(targets, axis=0)
        return np.einsum("ec,ec->e", offsets, offsets + pull)

    def reduced(self, keys: NDArray, dual: Dual) -> NDArray:
        sources, targets = self.problem.ends(keys)
        return self.at(keys) + dual.nodes[sources] + dual.nodes[targets] + dual.total

    def magnitude(self) -> float:
        """Return a bound on the absolute value of any entry's cost."""
        diameter = 2 * np.linalg.norm(self.problem.points, axis=1).max()
        return float(diameter * (diameter + 2 * np.linalg.norm(self.forces, axis=1).max())) or 1.0

    def price(self, dual: Dual, plan: Plan | None, count: int) -> Prices:
        """Find the `count` cheapest entries of each node, beyond those that `plan` has filled."""
        problem, nodes, total = self.problem, dual.nodes, dual.total
        sides = slice(0, problem.n), slice(problem.n, None)
        counts = np.full(len(nodes), count)
        if plan is not None:
            full = plan.keys[plan.values >= problem.capacities(plan.keys) * (1 - 1e-6)]
            counts += np.bincount(np.concatenate(problem.ends(full)), minlength=len(nodes))
        support = np.maximum(nodes * problem.lower, nodes * problem.upper)
        keys, reduced_costs, bounds = [], [], []
        for index, (side, other) in enumerate((sides, sides[::-1])):
            wanted = np.minimum(counts[side], len(nodes[other]))
            starts = np.append(0, np.cumsum(wanted))
            partners, costs = np.empty(starts[-1], np.intp), np.empty(starts[-1])
            least = _scan(
                _Side(self._factors[index], self._own[side] + total, problem.masses[side]),
                _Side(
                    np.ascontiguousarray(self._factors[1 - index].T),
                    self._own[other] + nodes[other],
                    problem.masses[other],
                ),
                problem.lower[side],
                problem.upper[side],
                _Cheapest(starts, partners, costs),
                np.empty(len(nodes[other])),
            )
            owners = np.repeat(np.arange(len(wanted)), wanted)
            rows, columns = (partners, owners) if index else (owners, partners)
            keys.append(rows * problem.m + columns)
            reduced_costs.append(costs + nodes[side][owners])
            bounds.append(least - support[other].sum())
        # Large multipliers cancel in the sums above, and must not round the bound upwards.
        largest = np.abs(nodes).max() + abs(total) + np.abs(self._own).max()
        rounding = 1e-14 * (largest * problem.total + np.abs(support).sum() - self._constant)
        bound = max(bounds) - total * problem.total + self._constant - rounding
        return Prices(np.concatenate(keys), np.concatenate(reduced_costs), float(bound))


@kernel
def _scan(
    rows: _Side,
    columns: _Side,
    lower: NDArray,
    upper: NDArray,
    cheapest: _Cheapest,
    row: NDArray,
) -> float:
    """List each row's cheapest entries of ``own[:, None] + other + left @ right``, in order.

    Returns a lower bound on the cost of any plan that respects the rows' bounds and the
    entries' capacities.
    """
    (left, own, own_masses), (right, other, other_masses) = rows, columns
    starts, partners, costs = cheapest
    least = 0.0
    for i in range(len(left)):
        for j in range(len(row)):
            row[j] = own[i] + other[j]
        for c in range(left.shape[1]):
            factor = left[i, c]
            for j in range(len(row)):
                row[j] += factor * right[c, j]
        first, last = starts[i], starts[i + 1] - 1
        for slot in range(first, last + 1):
            costs[slot], partners[slot] = np.inf, 0
        worst = np.inf
        # Rows start at different places, or ties would all go to the same few columns.
        pivot = i * len(row) // len(left)
        for begin, end in ((pivot, len(row)), (pivot - pivot, pivot)):
            for j in range(np.uintp(begin), np.uintp(end)):
                if row[j] < worst:
                    slot = last
                    while slot > first and costs[slot - 1] > row[j]:
                        costs[slot], partners[slot] = costs[slot - 1], partners[slot - 1]
                        slot -= 1
                    costs[slot], partners[slot] = row[j], j
                    worst = costs[last]
        sent = 0.0
        for slot in range(first, last + 1):
            amount = max((upper[i] if costs[slot] < 0 else lower[i]) - sent, 0.0)
            if slot < last:  # the last entry stands for all the dearer ones, so it has no limit
                amount = min(amount, max(own_masses[i], other_masses[partners[slot]]))
            least += amount * costs[slot]
            sent += amount
    return least
