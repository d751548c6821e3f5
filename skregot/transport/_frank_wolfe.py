"""The paper's Frank-Wolfe method for the Sobolev penalty, with pairwise corrective steps.

References
----------
S. Ferradans, N. Papadakis, G. Peyré and J.-F. Aujol, "Regularized discrete optimal transport", SIAM
Journal on Imaging Sciences 7(3), 1853-1882, 2014. arXiv:1307.5551.
"""

import numpy as np
from numpy.typing import NDArray

from skregot.transport._pricing import LinearCost
from skregot.transport._problem import Plan, Problem, union
from skregot.transport._progress import Progress

_PAIRWISE_STEPS = 100  # after each new vertex
_MAX_VERTICES = 400  # beyond which the lighter half is merged into one plan


def frank_wolfe(progress: Progress) -> None:
    """Step towards the vertex that minimises the gradient, whose value there is the bound.

    Those steps alone zigzag, and close the gap only as 1 / iterations. So each is followed by
    steps between the vertices already found, which need no further linear program.
    """
    problem = progress.problem
    mixture = _Mixture(problem, progress.plan)
    while not progress.finished:
        gradient = LinearCost(problem, mixture.edge_dual())
        vertex, dual, bound = progress.oracle.minimize(gradient)
        progress.advance(1, bound, dual)
        mixture.step_towards(vertex)
        mixture.rebalance()
        if progress.n_iter % 10 == 0 or progress.finished or progress.certifies(mixture.energy()):
            progress.offer(mixture.plan())
            progress.record("frank-wolfe")


def exact_step(slope: float, curvature: float, longest: float) -> float:
    """Minimise ``slope * t + curvature * t**2`` over 0 <= t <= longest."""
    if slope >= 0:
        return 0.0
    return longest if -slope >= 2 * curvature * longest else -slope / (2 * curvature)


class _Mixture:
    """A convex combination of plans. Its energy is ``costs @ shares + shares @ gram @ shares``."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._problem = problem
        self._roots = np.sqrt(problem.penalty.weights)[:, None]
        self._plans: list[Plan] = []
        self._costs = np.empty(0)
        self._weights = np.empty(0)
        self._gram = np.empty((0, 0))
        self._residuals = np.empty((0, len(self._roots) * problem.points.shape[1]))
        self._append(plan, 1.0)

    def energy(self) -> float:
        return float(self._weights @ (self._costs + self._gram @ self._weights))

    def edge_dual(self) -> NDArray:
        """Return the penalty's gradient with respect to the edge differences."""
        return 2 * self._roots * (self._weights @ self._residuals).reshape(len(self._roots), -1)

    def plan(self) -> Plan:
        return self._blend(np.arange(len(self._plans)))

    def step_towards(self, vertex: Plan) -> None:
        self._append(vertex, 0.0)
        direction = -self._weights
        direction[-1] = 1.0
        slope = float(direction @ (self._costs + 2 * self._gram @ self._weights))
        curvature = float(direction @ self._gram @ direction)
        self._weights += exact_step(slope, curvature, 1.0) * direction

    def rebalance(self) -> None:
        """Shift weight from the worst plans to the best, and drop those left with none."""
        weights = self._weights
        gram = self._gram
        slopes = self._costs + 2 * gram @ weights
        for _ in range(_PAIRWISE_STEPS):
            best = slopes.argmin()
            worst = np.where(weights > 0, slopes, -np.inf).argmax()
            change = gram[best] - gram[worst]
            curvature = change[best] - change[worst]
            step = exact_step(slopes[best] - slopes[worst], curvature, weights[worst])
            if step == 0:
                break
            weights[best] += step
            weights[worst] -= step
            slopes += 2 * step * change
        self._keep(np.flatnonzero(weights > 0))
        if len(self._plans) > _MAX_VERTICES:
            light, heavy = np.array_split(self._weights.argsort(), 2)
            self._append(self._blend(light), float(self._weights[light].sum()))
            self._keep(np.append(heavy, len(self._plans) - 1))

    def _blend(self, indices: NDArray) -> Plan:
        plans = [self._plans[index] for index in indices]
        weights = self._weights[indices] / self._weights[indices].sum()
        keys = np.concatenate([plan.keys for plan in plans])
        values = np.concatenate([s * plan.values for s, plan in zip(weights, plans, strict=True)])
        merged = union(keys)
        return Plan(merged, np.bincount(np.searchsorted(merged, keys), values))

    def _append(self, plan: Plan, weight: float) -> None:
        problem = self._problem
        residual = (self._roots * problem.penalty.differences(problem.field(plan))).ravel()
        self._plans.append(plan)
        self._weights = np.append(self._weights, weight)
        self._costs = np.append(self._costs, plan.values @ problem.costs(plan.keys))
        self._residuals = np.vstack([self._residuals, residual])
        self._gram = np.pad(self._gram, (0, 1))
        self._gram[-1] = self._gram[:, -1] = self._residuals @ residual

    def _keep(self, indices: NDArray) -> None:
        if len(indices) < len(self._plans):
            self._plans = [self._plans[index] for index in indices]
            self._costs, self._weights = self._costs[indices], self._weights[indices]
            self._residuals = self._residuals[indices]
            self._gram = self._gram[np.ix_(indices, indices)]
