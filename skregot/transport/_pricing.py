"""Reduced costs of all n x m entries, and the lower bound that they give.

The reduced cost has low rank, apart from any cost matrix that the user gave, so each row is
computed, scanned and dropped.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._numba._jit import kernel
from skregot._numba._linalg import Side, Smallest, relative_error, smallest_in_rows
from skregot.transport._problem import Entries, Problem, padded, slopes_at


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


class LinearCost:
    """The cost of each entry once the penalty is linearised at an edge dual."""

    def __init__(self, problem: Problem, edge_dual: NDArray, forces: NDArray | None = None) -> None:
        """The `forces` are the edge dual's, if they are at hand."""
        self.problem = problem
        self.edge_dual = edge_dual
        self.forces = problem.forces(edge_dual) if forces is None else forces
        self.constant = -problem.penalty.conjugate(edge_dual)

    def at(self, keys: NDArray) -> NDArray:
        return self.reduced(self.problem.entries(keys), None)

    def reduced(self, entries: Entries, dual: Dual | None) -> NDArray:
        slopes_at(entries, self.adjoint(dual), out := np.empty(len(entries.costs)))
        return out

    def adjoint(self, dual: Dual | None) -> NDArray:
        """Return each node's multiplier and its force, as one padded vector."""
        adjoint = padded(self.forces)
        if dual is not None:
            adjoint[:, 0] = dual.nodes
            adjoint[: self.problem.n, 0] += dual.total
        return adjoint

    def magnitude(self) -> float:
        """Return a bound on the absolute value of any entry's cost."""
        diameter = 2 * np.linalg.norm(self.problem.points, axis=1).max()
        force = 2 * np.linalg.norm(self.forces, axis=1).max()
        if self.problem.cost is not None:
            return float(self.problem.largest_cost + diameter * force) or 1.0
        return float(diameter * (diameter + force)) or 1.0

    def price(
        self, dual: Dual, filled: NDArray | None, count: int, tightens: bool = False
    ) -> Prices:
        """Find the `count` cheapest entries of each node, beyond the `filled` keys.

        If it `tightens`, each row of fixed mass first takes the multiplier that makes its cheapest
        entry free. That raises the bound, and the reduced costs are then no longer `dual`'s.
        """
        problem = self.problem
        duals, total, _ = dual
        n = self.problem.n
        n_nodes, d = problem.points.shape
        counts = np.full(n_nodes, count)
        if filled is not None and len(filled):
            counts += np.bincount(np.concatenate(problem.ends(filled)), minlength=n_nodes)
        np.minimum(counts, problem.n_allowed, out=counts)
        rank = 2 * d if np.count_nonzero(self.forces[n:]) else d
        factors = np.empty((n_nodes, rank))
        terms = np.empty(n_nodes)
        is_distance = problem.cost is None
        largest = _factorize_costs(
            problem.points, self.forces, duals, total, n, is_distance, factors, terms
        )
        rows = Side(factors[:n], terms[:n])
        columns = Side(factors[n:], terms[n:])

        n_found = counts.sum()
        n_by_row = counts[:n].sum()
        keys = np.empty(n_found, np.intp)
        costs = np.empty(n_found)
        error = relative_error(n_nodes)
        smallest_in_rows(rows, columns, counts[:n], problem.cost, Smallest(keys, costs))
        if tightens and problem.has_fixed_rows:
            _tighten_rows(counts[:n], error, costs, terms, duals := duals.copy())
        rest = Smallest(keys[n_by_row:], costs[n_by_row:])
        smallest_in_rows(columns, rows, counts[n:], problem.cost_by_column, rest)

        nodes = counts, problem.n_allowed, problem.masses, problem.lower, problem.upper, duals
        least, size = _least_cost(*nodes, n, error, costs, keys)
        # Large multipliers cancel in those sums, and must not round the bound upwards.
        largest += np.abs(duals).max() + abs(total)
        rounding = 1e-14 * (largest * problem.total + size - self.constant)
        bound = least - total * problem.total + self.constant - rounding
        return Prices(keys, costs, float(bound))


@kernel
def _factorize_costs(
    points: NDArray,
    forces: NDArray,
    duals: NDArray,
    total: float,
    n: int,
    is_distance: bool,
    factors: NDArray,
    terms: NDArray,
) -> float:
    """Write the reduced cost of (i, j) as ``terms[i] + terms[j] + factors[i] @ factors[j]``.

    Unless the cost `is_distance`, a matrix has to be added to that. The factors have 2 d columns if
    a target has a force. Returns the largest term without its multipliers.
    """
    d = points.shape[1]
    largest = 0.0
    for i in range(len(points)):
        node_term = 0.0
        for c in range(d):
            point = points[i, c]
            force = forces[i, c]
            in_distance = point if is_distance else 0.0
            node_term += point * (in_distance + force if i < n else in_distance - force)
            factors[i, c] = -(2 * in_distance + force) if i < n else point
            if factors.shape[1] > d:
                factors[i, d + c] = point if i < n else force
        terms[i] = node_term + duals[i] + (total if i < n else 0.0)
        largest = abs(node_term) if abs(node_term) > largest else largest
    return largest


@kernel
def _tighten_rows(
    counts: NDArray, error: float, reduced_costs: NDArray, terms: NDArray, duals: NDArray
) -> None:
    """Lower each row's multiplier by the least of its reduced costs, which come first in turn."""
    first = 0
    for i in range(len(counts)):
        cheapest = reduced_costs[first]
        duals[i] -= cheapest
        terms[i] -= cheapest
        for slot in range(first, first + counts[i]):
            # The scan's error is relative to the values as they were found, so it comes off now.
            reduced_costs[slot] -= error * abs(reduced_costs[slot]) + cheapest
        first += counts[i]


@kernel
def _least_cost(
    counts: NDArray,
    n_allowed: NDArray,
    masses: NDArray,
    lower: NDArray,
    upper: NDArray,
    duals: NDArray,
    n: int,
    error: float,
    reduced_costs: NDArray,
    keys: NDArray,
) -> tuple[float, float]:
    """Return a bound on the linear cost, and the size of the multipliers' part in it.

    One side keeps its bounds and the other pays its multipliers. Each node of the first then fills
    its cheapest entries as far as pays, or as it must. The better side gives the bound.
    A node has `counts` entries in the list, of `n_allowed`. `keys` comes with each entry's other
    end, and leaves with its key.
    """
    m = len(masses) - n
    slot = 0
    by_rows = by_columns = size = 0.0
    for node in range(len(masses)):
        is_row = node < n
        least = 0.0
        sent = 0.0
        # If there are dearer entries than the last, it stands for them all, and has no limit.
        n_limited = counts[node] - (counts[node] < n_allowed[node])
        for rank in range(counts[node]):
            cost = reduced_costs[slot] - error * abs(reduced_costs[slot]) - duals[node]
            amount = (upper[node] if cost < 0 else lower[node]) - sent
            amount = amount if amount > 0 else 0.0
            partner_mass = masses[keys[slot] + n * is_row]
            capacity = partner_mass if partner_mass > masses[node] else masses[node]
            amount = capacity if (rank < n_limited) & (capacity < amount) else amount
            least = least + amount * cost
            sent = sent + amount
            keys[slot] = node * m + keys[slot] if is_row else keys[slot] * m + node - n
            slot += 1
        paid = duals[node] * (upper[node] if duals[node] > 0 else lower[node])
        by_rows += least if is_row else -paid
        by_columns += -paid if is_row else least
        size += abs(paid)
    return by_rows if by_rows > by_columns else by_columns, size
