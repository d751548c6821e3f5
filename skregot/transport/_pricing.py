"""Reduced costs of all n x m entries, and the lower bound that they give.

The reduced cost has low rank, so each row is computed, scanned and dropped.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._utils._jit import inlined, kernel
from skregot.transport._entries import Entries, padded, slopes_at
from skregot.transport._problem import Plan, Problem

_GROUPS = 16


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
    stride: int  # of the keys


class _Limits(NamedTuple):
    lower: NDArray
    upper: NDArray
    duals: NDArray


class _Cheapest(NamedTuple):
    """The entries of the row i are in ``starts[i] : starts[i + 1]``."""

    starts: NDArray
    keys: NDArray
    costs: NDArray


class LinearCost:
    """The cost of each entry once the penalty is linearised at an edge dual."""

    def __init__(self, problem: Problem, edge_dual: NDArray) -> None:
        self.problem = problem
        self.edge_dual = edge_dual
        self.forces = problem.forces(edge_dual)
        self._constant = -problem.penalty.conjugate(edge_dual)
        n, points = problem.n, problem.points
        # The cost of (i, j) is own[i] + own[j] + factors[0][i] @ factors[1][j].
        pushed = points + self.forces
        pushed[n:] = points[n:] - self.forces[n:]
        self._own = np.einsum("ic,ic->i", points, pushed)
        self._factors: tuple[NDArray, ...] = -points[:n] - pushed[:n], points[n:]
        if self.forces[n:].any():
            more = points[:n], self.forces[n:]
            self._factors = tuple(map(np.hstack, zip(self._factors, more, strict=True)))

    def at(self, keys: NDArray) -> NDArray:
        return self.reduced(self.problem.entries(keys), None)

    def reduced(self, entries: Entries, dual: Dual | None) -> NDArray:
        pulls, out = padded(self.forces), np.empty(len(entries.costs))
        if dual is not None:
            pulls[:, 0] = dual.nodes
            pulls[: self.problem.n, 0] += dual.total
        slopes_at(entries, pulls, out)
        return out

    def magnitude(self) -> float:
        """Return a bound on the absolute value of any entry's cost."""
        diameter = 2 * np.linalg.norm(self.problem.points, axis=1).max()
        return float(diameter * (diameter + 2 * np.linalg.norm(self.forces, axis=1).max())) or 1.0

    def price(self, dual: Dual, plan: Plan | None, count: int) -> Prices:
        """Find the `count` cheapest entries of each node, beyond those that `plan` has filled."""
        problem, nodes, total = self.problem, dual.nodes, dual.total
        sides = slice(0, problem.n), slice(problem.n, None)
        wanted = np.full(len(nodes), count)
        if plan is not None:
            _count_full(plan, problem.n, problem.masses, wanted)
        support = np.maximum(nodes * problem.lower, nodes * problem.upper)
        for side, other in (sides, sides[::-1]):
            np.minimum(wanted[side], len(nodes[other]), out=wanted[side])
        starts = np.zeros(len(nodes) + 1, np.intp)
        np.cumsum(wanted, out=starts[1:])
        keys, reduced_costs, bounds = np.empty(starts[-1], np.intp), np.empty(starts[-1]), []
        own, priced = self._own + total, self._own + nodes
        for index, (side, other) in enumerate((sides, sides[::-1])):
            across = np.ascontiguousarray(self._factors[1 - index].T)
            strides = (1, problem.m) if index else (problem.m, 1)
            least = _scan(
                _Side(self._factors[index], own[side], problem.masses[side], strides[0]),
                _Side(across, priced[other], problem.masses[other], strides[1]),
                _Limits(problem.lower[side], problem.upper[side], nodes[side]),
                _Cheapest(starts[side.start :], keys, reduced_costs),
            )
            bounds.append(least - support[other].sum())
        # Large multipliers cancel in the sums above, and must not round the bound upwards.
        largest = np.abs(nodes).max() + abs(total) + np.abs(self._own).max()
        rounding = 1e-14 * (largest * problem.total + np.abs(support).sum() - self._constant)
        bound = max(bounds) - total * problem.total + self._constant - rounding
        return Prices(keys, reduced_costs, float(bound))


@kernel
def _count_full(plan: Plan, n: int, masses: NDArray, counts: NDArray) -> None:
    m = len(masses) - n
    for e in range(len(plan.keys)):
        i = plan.keys[e] // m
        j = plan.keys[e] - i * m + n
        if plan.values[e] >= max(masses[i], masses[j]) * (1 - 1e-6):
            counts[i] += 1
            counts[j] += 1


@inlined
def _ceiling(row: NDArray, count: int, least: NDArray) -> float:
    """Return a value that `count` entries are sure to be under, which spares most insertions."""
    if count > _GROUPS // 2:
        return np.inf
    for k in range(_GROUPS):
        least[k] = row[k]
    for block in range(1, len(row) // _GROUPS):
        for k in range(_GROUPS):
            value = row[np.uintp(block * _GROUPS + k)]
            least[k] = value if value < least[k] else least[k]
    ceiling = np.inf
    for k in range(_GROUPS):
        n_under = 0
        for other in range(_GROUPS):
            n_under += least[other] <= least[k]
        ceiling = least[k] if (n_under >= count) & (least[k] < ceiling) else ceiling
    return ceiling + 1e-9 * abs(ceiling) + 1e-300


@kernel
def _scan(rows: _Side, columns: _Side, limits: _Limits, cheapest: _Cheapest) -> float:
    """List each row's cheapest entries of ``own[:, None] + other + left @ right``, in order.

    Returns a lower bound on the cost of any plan that respects the rows' bounds and the
    entries' capacities.
    """
    left, own, own_masses, _ = rows
    right, other, other_masses, _ = columns
    starts, partners, costs = cheapest
    least, size, rank = 0.0, len(other), left.shape[1]
    row, minima = np.full(-(-size // _GROUPS) * _GROUPS, np.inf), np.empty(_GROUPS)
    for i in range(len(left)):
        if rank == 3:
            x, y, z, base = left[i, 0], left[i, 1], left[i, 2], own[i]
            for j in range(size):
                row[j] = base + other[j] + x * right[0, j] + y * right[1, j] + z * right[2, j]
        else:
            for j in range(size):
                row[j] = own[i] + other[j]
            for c in range(rank):
                factor = left[i, c]
                for j in range(size):
                    row[j] += factor * right[c, j]
        first, last = starts[i], starts[i + 1] - 1
        worst = _ceiling(row, last + 1 - first, minima)
        for slot in range(first, last + 1):
            costs[slot], partners[slot] = worst, 0
        # Rows start at different places, or ties would all go to the same few columns.
        pivot = i * size // len(left)
        for begin, end in ((pivot, size), (pivot - pivot, pivot)):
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
            amount = max((limits.upper[i] if costs[slot] < 0 else limits.lower[i]) - sent, 0.0)
            if slot < last:  # the last entry stands for all the dearer ones, so it has no limit
                amount = min(amount, max(own_masses[i], other_masses[partners[slot]]))
            least += amount * costs[slot]
            sent += amount
            costs[slot] += limits.duals[i]
            partners[slot] = i * rows.stride + partners[slot] * columns.stride
    return least
