"""Cheap starting points for the solvers."""

import numpy as np
from numpy.typing import NDArray

from skregot.transport._pricing import Dual, LinearCost
from skregot.transport._problem import Plan, Problem

_ENTRIES_PER_NODE = 7


def monotone_plan(problem: Problem) -> Plan:
    """Match the clouds in order of brightness.

    The plan is feasible if the total is at most n, and is the identity if the clouds are equal.
    """
    orders, ends = [], []
    for side in (slice(0, problem.n), slice(problem.n, None)):
        cloud = problem.points[side]
        brightness = cloud.sum(axis=1)
        order = brightness.argsort()
        if not np.diff(brightness[order]).all():
            order = np.lexsort([problem.masses[side], *cloud.T, brightness])
        orders.append(order)
        cumulative = np.cumsum(problem.masses[side][orders[-1]])
        ends.append(cumulative * (problem.total / cumulative[-1]))
    cuts = np.unique(np.concatenate([[0.0], *ends]))
    rows, columns = (
        order[np.searchsorted(end, cuts[1:]).clip(max=len(order) - 1)]
        for order, end in zip(orders, ends, strict=True)
    )
    keys, merged = np.unique(rows * problem.m + columns, return_inverse=True)
    return Plan(keys, np.bincount(merged, np.diff(cuts)))


def first_guess(cost: LinearCost) -> tuple[NDArray, Dual]:
    """Guess the support and the dual as if the target were a shifted, scaled and bent source."""
    problem = cost.problem
    clouds, means, spreads = [], [], []
    for side in (slice(0, problem.n), slice(problem.n, None)):
        shares = problem.masses[side] / problem.masses[side].sum()
        means.append(shares @ problem.points[side])
        clouds.append(problem.points[side] - means[-1])
        spreads.append(np.sqrt((shares @ clouds[-1] ** 2).sum()))
    X, Y = clouds
    shift = means[0] - means[1]
    ratio = np.clip(spreads[1] / spreads[0], 0.1, 10) if min(spreads) > 0 else 1.0
    # With these multipliers the reduced cost is |ratio * X_i - Y_j|^2 / ratio, before the bends.
    rows = (ratio - 1) * (X**2).sum(axis=1) - 2 * (X * shift).sum(axis=1)
    columns = (1 / ratio - 1) * (Y**2).sum(axis=1) + 2 * (Y * shift).sum(axis=1)
    bends = _bends(ratio * X, Y, problem.masses) / ratio
    dual = Dual(np.append(rows, columns) + bends, -float((shift**2).sum()), cost.edge_dual)
    prices = cost.price(dual, None, _ENTRIES_PER_NODE)
    dual = dual._replace(total=dual.total - float(np.median(prices.reduced_costs[::7])))
    return prices.keys, dual


def _bends(X: NDArray, Y: NDArray, masses: NDArray) -> NDArray:
    """Return the multipliers of exact transport along a long axis of two centred clouds."""
    a, b = masses[: len(X)], masses[len(X) :]
    axis = np.ones(Y.shape[1])
    for _ in range(3):  # the power method, since any long axis will do
        axis = (b * (Y @ axis)) @ Y
        axis /= np.linalg.norm(axis) or 1.0
    x, y = X @ axis, Y @ axis
    i, j = x.argsort(), y.argsort()
    moves = np.interp(a[i].cumsum() - a[i] / 2, b[j].cumsum() - b[j] / 2, y[j]) - x[i]
    integrals = np.append(0, np.cumsum((moves[1:] + moves[:-1]) * np.diff(x[i])))
    rows, columns = np.empty(len(X)), np.interp(y, x[i] + moves, -integrals - moves**2)
    rows[i] = integrals
    return np.append(rows - rows.mean(), columns - columns.mean())
