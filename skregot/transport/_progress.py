"""The state that all solvers update: the best feasible plan and the best lower bound."""

import time
from dataclasses import dataclass, replace

import numpy as np

from skregot.transport._flow import LinearOracle, monotone_plan
from skregot.transport._pricing import Dual, LinearCost
from skregot.transport._problem import Plan, Problem

# A plan is feasible only to rounding, and may undercut a true bound by this fraction of its energy.
_UNDERCUT = 1e-9
_SECONDS_BETWEEN_REPORTS = 0.5


@dataclass(frozen=True)
class WarmStart:
    """Where a solve ended, for the next one on a similar problem."""

    problem: Problem
    plan: Plan
    dual: Dual | None
    primal_weight: float | None
    oracle: LinearOracle | None


class Progress:
    """The state of one solve. A solver offers it plans and bounds until it is `finished`."""

    def __init__(
        self, problem: Problem, tol: float, max_iter: int, verbose: int, start: WarmStart | None
    ) -> None:
        self.problem = problem
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.n_iter = 0
        self.history: list[tuple[int, float, float]] = []
        self.plan = Plan(np.empty(0, np.intp), np.empty(0))
        self.energy = np.inf
        self.lower_bound = 0.0
        self.dual: Dual | None = None
        self.primal_weight: float | None = None
        self._oracle: LinearOracle | None = None
        self._reported = -np.inf
        if start is not None:
            self._resume(start)
        if problem.cost is not None and (self.dual is None or not len(self.plan.keys)):
            # The geometric first guess does not apply, so start from the unregularised optimum.
            plan, dual, bound = self.oracle.minimize(self.plain_cost())
            self.offer(plan)
            self.advance(0, bound, dual)
        if not len(self.plan.keys):
            self.offer(monotone_plan(problem))
        if not len(self.plan.keys):
            self.offer(self.oracle.minimize(self.plain_cost())[0])

    @property
    def oracle(self) -> LinearOracle:
        self._oracle = self._oracle or LinearOracle(self.problem)
        return self._oracle

    @property
    def converged(self) -> bool:
        return self.certifies(self.energy)

    @property
    def finished(self) -> bool:
        return self.converged or self.n_iter >= self.max_iter

    def certifies(self, energy: float, fraction: float = 1.0) -> bool:
        """Return True if a plan of this energy would be within a fraction of the tolerance."""
        if self.problem.is_negligible(energy):
            return True
        return bool(energy - self.lower_bound <= fraction * self.tol * energy)

    def reported_bound(self) -> float:
        """Return the bound, lowered to the energy only if rounding explains the excess."""
        if self.lower_bound <= self.energy:
            return self.lower_bound
        slack = _UNDERCUT * self.energy + self.problem.negligible_energy
        return self.energy if self.lower_bound - self.energy <= slack else self.lower_bound

    def plain_cost(self) -> LinearCost:
        """Return the cost with no penalty."""
        shape = len(self.problem.penalty.edges), self.problem.points.shape[1]
        return LinearCost(self.problem, np.zeros(shape))

    def energy_of(self, plan: Plan) -> float:
        """Return the plan's energy, or 0 if that is too small for any bound to resolve."""
        return self._resolved(self.problem.energy(plan))

    def offer(self, plan: Plan | None) -> None:
        """Keep a plan if it is feasible and the best so far."""
        energy = None if plan is None else self.problem.feasible_energy(plan)
        if plan and energy is not None and self._resolved(energy) <= self.energy:
            self.plan, self.energy = plan, self._resolved(energy)

    def _resolved(self, energy: float) -> float:
        return 0.0 if self.problem.is_negligible(energy) else energy

    def advance(self, n_iter: int, lower_bound: float, dual: Dual) -> None:
        """Count iterations, and keep the bound that they reached if it is the best."""
        self.n_iter += n_iter
        if lower_bound >= self.lower_bound or self.dual is None:
            self.dual = dual
        self.lower_bound = max(self.lower_bound, lower_bound)

    def record(self, solver: str) -> None:
        self.history.append((self.n_iter, self.energy, self.reported_bound()))
        due = time.monotonic() - self._reported >= _SECONDS_BETWEEN_REPORTS
        if self.verbose > 1 or (self.verbose and (due or self.finished)):
            self._reported = time.monotonic()
            print(
                f"[{solver}] iteration {self.n_iter}: energy {self.energy:.6g}, lower bound "
                f"{self.lower_bound:.6g}, gap {relative_gap(self.energy, self.lower_bound):.2e}",
                flush=True,
            )

    def warm_start(self) -> WarmStart:
        oracle = self._oracle and self._oracle.condensed()
        problem = replace(self.problem, cost=None)  # a result should not hold a dense matrix
        return WarmStart(problem, self.plan, self.dual, self.primal_weight, oracle)

    def _resume(self, start: WarmStart) -> None:
        new = self.problem
        old = start.problem
        self.offer(Plan(*map(np.array, start.plan)))  # copied, since joblib's may be read-only
        self.primal_weight = start.primal_weight
        if start.dual is not None:
            edge_dual = np.zeros((len(new.penalty.edges), new.points.shape[1]))
            same_shape = start.dual.edges.shape == edge_dual.shape
            if same_shape and np.array_equal(new.penalty.edges, old.penalty.edges):
                edge_dual[:] = new.penalty.admissible(start.dual.edges)
            self.dual = Dual(np.array(start.dual.nodes), start.dual.total, edge_dual)
        limits = ("masses", "lower", "upper", "total")
        oracle = None if new.has_forbidden else start.oracle  # it may hold a forbidden entry
        if oracle and all(np.array_equal(getattr(new, x), getattr(old, x)) for x in limits):
            self._oracle = oracle.condensed()


def relative_gap(energy: float, lower_bound: float) -> float:
    """Return ``(energy - lower_bound) / energy``, which is at least 0, or NaN with no bound."""
    return float(np.maximum(energy - lower_bound, 0) / (energy or np.inf))
