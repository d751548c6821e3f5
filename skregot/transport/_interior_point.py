"""Mehrotra's predictor-corrector interior-point method on the whole problem.

It needs a few dozen iterations however stiff the penalty is, where the primal-dual solver can need
millions. Its matrices are dense, so it is the last resort and not the first.

References
----------
S. Mehrotra, "On the implementation of a primal-dual interior point method", SIAM Journal on
Optimization 2(4), 575-601, 1992.
"""

import numpy as np
from numpy.typing import NDArray

from skregot.transport._flow import repair
from skregot.transport._newton_system import (
    Constraints,
    Free,
    NewtonSystem,
    Orthant,
    SecondOrder,
    apply,
)
from skregot.transport._penalties import Penalty
from skregot.transport._pricing import Dual, LinearCost
from skregot.transport._problem import Plan, Problem
from skregot.transport._progress import Progress

_MAX_STEPS = 150  # a few dozen are usual
_STEP_TO_BOUNDARY = 0.99  # the fraction of the longest feasible step that is taken
# So many steps in a row, each this short, mean that rounding has spoilt the directions.
_MAX_STALLS = 4
_STALL = 0.01


def interior_point(progress: Progress) -> None:
    """Solve until `progress` is finished, or rounding stops the method."""
    problem = progress.problem
    point = _Point(problem)
    best = point.plan(), point.dual()
    least = np.inf
    n_stalls = 0
    # No entry is ever quite full here, so the bound must look at as many as a node could fill.
    n_fillable = int(min(np.ceil((problem.upper / problem.masses).max()), len(problem.points)))
    for _ in range(_MAX_STEPS):
        if progress.finished or n_stalls == _MAX_STALLS:
            break
        try:
            with np.errstate(divide="raise", invalid="raise", over="raise"):
                n_stalls = n_stalls + 1 if point.step() < _STALL else 0
        except (np.linalg.LinAlgError, FloatingPointError):
            break
        plan = point.plan()
        dual = point.dual()
        bound = LinearCost(problem, dual.edges).price(dual, None, n_fillable + 1).lower_bound
        progress.advance(1, bound, dual)
        energy = problem.energy(plan)
        if energy < least:
            best = plan, dual
            least = energy
        if progress.certifies(energy, fraction=0.7):
            _offer_sparse(progress, plan, dual, (1e-4, 1e-6, 1e-8))
        progress.record("interior-point")
        if point.complementarity() < 1e-14 * least:
            break
    if not progress.converged:
        _offer_sparse(progress, *best, (1e-6, 1e-9, 0.0))
        progress.record("interior-point")


def _offer_sparse(
    progress: Progress, dense: Plan, dual: Dual, thresholds: tuple[float, ...]
) -> None:
    """Drop the entries that the barrier alone keeps positive: as many as the tolerance allows."""
    problem = progress.problem
    cost = LinearCost(problem, dual.edges)
    lighter = np.minimum(*(problem.masses[ends] for ends in problem.ends(dense.keys)))
    for threshold in thresholds:
        if not progress.converged:
            kept = Plan(*(part[dense.values > threshold * lighter] for part in dense))
            kept = kept.with_keys(progress.plan.keys, problem.n, problem.m)
            progress.offer(repair(kept, cost, dual))


class _Box:
    """Variables between two bounds, kept as their distances from each."""

    def __init__(self, values: NDArray, lower: NDArray, upper: NDArray, mu: float) -> None:
        self._lower = lower
        self.cones = Orthant(values - lower, mu), Orthant(upper - values, mu)

    def values(self) -> NDArray:
        return self._lower + self.cones[0].primal

    def compliance(self) -> NDArray:
        return 1 / (self.cones[0].hessian() + self.cones[1].hessian())

    def push(self, mu: float) -> NDArray:
        """Return the force of the bounds at the end of a step that aims for `mu`."""
        below, above = self.cones
        return below.dual + below.aim(mu) - above.dual - above.aim(mu)

    def set_direction(self, change: NDArray) -> None:
        self.cones[0].set_direction(change)
        self.cones[1].set_direction(-change)


class _PenaltyCones:
    """The penalty as a cone program: for each edge, variables x with ``x @ lift`` its difference.

    Their cost is ``linear @ x + x @ quadratic @ x / 2``.
    """

    def __init__(self, penalty: Penalty, differences: NDArray, mu: float) -> None:
        d = differences.shape[1]
        weights = penalty.weights[:, None]
        margin = (mu / weights) ** (1 / penalty.p)
        self.cone: Free
        if penalty.q == 1:  # the positive and the negative parts
            self.lift = np.vstack([np.eye(d), -np.eye(d)])
            parts = np.hstack([differences, -differences]).clip(0)
            self.cone = Orthant(parts + margin, mu)
            linear = np.ones(2 * d)
            quadratic = np.ones((2 * d, 2 * d))
        elif penalty.p == 1:  # a bound on the norm, then the difference
            self.lift = np.eye(d + 1, d, -1)
            norms = np.linalg.norm(differences, axis=1, keepdims=True)
            self.cone = SecondOrder(np.hstack([norms + margin, differences]), mu)
            linear = np.eye(d + 1)[0]
            quadratic = np.eye(d + 1)
        else:
            self.lift = np.eye(d)
            self.cone = Free(differences)
            linear = np.ones(d)
            quadratic = np.eye(d)
        self._linear = (penalty.p == 1) * weights * linear
        self._quadratic = (penalty.p == 2) * 2 * weights[:, None] * quadratic

    def compliance(self) -> NDArray:
        hessian = self.cone.hessian()
        identity = np.eye(len(self.lift))
        hessian = self._quadratic + (hessian if hessian.ndim == 3 else hessian[:, None] * identity)
        return np.linalg.inv(hessian * (1 + 1e-14 * identity))

    def push(self, mu: float) -> NDArray:
        gradient = self._linear + apply(self._quadratic, self.cone.primal)
        return self.cone.dual + self.cone.aim(mu) - gradient


