"""The default solver: restarted PDHG on a working set of entries, with pricing between rounds.

An optimal plan has only a few non-zeros in each row, so the solver keeps a working set of entries
and repeats three steps.

1. Iterate. Reflected Halpern PDHG runs on the working set, with diagonal step sizes and a primal
   weight that adapts as in PDLP.
2. Price. A pass over all the entries gives a lower bound, and the cheapest join the set.
3. Repair. When the gap looks small enough, a minimum-cost flow corrects the iterate's marginals.
   The energy that is reported is that of the corrected plan.

A large lambda makes the field nearly rigid over parts of the graph, and forces then have to cross
many edges. So a long solve goes on with symmetric Gauss-Seidel sweeps over the edges' duals. That
needs at most three dimensions, and any penalty but (2, 1). A step takes microseconds, which is too
little to share between threads.

The effect of the tuned constants is measured by benchmarks/solver.py and benchmarks/robustness.py.

References
----------
H. Lu and J. Yang, "Restarted Halpern PDHG for linear programming", arXiv:2407.16144, 2024.

D. Applegate et al., "Practical large-scale linear programming using primal-dual hybrid gradient",
NeurIPS 34, 2021.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from skregot._numba._simd import LANES, aligned, aligned_rows
from skregot.transport._flow import first_guess, repair
from skregot.transport._halpern import (
    EdgeRule,
    Edges,
    Nodes,
    Variables,
    Work,
    choose_steps,
    halpern_steps,
)
from skregot.transport._pricing import Dual, LinearCost, Prices
from skregot.transport._problem import FULL, Plan, Problem, padded, union
from skregot.transport._progress import Progress, relative_gap

_FIRST_WEIGHT = 2.0  # times the scale of the costs
# Most of the progress is a steady drift, which the anchor would slow by half at full strength.
_ANCHOR_STRENGTH = 0.17
_STIFF_ANCHOR_STRENGTH = 1.0
# The fraction of the distance to balance that the weight moves after a round, on a log scale.
_FALL = 0.6
_RISE = 0.45
_SWEEPS = 2  # over the edges and back, in each step of a stiff problem
_STIFF_BALANCE = 0.65  # since a sweep is itself a longer dual step


class Iterate:
    """A plan on its working set, not yet feasible, with its dual."""

    def __init__(
        self, problem: Problem, plan: Plan, marginals: NDArray, dual: Dual, weight: float | None
    ) -> None:
        self.problem = problem
        self.plan = plan
        self._entries = problem.entries(plan.keys)
        self.weight = weight or _FIRST_WEIGHT * problem.cost_scale
        self._nodes = _nodes_of(problem)
        self.dual = dual if self._nodes.needs_total else _without_total(problem, dual)
        self.cost = LinearCost(problem, dual.edges)

        penalty = problem.penalty
        adjoint = self.cost.adjoint(self.dual)
        self._edges = Edges(penalty.edges.astype(np.uint32), penalty.weights)
        self._rule = None
        if (penalty.p, penalty.q) != (2, 2):
            self._rule = EdgeRule(penalty.p, penalty.q, np.empty(0, np.uint32))
        n_nodes, width = adjoint.shape
        edge_duals = padded(dual.edges)
        self._unroll = (0,) * LANES if width == LANES else ()
        # All of the state, the anchor and the steps but for the entries, whose number changes.
        self._marginals = marginals.clip(problem.lower, problem.upper)
        self._state = self._marginals, np.empty(n_nodes), edge_duals, np.array([self.dual.total])
        self._anchor = np.empty(n_nodes), np.empty(n_nodes), aligned(edge_duals.shape), np.empty(1)
        self._steps = tuple(np.empty(len(part)) for part in self._state)
        self._work = Work(
            adjoint=adjoint,
            centres=aligned(adjoint.shape),
            sums=aligned(adjoint.shape),
            scatters=aligned((n_nodes, width, width)),
            field_norms=np.empty(n_nodes),
            edge_proposal=aligned(edge_duals.shape),
        )

    @property
    def _sweeps(self) -> bool:
        return self._rule is not None and len(self._rule.sweeps) > 0

    def start_sweeping(self) -> None:
        """Sweep the edges from now on, if there is a kernel for that."""
        penalty = self.problem.penalty
        if not self._sweeps and self._unroll and (penalty.p, penalty.q) != (2, 1):
            # Shuffled, so that an edge need not wait for the one before, and there and back, so
            # that the step stays symmetric.
            order = np.random.default_rng(0).permutation(len(penalty.edges)).astype(np.uint32)
            sweeps = np.tile(np.append(order, order[::-1]), _SWEEPS)
            self._rule = EdgeRule(penalty.p, penalty.q, sweeps)

    def run(self, n_steps: int) -> None:
        """Take steps from the current point, then rebalance the primal and dual step sizes."""
        work = self._work
        rows = aligned_rows(4, len(self.plan.keys))
        rows[:2] = self.plan.values
        state = Variables(rows[0], *self._state)
        anchor = Variables(rows[1], *self._anchor)
        steps = Variables(rows[2], *self._steps)
        by_entry = rows[3]
        work.centres.fill(0)
        work.scatters.fill(0)
        graph = self._entries, self._nodes, self._edges
        choose_steps(*graph, state, steps, work, self._unroll)
        for part, start in zip(self._state, self._anchor, strict=True):
            start[...] = part
        pace = n_steps, _STIFF_ANCHOR_STRENGTH if self._sweeps else _ANCHOR_STRENGTH, self.weight
        self._rebalance(
            *halpern_steps(
                *pace, *graph, self._rule, steps, state, anchor, work, by_entry, self._unroll
            )
        )

        vector = slice(1, self.problem.points.shape[1] + 1)
        total = float(state.total_dual[0])
        self.plan = Plan(self.plan.keys, state.values)
        self._reduced_costs = self._entries.costs + by_entry
        self.dual = Dual(work.adjoint[:, 0].copy(), total, state.edge_duals[:, vector].copy())
        self.dual.nodes[: self.problem.n] -= total
        self.cost = LinearCost(self.problem, self.dual.edges, work.adjoint[:, vector].copy())

    def price(self, count: int, tightens: bool) -> Prices:
        filled = self.plan.keys.compress(self.plan.values >= FULL * self._entries.capacities)
        return self.cost.price(self.dual, filled, count, tightens)

    def lagrangian(self) -> float:
        """Return a quick estimate of the energy, which is never above `estimated_energy`."""
        paid = (
            np.einsum("i,i", self.dual.nodes, self._marginals)
            + self.dual.total * self.problem.total
        )
        return float(
            np.einsum("e,e", self.plan.values, self._reduced_costs) - paid + self.cost.constant
        )

    def estimated_energy(self) -> float:
        """Predict, to first order, the energy that the plan would have after a repair."""
        problem = self.problem
        dual = self.dual
        energy, marginals = problem.measure(self._entries, self.plan.values)
        surplus = self.plan.values.sum() - problem.total
        return float(energy + dual.nodes @ (marginals - self._marginals) + dual.total * surplus)

    def renew(self, cheapest: NDArray, fraction: float) -> None:
        """Add these keys to the working set, and keep only this fraction of its empty entries."""
        some = self._reduced_costs[:: len(self.plan.keys) // 200 + 1]
        (dear := some[some > 0]).sort()
        limit = dear[int(fraction * len(dear))] if len(dear) else 0.0
        kept = ((self.plan.values > 0) | (self._reduced_costs < limit)).nonzero()[0]
        plan = Plan(self.plan.keys[kept], self.plan.values[kept])
        self.plan = plan.with_keys(cheapest, self.problem.n, self.problem.m)
        self._entries = self.problem.entries(self.plan.keys)

    def _rebalance(self, primal_travel: float, dual_travel: float) -> None:
        """As in PDLP, go part of the way to the weight at which both sides travel equally far."""
        if primal_travel > 0 and dual_travel > 0:
            balanced = math.sqrt(dual_travel / primal_travel)
            balanced *= _STIFF_BALANCE if self._sweeps else 1
            fraction = _FALL if balanced < self.weight else _RISE
            weight = self.weight * (balanced / self.weight) ** fraction
            scale = self.problem.cost_scale
            self.weight = min(max(weight, 1e-9 * scale), 1e12 * scale)


def _nodes_of(problem: Problem) -> Nodes:
    return Nodes(
        lower=problem.lower,
        upper=problem.upper,
        masses=problem.masses,
        inverse_masses=1 / problem.masses,
        degrees=np.bincount(problem.penalty.edges.ravel(), minlength=len(problem.points)),
        n_sources=problem.n,
        total=problem.total,
        needs_total=problem.needs_total,
        point_scale=problem.point_scale,
    )


def _without_total(problem: Problem, dual: Dual) -> Dual:
    """Hand the total's multiplier to a side of fixed masses."""
    is_row = np.arange(len(dual.nodes)) < problem.n
    fixed = is_row if problem.has_fixed_rows else ~is_row
    return Dual(dual.nodes + fixed * dual.total, 0.0, dual.edges)


