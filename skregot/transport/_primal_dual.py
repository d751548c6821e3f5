"""The fast solver: rounds of primal-dual steps on a working set, with pricing between them."""

import numpy as np
from numpy.typing import NDArray

from skregot._utils._jit import unrolled
from skregot.transport._flow import repair
from skregot.transport._guess import first_guess
from skregot.transport._halpern import (
    Edges,
    Entries,
    Moments,
    Nodes,
    Scratch,
    Variables,
    halpern_steps,
    node_moments,
)
from skregot.transport._pricing import Dual, LinearCost
from skregot.transport._problem import Plan, Problem, union
from skregot.transport._progress import Progress

# An entry's step is its value plus this share of its nodes' mass, so empty ones can still grow.
_EMPTY_ENTRY_STEP = 0.3
# Marginals that sit on a bound mostly stay there, and a small step frees the others.
_BOUND_MARGINAL_STEP = 0.1


def primal_dual(progress: Progress, max_iter: float = np.inf) -> None:
    """Solve until `progress` is finished, or has counted `max_iter` iterations."""
    problem = progress.problem
    limit = int(min(max_iter, progress.max_iter))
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
    next_repair = 0.0
    while not progress.converged and progress.n_iter < limit:
        # Short rounds find the support; longer ones then converge on it.
        n_steps = min(max(30, 0.15 * progress.n_iter), 200 + 0.01 * progress.n_iter, 2000)
        n_steps = int(min(n_steps, limit - progress.n_iter))
        iterate.run(n_steps)
        prices = iterate.cost.price(iterate.dual, iterate.plan, 2 if n_steps < 150 else 4)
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
        iterate.renew(prices.keys)


