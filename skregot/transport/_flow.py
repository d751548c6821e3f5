"""Plans as network flows: the exact linear oracle, the repair of a plan, and starting points.

Beyond the problem's nodes, the network has a source, which feeds the rows, and a sink, which drains
the columns. The arcs to and from them carry the marginals.
"""

import copy

import numpy as np
from numpy.typing import NDArray

from skregot.transport._network import Network
from skregot.transport._pricing import Dual, LinearCost
from skregot.transport._problem import Plan, Problem, union

_NEW_ARCS_PER_NODE = 6  # in each round of column generation
_NO_PLAN_AVOIDS_FORBIDDEN = (
    "No plan within kappa avoids every pair whose cost is infinite. Allow more pairs, widen kappa, "
    "lower total_mass, or give each label the same mass in a and b."
)


class LinearOracle:
    """Minimises linear costs over the feasible plans, each time from the vertex before."""

    def __init__(self, problem: Problem) -> None:
        self._network = Network(_supplies(problem, problem.lower, np.zeros(len(problem.points))))
        tails, heads = _marginal_arcs(problem)
        free = problem.is_free
        self._network.add_arcs(tails[free], heads[free], (problem.upper - problem.lower)[free])
        self._n_marginal_arcs = int(free.sum())
        self._keys = np.empty(0, np.intp)
        self._order = np.empty(0, np.intp)

    def minimize(self, cost: LinearCost) -> tuple[Plan, Dual, float]:
        """Return an optimal vertex, its dual, and the lower bound on the energy that it gives."""
        problem = cost.problem
        magnitude = cost.magnitude()
        if not len(self._keys):
            self._add(problem, _initial_keys(cost))
        costs = np.append(np.zeros(self._n_marginal_arcs), cost.at(self._keys))
        while True:
            noise = self._network.optimize(costs, magnitude)
            values = self._network.flows[self._n_marginal_arcs :]
            plan = Plan(self._keys[self._order], values[self._order]).support()
            dual = Dual(*self._multipliers(problem), cost.edge_dual)
            prices = cost.price(dual, problem.filled(plan), _NEW_ARCS_PER_NODE)
            added = self._add(problem, prices.keys[prices.reduced_costs < -4 * noise])
            if not len(added):
                break
            costs = np.append(costs, cost.at(added))
        if self._network.unrouted > 1e-10 * problem.total:
            if problem.has_forbidden:
                raise ValueError(_NO_PLAN_AVOIDS_FORBIDDEN)
            raise ValueError(
                f"No plan carries total_mass={problem.total:g} within kappa, because each entry "
                "is limited by S[i, j] <= max(a[i], b[j]). Lower total_mass or widen kappa."
            )
        return plan, dual, prices.lower_bound

    def condensed(self) -> "LinearOracle":
        """Return a copy that keeps only the entries on which the current vertex rests."""
        condensed = copy.copy(self)
        condensed._network, kept = self._network.without_idle_arcs(self._n_marginal_arcs)
        condensed._keys = self._keys[kept]
        condensed._order = condensed._keys.argsort()
        return condensed

    def _add(self, problem: Problem, keys: NDArray) -> NDArray:
        keys = problem.allowed(union(keys))
        keys = keys[~np.isin(keys, self._keys, assume_unique=True, kind="sort")]
        if len(keys):
            self._network.add_arcs(*problem.ends(keys), problem.capacities(keys))
            self._keys = np.append(self._keys, keys)
            self._order = self._keys.argsort(kind="stable")
        return keys

    def _multipliers(self, problem: Problem) -> tuple[NDArray, float]:
        potentials = self._network.potentials
        rows = potentials[: problem.n]
        columns = potentials[problem.n : -2]
        # A side with fixed marginals has no arcs to its terminal, whose potential is then free.
        free = problem.is_free
        source = rows[0] if problem.has_fixed_rows else potentials[-2]
        sink = potentials[-1] if free[problem.n :].any() else columns[0]
        return np.append(rows - source, sink - columns), float(source - sink)


def repair(plan: Plan, cost: LinearCost, dual: Dual) -> Plan | None:
    """Make a plan exactly feasible by moving little mass, along entries that `dual` finds cheap.

    Returns None if the plan's entries, used or not, admit no feasible plan.
    """
    problem = cost.problem
    join = np.concatenate
    entries = problem.entries(plan.keys)
    free = problem.is_free
    sums = problem.marginals(plan)
    marginals = sums.clip(problem.lower, problem.upper)
    from_terminals, to_terminals = _marginal_arcs(problem)
    tails = join([entries.sources, from_terminals[free]])
    heads = join([entries.targets, to_terminals[free]])
    flows = join([plan.values, marginals[free]])
    lower = join([np.zeros(len(plan.keys)), problem.lower[free]])
    upper = join([entries.capacities, problem.upper[free]])
    # Each arc can grow or, as a reversed arc, shrink.
    room = join([upper - flows, flows - lower])
    usable = (room > 0).nonzero()[0]
    network = Network(_supplies(problem, marginals, sums))
    network.add_arcs(join([tails, heads])[usable], join([heads, tails])[usable], room[usable])
    signed = join([cost.reduced(entries, dual), -dual.nodes[free]])
    # Every arc has a fixed cost too, since the regulariser grows with any change to a balanced
    # plan.
    fixed_cost = float(np.abs(signed).mean()) or problem.cost_scale
    costs = np.maximum(join([signed, -signed])[usable], 0) + fixed_cost
    network.optimize(costs, costs.max(initial=fixed_cost), slack=5 * fixed_cost)
    if network.unrouted > 1e-13 * problem.total:
        return None
    changes = np.zeros(len(room))
    changes[usable] = network.flows
    flows = (flows + changes[: len(flows)] - changes[len(flows) :]).clip(lower, upper)
    return Plan(plan.keys, flows[: len(plan.keys)]).support()


