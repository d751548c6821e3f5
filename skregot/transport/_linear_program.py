"""The paper's linear program for anisotropic total variation, by column generation over HiGHS.

References
----------
S. Ferradans, N. Papadakis, G. Peyré and J.-F. Aujol, "Regularized discrete optimal transport", SIAM
Journal on Imaging Sciences 7(3), 1853-1882, 2014. arXiv:1307.5551.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skregot._utils._parallel import interruptibly
from skregot.transport._flow import repair
from skregot.transport._pricing import Dual, LinearCost
from skregot.transport._problem import Plan, Problem, union
from skregot.transport._progress import Progress

_NEW_ENTRIES_PER_NODE = 12  # in each round of column generation


def linear_program(progress: Progress) -> None:
    """Solve on a growing set of entries, until pricing certifies the plan for all of them."""
    problem = progress.problem
    plan, dual, _ = progress.oracle.minimize(progress.plain_cost())
    progress.offer(plan)
    cheapest = progress.plain_cost().price(dual, problem.filled(plan), _NEW_ENTRIES_PER_NODE).keys
    keys = union(progress.plan.keys, cheapest)
    while not progress.finished:
        solution = _solve_on(problem, keys)
        if solution is None:
            return
        plan, dual = solution
        cost = LinearCost(problem, dual.edges)
        prices = cost.price(dual, problem.filled(plan), _NEW_ENTRIES_PER_NODE)
        progress.advance(1, prices.lower_bound, dual)
        progress.offer(repair(plan, cost, dual))  # HiGHS is feasible to 1e-7 only
        progress.record("lp")
        keys = union(keys, prices.keys)
        if len(keys) == len(plan.keys):
            return


def _solve_on(problem: Problem, keys: NDArray) -> tuple[Plan, Dual] | None:
    """Solve for the entries, the marginals, the field, and both signs of its differences."""
    from scipy.optimize import linprog  # slow to import, and only this solver needs it

    penalty = problem.penalty
    n_nodes, d = problem.points.shape
    entries = np.tile(np.arange(len(keys)), 2)
    sums = sparse.csr_array(
        (np.ones(len(entries)), (np.concatenate(problem.ends(keys)), entries)),
        shape=(n_nodes, len(keys)),
    )
    moved = sparse.vstack([sums.multiply(channel) for channel in problem.offsets(keys).T])
    gradient = sparse.block_diag([penalty.incidence(n_nodes)] * d)
    slack = sparse.identity(gradient.shape[0])
    equations = sparse.bmat(
        [
            [sums, -sparse.identity(n_nodes), None, None, None],
            [sparse.csr_array(np.ones((1, len(keys)))), None, None, None, None],
            [moved, None, -sparse.diags(np.tile(problem.masses, d)), None, None],
            [None, None, gradient, -slack, slack],
        ]
    )
    sides = np.zeros(equations.shape[0])
    sides[n_nodes] = problem.total
    weights = np.tile(penalty.weights, 2 * d)
    costs = np.concatenate([problem.costs(keys), np.zeros(n_nodes * (1 + d)), weights])
    unbounded = np.full(n_nodes * d, np.inf)
    lower = np.concatenate([np.zeros(len(keys)), problem.lower, -unbounded, 0 * weights])
    upper = np.concatenate([problem.capacities(keys), problem.upper, unbounded, np.inf + weights])
    bounds = np.column_stack([lower, upper])
    # HiGHS has absolute tolerances, which suit costs near 1.
    unit = problem.cost_scale
    result = interruptibly(
        lambda: linprog(costs / unit, A_eq=equations, b_eq=sides, bounds=bounds, method="highs-ipm")
    )
    if not result.success:
        return None
    duals = -unit * result.eqlin.marginals
    edge_dual = penalty.admissible(duals[-gradient.shape[0] :].reshape(d, -1).T.copy())
    plan = Plan(keys, result.x[: len(keys)].clip(0, upper[: len(keys)]))
    return plan, Dual(duals[:n_nodes], float(duals[n_nodes]), edge_dual)