# A problem that takes this many steps is stiff: its field is nearly rigid over parts of the graph,
# and forces have to cross those. Sweeps carry them many edges a step, and a joint step only one.
_STIFF_FROM = 3000
# Most problems end within this many steps, on a thin support. A longer one needs a wide support, so
# it then keeps more of its empty entries, and does not choose new ones by tightened duals.
_EARLY_STEPS = 400
_KEPT_EARLY = 0.2  # the fraction of the empty entries that is kept early on
_KEPT = 0.7  # and later
_WATCHED_FROM = 2000  # steps, after which a plan is repaired now and then, whatever the estimate
_SMALL = 1000  # nodes. Larger problems spend longer, and more of each round, on finding entries.
_NEW_ENTRIES = 4  # for each node, after a round
_SAFE_FRACTION = 0.95  # of the tolerance, which an estimate must be within to be worth a repair


def primal_dual(progress: Progress, checkpoints: Sequence[tuple[float, float]] = ()) -> None:
    """Solve until `progress` is finished, or at a checkpoint (iterations, gap) has a larger gap."""
    problem = progress.problem
    ahead = [*checkpoints, (progress.max_iter, -1.0)]
    if progress.dual is None:
        keys, dual = first_guess(progress.plain_cost())
        keys = union(keys, progress.plan.keys)
        weights = _shared_masses(problem, keys)
        plan = Plan(keys, weights * (problem.total / weights.sum()))
        marginals = problem.masses
    else:
        dual = progress.dual
        cost = LinearCost(problem, progress.dual.edges)
        prices = cost.price(dual, problem.filled(progress.plan), _NEW_ENTRIES)
        progress.advance(0, prices.lower_bound, dual)
        plan = progress.plan.with_keys(prices.keys, problem.n, problem.m)
        marginals = problem.marginals(plan)
    iterate = Iterate(problem, plan, marginals, dual, progress.primal_weight)
    next_repair = 0.0
    size = max(len(problem.points) / _SMALL, 1)
    while not progress.finished:
        limit = int(min(ahead[0][0], progress.max_iter))
        # Short rounds find the support; longer ones then converge on it.
        n_steps = min(18 + 0.2 * progress.n_iter, 200 + 0.01 * progress.n_iter, 2000)
        n_steps = int(min(n_steps, limit - progress.n_iter))
        if progress.n_iter >= _STIFF_FROM * size:
            iterate.start_sweeping()
        iterate.run(n_steps)
        is_early = progress.n_iter < _EARLY_STEPS
        prices = iterate.price(_NEW_ENTRIES, tightens=is_early)
        progress.advance(n_steps, prices.lower_bound, iterate.dual)
        watched = progress.verbose or progress.n_iter > _WATCHED_FROM * size
        is_due = progress.n_iter >= limit or (watched and progress.n_iter >= next_repair)
        if is_due or _looks_converged(iterate, progress):
            next_repair = 1.3 * progress.n_iter
            # With the best plan's entries on hand, a repair always exists.
            plan = iterate.plan.with_keys(progress.plan.keys, problem.n, problem.m)
            progress.offer(repair(plan, iterate.cost, iterate.dual))
        progress.primal_weight = iterate.weight
        progress.record("primal-dual")
        while progress.n_iter >= int(ahead[0][0]):
            if relative_gap(progress.energy, progress.lower_bound) > ahead.pop(0)[1]:
                return
        if not progress.finished:
            iterate.renew(prices.keys, _KEPT_EARLY if is_early else _KEPT)


def _looks_converged(iterate: Iterate, progress: Progress) -> bool:
    if not progress.certifies(iterate.lagrangian()):
        return False
    return progress.certifies(iterate.estimated_energy(), _SAFE_FRACTION)


def _shared_masses(problem: Problem, keys: NDArray) -> NDArray:
    """Return a smooth minimum of the masses at each entry's two ends."""
    sources, targets = problem.ends(keys)
    return 1 / (1 / problem.masses[sources] + 1 / problem.masses[targets])