def _marginal_arcs(problem: Problem) -> tuple[NDArray, NDArray]:
    nodes = np.arange(len(problem.points))
    is_row = nodes < problem.n
    return np.where(is_row, len(nodes), nodes), np.where(is_row, nodes, len(nodes) + 1)


def _supplies(problem: Problem, marginals: NDArray, sums: NDArray) -> NDArray:
    """Return what is left to route when the marginal arcs and the entries carry these flows."""
    n = problem.n
    excess = marginals - sums
    terminals = [problem.total - marginals[:n].sum(), marginals[n:].sum() - problem.total]
    return np.concatenate([excess[:n], -excess[n:], terminals])


_ENTRIES_PER_NODE = 7  # in the first working set


def monotone_plan(problem: Problem) -> Plan:
    """Match the clouds in order of brightness.

    The plan is feasible if the total is at most n, and is the identity if the clouds are equal.
    """
    orders = []
    ends = []
    for side in (slice(0, problem.n), slice(problem.n, None)):
        cloud = problem.points[side]
        brightness = cloud.sum(axis=1)
        order = brightness.argsort()
        if not np.diff(brightness[order]).all():
            order = np.lexsort([problem.masses[side], *cloud.T, brightness])
        orders.append(order)
        cumulative = np.cumsum(problem.masses[side][orders[-1]])
        ends.append(np.minimum(cumulative * (problem.total / cumulative[-1]), problem.total))
        ends[-1][-1] = problem.total
    (cuts := np.concatenate([[0.0], *ends])).sort()
    values = cuts[1:] - cuts[:-1]
    cuts = cuts[1:][values > 0]
    values = values[values > 0]
    rows, columns = (order[end.searchsorted(cuts)] for order, end in zip(orders, ends, strict=True))
    order = (keys := rows * problem.m + columns).argsort()
    return Plan(keys[order], values[order])


def _initial_keys(cost: LinearCost) -> NDArray:
    """Return the entries that the network simplex starts with."""
    problem = cost.problem
    if problem.cost is None:
        return union(first_guess(cost)[0], monotone_plan(problem).keys)
    zero = Dual(np.zeros(len(problem.points)), 0.0, cost.edge_dual)
    return cost.price(zero, None, _ENTRIES_PER_NODE).keys


def first_guess(cost: LinearCost) -> tuple[NDArray, Dual]:
    """Guess the support and the dual, as if the target were an affine image of the source.

    One-dimensional transport along the long axis corrects that guess.
    """
    problem = cost.problem
    clouds = []
    means = []
    spreads = []
    for side in (slice(0, problem.n), slice(problem.n, None)):
        weights = problem.masses[side] / problem.masses[side].sum()
        means.append(weights @ problem.points[side])
        clouds.append(problem.points[side] - means[-1])
        spreads.append(np.sqrt((weights @ clouds[-1] ** 2).sum()))
    X, Y = clouds
    shift = means[0] - means[1]
    ratio = np.clip(spreads[1] / spreads[0], 0.1, 10) if min(spreads) > 0 else 1.0
    # With these multipliers alone, the reduced cost is |ratio * X_i - Y_j|^2 / ratio.
    rows = (ratio - 1) * (X**2).sum(axis=1) - 2 * (X * shift).sum(axis=1)
    columns = (1 / ratio - 1) * (Y**2).sum(axis=1) + 2 * (Y * shift).sum(axis=1)
    potentials = _axis_potentials(ratio * X, Y, problem.masses) / ratio
    dual = Dual(np.append(rows, columns) + potentials, -float((shift**2).sum()), cost.edge_dual)
    prices = cost.price(dual, None, _ENTRIES_PER_NODE)
    dual = dual._replace(total=dual.total - float(np.median(prices.reduced_costs[::7])))
    return prices.keys, dual


def _axis_potentials(X: NDArray, Y: NDArray, masses: NDArray) -> NDArray:
    """Return the multipliers of exact transport along a long axis of two centred clouds."""
    a = masses[: len(X)]
    b = masses[len(X) :]
    axis = np.ones(Y.shape[1])
    for _ in range(3):  # the power method, since any long axis will do
        axis = (b * (Y @ axis)) @ Y
        axis /= np.linalg.norm(axis) or 1.0
    x = X @ axis
    y = Y @ axis
    i = x.argsort()
    j = y.argsort()
    moves = np.interp(a[i].cumsum() - a[i] / 2, b[j].cumsum() - b[j] / 2, y[j]) - x[i]
    integrals = np.append(0, np.cumsum((moves[1:] + moves[:-1]) * np.diff(x[i])))
    rows = np.empty(len(X))
    columns = np.interp(y, x[i] + moves, -integrals - moves**2)
    rows[i] = integrals
    return np.append(rows - rows.mean(), columns - columns.mean())
