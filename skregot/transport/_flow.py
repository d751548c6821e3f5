"""Plans as flows: the exact minimiser of a linear cost, and the repair of a near-feasible plan.

Beyond the problem's nodes the network has a source, which feeds the rows, and a sink, which
drains the columns. The arcs to and from them carry the marginals.
"""

import copy

import numpy as np
from numpy.typing import NDArray

from skregot.transport._guess import first_guess, monotone_plan
from skregot.transport._network import Network
from skregot.transport._pricing import Dual, LinearCost
from skregot.transport._problem import Plan, Problem, union

_NEW_ARCS_PER_NODE = 6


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

    def minimize(self, cost: LinearCost, hint: NDArray | None = None) -> tuple[Plan, Dual, float]:
        """Return an optimal vertex, its dual, and the lower bound on the energy that it gives.

        `hint` holds keys that are likely to be in the plan.
        """
        problem, magnitude = cost.problem, cost.magnitude()
        if not len(self._keys):
            hint = (
                union(first_guess(cost)[0], monotone_plan(problem).keys) if hint is None else hint
            )
        if hint is not None:
            self._add(problem, hint)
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
            raise ValueError(
                f"No plan carries total_mass={problem.total:g} within kappa, because each entry "
                "is limited by S[i, j] <= max(a[i], b[j]). Lower total_mass or widen kappa."
            )
        return plan, dual, prices.lower_bound

    def condensed(self) -> "LinearOracle":
        """Return a copy that keeps only the entries on which the current vertex rests."""
        other = copy.copy(self)
        other._network, kept = self._network.without_idle_arcs(self._n_marginal_arcs)
        other._keys = self._keys[kept]
        other._order = other._keys.argsort()
        return other

    def _add(self, problem: Problem, keys: NDArray) -> NDArray:
        keys = union(keys)
        keys = keys[~np.isin(keys, self._keys, assume_unique=True, kind="sort")]
        if len(keys):
            self._network.add_arcs(*problem.ends(keys), problem.capacities(keys))
            self._keys = np.append(self._keys, keys)
            self._order = self._keys.argsort(kind="stable")
        return keys

    def _multipliers(self, problem: Problem) -> tuple[NDArray, float]:
        potentials = self._network.potentials
        rows, columns = potentials[: problem.n], potentials[problem.n : -2]
        # A side with fixed marginals has no arcs to its terminal, whose potential is then free.
        free = problem.is_free
        source = potentials[-2] if free[: problem.n].any() else rows[0]
        sink = potentials[-1] if free[problem.n :].any() else columns[0]
        return np.append(rows - source, sink - columns), float(source - sink)


def repair(plan: Plan, cost: LinearCost, dual: Dual) -> Plan | None:
    """Make a plan exactly feasible by moving little mass, along entries that `dual` finds cheap.

    Returns None if the plan's entries, used or not, admit no feasible plan.
    """
    problem = cost.problem
    sums = problem.marginals(plan)
    marginals = sums.clip(problem.lower, problem.upper)
    free = problem.is_free
    tails, heads = (
        np.append(entries, terminals[free])
        for entries, terminals in zip(problem.ends(plan.keys), _marginal_arcs(problem), strict=True)
    )
    flows = np.append(plan.values, marginals[free])
    lower = np.append(np.zeros(len(plan.keys)), problem.lower[free])
    upper = np.append(problem.capacities(plan.keys), problem.upper[free])
    # Each arc can grow or, as a reversed arc, shrink.
    room = np.append(upper - flows, flows - lower)
    usable = room > 0
    network = Network(_supplies(problem, marginals, sums))
    network.add_arcs(np.append(tails, heads)[usable], np.append(heads, tails)[usable], room[usable])
    signed = np.append(cost.reduced(problem.entries(plan.keys), dual), -dual.nodes[free])
    # Every arc pays a toll too, since the penalty grows with any change to a balanced plan.
    toll = float(np.abs(signed).mean()) or problem.cost_scale
    costs = (np.append(signed, -signed).clip(0) + toll)[usable]
    network.optimize(costs, costs.max(initial=toll), slack=5 * toll)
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
    n, excess = problem.n, marginals - sums
    terminals = [problem.total - marginals[:n].sum(), marginals[n:].sum() - problem.total]
    return np.concatenate([excess[:n], -excess[n:], terminals])