class _Iterate:
    """A plan on its working set, not yet feasible, with its dual."""

    def __init__(
        self, problem: Problem, plan: Plan, marginals: NDArray, dual: Dual, weight: float | None
    ) -> None:
        self.problem, self.plan = problem, plan
        self.marginals = marginals.clip(problem.lower, problem.upper)
        self.cost = LinearCost(problem, dual.edges)
        self.weight = weight or 0.5 * problem.cost_scale
        n, n_nodes = problem.n, len(problem.points)
        self._degrees = np.bincount(problem.penalty.edges.ravel(), minlength=n_nodes)
        self._widths = np.minimum(problem.upper - problem.lower, problem.masses)
        self._is_row = np.arange(n_nodes) < n
        free_rows, free_columns = self._widths[:n].any(), self._widths[n:].any()
        self._needs_total = bool(free_rows and free_columns)
        if not self._needs_total:  # a fixed side implies the total, and takes over its multiplier
            fixed = ~self._is_row if free_rows else self._is_row
            dual = Dual(dual.nodes + fixed * dual.total, 0.0, dual.edges)
        self.dual = dual

    def run(self, n_steps: int) -> None:
        """Take steps from the current point, then rebalance the primal and dual step sizes."""
        problem, penalty, keys = self.problem, self.problem.penalty, self.plan.keys
        sources, targets = (ends.astype(np.uint32) for ends in problem.ends(keys))
        offsets = problem.offsets(keys)
        costs = np.einsum("ec,ec->e", offsets, offsets)
        entries = Entries(sources, targets, offsets, costs, problem.capacities(keys))
        centres, steps = self._step_sizes(entries)
        node_duals = self.dual.nodes + (self.cost.forces * centres).sum(axis=1)
        node_duals += self._is_row * self.dual.total
        duals = node_duals, self.dual.edges, np.array([self.dual.total])
        anchor = Variables(self.plan.values, self.marginals, *duals)
        state = Variables(*(part.copy() for part in anchor))
        weight, (n_nodes, d) = self.weight, problem.points.shape
        boxes = problem.lower, problem.upper
        halpern_steps(
            n_steps,
            entries,
            Nodes(*boxes, 1 / problem.masses, centres, problem.n, problem.total),
            Edges(penalty.edges.astype(np.uint32), penalty.weights, penalty.p, penalty.q),
            Variables(*(s / weight for s in steps[:2]), *(s * weight for s in steps[2:])),
            state,
            anchor,
            Scratch(
                np.empty((n_nodes, d + 1)),
                np.empty((n_nodes, d + 1)),
                np.empty_like(anchor.edge_duals),
            ),
            unrolled(d),
        )
        travel = [
            ((new - old) ** 2 / np.maximum(step, 1e-300)).sum()
            for new, old, step in zip(state, anchor, steps, strict=True)
        ]
        primal_travel, dual_travel = sum(travel[:2]), sum(travel[2:])
        if primal_travel > 0 and dual_travel > 0:
            # As in PDLP: halfway, on a log scale, to the weight at which both travel equally far.
            balanced = np.sqrt(dual_travel / primal_travel)
            limits = 1e-9 * problem.cost_scale, 1e12 * problem.cost_scale
            self.weight = float(np.clip(np.sqrt(weight * balanced), *limits))

        values, self.marginals, node_duals, edge_duals, (total,) = state
        self.plan = Plan(keys, values)
        self.cost = LinearCost(problem, edge_duals)
        node_duals -= (self.cost.forces * centres).sum(axis=1) + self._is_row * total
        self.dual = Dual(node_duals, float(total), edge_duals)

    def estimated_energy(self) -> float:
        """Predict, to first order, the energy that the plan would have after a repair."""
        problem, dual = self.problem, self.dual
        excess = problem.marginals(self.plan) - self.marginals
        surplus = self.plan.values.sum() - problem.total
        return float(problem.energy(self.plan) + (dual.nodes * excess).sum() + dual.total * surplus)

    def renew(self, cheapest: NDArray) -> None:
        """Add entries to the working set, and drop the dearer half of the empty ones."""
        keys, values = self.plan
        reduced = self.cost.reduced(keys, self.dual)
        dear = reduced[reduced > 0]
        kept = (values > 0) | (reduced < (np.median(dear) if len(dear) else 0.0))
        keys = union(keys[kept], cheapest)
        self.plan = Plan(keys, self.plan.on(keys))

    def _step_sizes(self, entries: Entries) -> tuple[NDArray, Variables]:
        """Return each node's centre, and the steps.

        The primal steps are chosen. The dual ones follow from the Cauchy-Schwarz inequality, so
        that the scaled operator's norm is at most 1.
        """
        problem, (n_nodes, d) = self.problem, self.problem.points.shape
        entry = self.plan.values + _EMPTY_ENTRY_STEP * _shared_masses(problem, self.plan.keys)
        inside = (self.marginals > problem.lower) & (self.marginals < problem.upper)
        marginal = self._widths * np.where(inside, 1.0, _BOUND_MARGINAL_STEP)
        totals, centres = np.zeros(n_nodes), np.zeros((n_nodes, d))
        scatters = np.zeros((n_nodes, d, d))
        node_moments(entries, entry, Moments(totals, centres, scatters), unrolled(d))
        # Each entry meets two nodes. A marginal meets its node, maybe edges, maybe the total.
        shared = marginal * (1 + (self._degrees > 0) + (self._needs_total & self._is_row))
        widest = np.sqrt(np.einsum("ick,ick->i", scatters, scatters))
        load = 2 * widest + shared * np.einsum("ic,ic->i", centres, centres)
        load = (load + 1e-12 * problem.cost_scale * totals) * self._degrees / problem.masses**2
        tails, heads = problem.penalty.edges.T
        edge = 1 / (load[tails] + load[heads])
        total = 1 / shared[: problem.n].sum() if self._needs_total else 0.0
        node = 1 / (2 * totals + shared)
        return centres, Variables(entry, marginal, node, edge[:, None], np.array([total]))


def _shared_masses(problem: Problem, keys: NDArray) -> NDArray:
    """Return a smooth minimum of the masses at each entry's two ends."""
    sources, targets = problem.ends(keys)
    return 1 / (1 / problem.masses[sources] + 1 / problem.masses[targets])