class _Point:
    """An iterate strictly inside all the cones. It meets the equations only in the limit."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._constraints = Constraints(problem)
        n = problem.n
        masses = problem.masses
        self._keys = problem.allowed(np.arange(n * problem.m))
        self._costs = problem.costs(self._keys)
        capacities = np.maximum.outer(masses[:n], masses[n:])
        plan = np.outer(masses[:n], masses[n:]) * (problem.total / masses[:n].sum() ** 2)
        plan = np.minimum(plan, capacities / 2)
        sums, _, differences = self._constraints.unpack(self._constraints.forward(plan))
        # Start far enough along the central path for the barrier to dominate every term.
        cost = problem.cost_scale if problem.cost is None else problem.largest_cost
        mu = problem.penalty.terms(differences).max() + cost * plan.max()
        self._entries = _Box(self._at_keys(plan), np.zeros(()), self._at_keys(capacities), mu)
        # Entries far outnumber marginals and edges, whose barriers must be heavier to keep them
        # central. Otherwise they cut every step short.
        self._emphasis = max(1.0, min(n, problem.m) / 10)
        mu *= self._emphasis
        self._free = free = problem.is_free
        lower = problem.lower[free]
        upper = problem.upper[free]
        margin = 0.1 * np.minimum(upper - lower, masses[free])
        self._marginals = _Box(sums[free].clip(lower + margin, upper - margin), lower, upper, mu)
        self._edges = _PenaltyCones(problem.penalty, differences, mu)
        self._cones = [*self._entries.cones, *self._marginals.cones, self._edges.cone]
        self._multipliers = np.zeros(len(sums) + 1 + differences.size)

    def plan(self) -> Plan:
        values = np.minimum(self._entries.values(), self._problem.capacities(self._keys))
        return Plan(self._keys, values)

    def dual(self) -> Dual:
        nodes, total, edges = self._constraints.unpack(self._multipliers)
        return Dual(nodes, total, self._problem.penalty.admissible(edges))

    def complementarity(self, step: float = 0.0) -> float:
        return sum(cone.complementarity(step) for cone in self._cones)

    def step(self) -> float:
        """Take a step, and return its length."""
        lift = self._edges.lift
        compliances = [part.compliance() for part in (self._entries, self._marginals, self._edges)]
        entries, marginals, edges = compliances
        system = NewtonSystem(
            self._constraints,
            self._as_matrix(entries),
            self._on_nodes(marginals, 0),
            lift.T @ edges @ lift,
        )
        gap = self.complementarity()
        self._find_direction(system, compliances, 0.0)
        centring = (self.complementarity(self._longest_step()) / gap) ** 2
        degrees = [cone.degree for cone in self._cones]
        degree = sum(degrees[:2]) + self._emphasis * sum(degrees[2:])
        mu = min(max(centring, 1e-4), 1.0) * gap / degree
        change = self._find_direction(system, compliances, mu)
        step = _STEP_TO_BOUNDARY * self._longest_step()
        self._multipliers = self._multipliers + step * change
        for cone in self._cones:
            cone.move(step)
        return step

    def _find_direction(
        self, system: NewtonSystem, compliances: list[NDArray], mu: float
    ) -> NDArray:
        """Set every cone's direction, and return that of the multipliers."""
        constraints = self._constraints
        problem = self._problem
        lift = self._edges.lift

        def response(multipliers: NDArray, pushes: list[NDArray]) -> list[NDArray]:
            nodes, _, edges = constraints.unpack(multipliers)
            return [
                compliances[0] * (pushes[0] - self._at_keys(constraints.adjoint(multipliers))),
                compliances[1] * (pushes[1] + nodes[self._free]),
                apply(compliances[2], pushes[2] + edges @ lift.T),
            ]

        pushes = [
            self._entries.push(mu) - self._costs,
            self._marginals.push(self._emphasis * mu),
            self._edges.push(self._emphasis * mu),
        ]
        moves = response(self._multipliers, pushes)
        plan = self._as_matrix(self._entries.values() + moves[0])
        violation = constraints.forward(plan) - constraints.pack(
            self._on_nodes(self._marginals.values() + moves[1], problem.lower),
            problem.total,
            (self._edges.cone.primal + moves[2]) @ lift,
        )
        change = system.solve(violation)
        corrections = response(change, [np.zeros(())] * 3)
        self._entries.set_direction(moves[0] + corrections[0])
        self._marginals.set_direction(moves[1] + corrections[1])
        self._edges.cone.set_direction(moves[2] + corrections[2])
        return change

    def _at_keys(self, matrix: NDArray) -> NDArray:
        """Return the allowed entries of a matrix (n, m)."""
        return matrix.take(self._keys) if self._problem.has_forbidden else matrix.ravel()

    def _as_matrix(self, values: NDArray) -> NDArray:
        """Return the matrix (n, m) with these values at the allowed entries, and 0 elsewhere."""
        shape = self._problem.n, self._problem.m
        if not self._problem.has_forbidden:
            return values.reshape(shape)
        matrix = np.zeros(shape)
        matrix.put(self._keys, values)
        return matrix

    def _on_nodes(self, free_values: NDArray, fixed_values: NDArray | float) -> NDArray:
        values = np.zeros(len(self._free)) + fixed_values
        values[self._free] = free_values
        return values

    def _longest_step(self) -> float:
        return min(1.0, *(cone.longest_step() for cone in self._cones))
