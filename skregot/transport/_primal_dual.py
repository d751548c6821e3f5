"""The fast solver: rounds of primal-dual steps on a working set, with pricing between them."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from skregot._utils._jit import kernel
from skregot._utils._simd import LANES
from skregot.transport._entries import padded
from skregot.transport._flow import repair
from skregot.transport._guess import first_guess
from skregot.transport._halpern import Edges, Nodes, Variables, choose_steps, halpern_steps
from skregot.transport._pricing import Dual, LinearCost
from skregot.transport._problem import Plan, Problem, union
from skregot.transport._progress import Progress, relative_gap

# A problem that takes this many steps is stiff: its field is nearly rigid over parts of the graph,
# and forces have to cross those. Sweeps carry them many edges a step, and a joint step only one.
_STIFF_FROM = 3000
_SMALL = 1000  # nodes. Larger problems spend longer, and more of each round, on finding entries.
_SWEEPS = 2
_STIFF_BALANCE = 0.65  # since a sweep is itself a longer dual step


def primal_dual(progress: Progress, checkpoints: Sequence[tuple[float, float]] = ()) -> None:
    """Solve until `progress` is finished, or at a checkpoint (iterations, gap) has a larger gap."""
    problem, ahead = progress.problem, [*checkpoints, (progress.max_iter, -1.0)]
    if progress.dual is None:
        keys, dual = first_guess(progress.plain_cost())
        shares = _shared_masses(problem, keys)
        plan = Plan(keys, shares * (problem.total / shares.sum()))
        marginals = problem.masses
    else:
        dual, cost = progress.dual, LinearCost(problem, progress.dual.edges)
        prices = cost.price(dual, progress.plan, 4)
        progress.advance(0, prices.lower_bound, dual)
        if not progress.n_iter and not progress.converged:
            # Moved points spoil the node duals far more than the plan or the edge duals.
            _, dual, bound = progress.oracle.minimize(cost, progress.plan.keys)
            progress.advance(0, bound, dual)
            prices = cost.price(dual, progress.plan, 4)
        keys = union(progress.plan.keys, prices.keys)
        plan = Plan(keys, progress.plan.on(keys))
        marginals = problem.marginals(plan)
    iterate = _Iterate(problem, plan, marginals, dual, progress.primal_weight)
    next_repair, n_nodes = 0.0, len(problem.points)
    while not progress.finished:
        limit = int(min(ahead[0][0], progress.max_iter))
        # Short rounds find the support; longer ones then converge on it.
        n_steps = min(max(30, 0.15 * progress.n_iter), 200 + 0.01 * progress.n_iter, 2000)
        stiff = (
            progress.n_iter >= _STIFF_FROM * max(n_nodes / _SMALL, 1) and iterate.start_sweeping()
        )
        # Rigid parts leave many plans equally good, whose entries would swamp the working set.
        sparing = stiff and n_nodes <= _SMALL
        n_steps *= 2.5 if sparing else 1
        n_steps = int(min(n_steps, limit - progress.n_iter))
        iterate.run(n_steps)
        prices = iterate.cost.price(
            iterate.dual, iterate.plan, 2 if n_steps < 150 or sparing else 4
        )
        progress.advance(n_steps, prices.lower_bound, iterate.dual)
        watched = progress.verbose or progress.n_iter > 2000
        if (
            progress.n_iter >= limit
            or (watched and progress.n_iter >= next_repair)
            or progress.certifies(iterate.estimated_energy(), share=0.8)
        ):
            next_repair = 1.3 * progress.n_iter
            # With the best plan's entries on hand, a repair always exists.
            keys = union(iterate.plan.keys, progress.plan.keys)
            progress.offer(repair(Plan(keys, iterate.plan.on(keys)), iterate.cost, iterate.dual))
        progress.primal_weight = iterate.weight
        progress.record("primal-dual")
        while progress.n_iter >= int(ahead[0][0]):
            if relative_gap(progress.energy, progress.lower_bound) > ahead.pop(0)[1]:
                return
        iterate.renew(prices.keys)


class _Iterate:
    """A plan on its working set, not yet feasible, with its dual."""

    def __init__(
        self, problem: Problem, plan: Plan, marginals: NDArray, dual: Dual, weight: float | None
    ) -> None:
        self.problem, self.plan, self._entries = problem, plan, problem.entries(plan.keys)
        self.marginals = marginals.clip(problem.lower, problem.upper)
        self.cost = LinearCost(problem, dual.edges)
        self.weight = weight or 0.5 * problem.cost_scale
        n, n_nodes, penalty = problem.n, len(problem.points), problem.penalty
        self._is_row = np.arange(n_nodes) < n
        free = problem.upper > problem.lower
        needs_total = bool(free[:n].any() and free[n:].any())
        if not needs_total:  # a fixed side implies the total, and takes over its multiplier
            fixed = ~self._is_row if free[:n].any() else self._is_row
            dual = Dual(dual.nodes + fixed * dual.total, 0.0, dual.edges)
        self.dual, self._sweeps, self._balance = dual, False, 1.0
        self._edges = Edges(
            penalty.edges.astype(np.uint32),
            penalty.weights,
            penalty.p,
            penalty.q,
            np.empty(0, np.uint32),
        )
        self._nodes = Nodes(
            lower=problem.lower,
            upper=problem.upper,
            masses=problem.masses,
            degrees=np.bincount(penalty.edges.ravel(), minlength=n_nodes),
            centres=padded(problem.points),
            n_sources=n,
            total=problem.total,
            needs_total=needs_total,
            cost_scale=problem.cost_scale,
            loads=np.empty(n_nodes),
        )

    def start_sweeping(self) -> bool:
        """Sweep the edges from now on, if there is a kernel for that, and tell whether there is."""
        edges = self._edges
        if (
            not self._sweeps
            and self.problem.points.shape[1] < LANES
            and (edges.p, edges.q) != (2, 1)
        ):
            # Shuffled, so that an edge need not wait for the one before, and there and back, so
            # that the step stays symmetric.
            order = np.random.default_rng(0).permutation(len(edges.pairs)).astype(np.uint32)
            self._edges = edges._replace(sweeps=np.tile(np.append(order, order[::-1]), _SWEEPS))
            self._sweeps, self._balance = True, _STIFF_BALANCE
        return self._sweeps

    def run(self, n_steps: int) -> None:
        """Take steps from the current point, then rebalance the primal and dual step sizes."""
        problem, nodes, weight, d = self.problem, self._nodes, self.weight, self.dual.edges.shape[1]
        duals = self.dual.nodes.copy(), padded(self.dual.edges), np.array([self.dual.total])
        anchor = Variables(self.plan.values, self.marginals, *duals)
        steps = Variables(*(np.empty(len(part)) for part in anchor))
        choose_steps(self._entries, nodes, self._edges.pairs, anchor, steps)
        centres = nodes.centres[:, 1 : d + 1]
        anchor.node_duals[:] += np.einsum("ic,ic->i", self.cost.forces, centres)
        anchor.node_duals[: problem.n] += self.dual.total
        state = Variables(*(part.copy() for part in anchor))
        unroll = (0,) * LANES if d < LANES else ()
        halpern_steps(
            n_steps, weight, self._entries, nodes, self._edges, steps, state, anchor, unroll
        )
        travel = [
            _travel(new.reshape(len(step), -1), old.reshape(len(step), -1), step)
            for new, old, step in zip(state, anchor, steps, strict=True)
        ]
        primal_travel, dual_travel = sum(travel[:2]), sum(travel[2:])
        if primal_travel > 0 and dual_travel > 0:
            # As in PDLP: halfway, on a log scale, to the weight at which both travel equally far.
            balanced = math.sqrt(weight * self._balance * math.sqrt(dual_travel / primal_travel))
            self.weight = min(max(balanced, 1e-9 * problem.cost_scale), 1e12 * problem.cost_scale)

        values, self.marginals, node_duals, edge_duals, (total,) = state
        self.plan = Plan(self.plan.keys, values)
        self.cost = LinearCost(problem, edge_duals[:, 1 : d + 1].copy())
        node_duals -= np.einsum("ic,ic->i", self.cost.forces, centres) + self._is_row * total
        self.dual = Dual(node_duals, float(total), self.cost.edge_dual)

    def estimated_energy(self) -> float:
        """Predict, to first order, the energy that the plan would have after a repair."""
        problem, dual = self.problem, self.dual
        energy, marginals = problem.measure(self._entries, self.plan.values)
        surplus = self.plan.values.sum() - problem.total
        return float(energy + dual.nodes @ (marginals - self.marginals) + dual.total * surplus)

    def renew(self, cheapest: NDArray) -> None:
        """Add entries to the working set, and drop the dearer half of the empty ones."""
        reduced = self.cost.reduced(self._entries, self.dual)
        dear = np.sort(reduced[reduced > 0])
        median = (dear[len(dear) // 2] + dear[(len(dear) - 1) // 2]) / 2 if len(dear) else 0.0
        room = len(reduced) + len(cheapest)
        keys, values = np.empty(room, np.intp), np.empty(room)
        kept = (self.plan.values > 0) | (reduced < median)
        count = _merge(self.plan, kept, np.sort(cheapest), Plan(keys, values))
        self.plan = Plan(keys[:count], values[:count])
        self._entries = self.problem.entries(self.plan.keys)


@kernel
def _travel(new: NDArray, old: NDArray, steps: NDArray) -> float:
    total = 0.0
    for i in range(len(steps)):
        squared = 0.0
        for c in range(new.shape[1]):
            squared += (new[i, c] - old[i, c]) ** 2
        total += squared / max(steps[i], 1e-300)
    return total


@kernel
def _merge(plan: Plan, kept: NDArray, added: NDArray, out: Plan) -> int:
    """Join the kept entries with empty ones at ascending keys, and return their number."""
    count = k = 0
    for e in range(len(kept) + 1):
        while k < len(added) and (e == len(kept) or added[k] < plan.keys[e]):
            if count == 0 or out.keys[count - 1] != added[k]:
                out.keys[count], out.values[count] = added[k], 0.0
                count += 1
            k += 1
        if e < len(kept) and kept[e]:
            out.keys[count], out.values[count] = plan.keys[e], plan.values[e]
            count += 1
    return count


def _shared_masses(problem: Problem, keys: NDArray) -> NDArray:
    """Return a smooth minimum of the masses at each entry's two ends."""
    sources, targets = problem.ends(keys)
    return 1 / (1 / problem.masses[sources] + 1 / problem.masses[targets])
