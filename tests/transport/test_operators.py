"""Adjoints, gradients, proximal maps and bounds, against definitions."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar

from skregot.transport._flow import first_guess, repair
from skregot.transport._frank_wolfe import exact_step
from skregot.transport._newton_system import Constraints
from skregot.transport._penalties import Penalty
from skregot.transport._pricing import Dual, LinearCost
from skregot.transport._problem import (
    Plan,
    build_problem,
    neighbor_edges,
    weighted_edges,
)
from skregot.transport._settings import Settings
from tests.transport.reference import PENALTIES, random_problem


def internal(reference):
    settings = Settings(
        reference.kappa, reference.lam, reference.p, reference.q, 4, "auto", 0, 1, 0
    )
    clouds = reference.X, reference.Y, reference.a, reference.b
    problem = build_problem(*clouds, float(len(reference.X)), settings)
    return problem, np.arange(problem.n * problem.m)


def random_dual(problem, rng, scale=1.0):
    edges = scale * rng.normal(size=(len(problem.penalty.edges), problem.points.shape[1]))
    nodes = scale * rng.normal(size=len(problem.points))
    return Dual(nodes, scale * rng.normal(), problem.penalty.admissible(edges))


@pytest.mark.parametrize("seed", range(3))
def test_adjoints(seed):
    rng = np.random.default_rng(seed)
    problem, keys = internal(random_problem(seed))
    plan, dual = Plan(keys, rng.random(len(keys))), random_dual(problem, rng)
    forward = (problem.penalty.differences(problem.field(plan)) * dual.edges).sum()
    backward = plan.values @ (LinearCost(problem, dual.edges).at(keys) - problem.costs(keys))
    assert forward == pytest.approx(backward)

    constraints, dense = Constraints(problem), plan.values.reshape(problem.n, -1)
    packed = constraints.pack(*dual)
    assert constraints.forward(dense) @ packed == pytest.approx(
        (dense * constraints.adjoint(packed)).sum()
    )


def test_sobolev_gradient_by_finite_differences():
    reference = random_problem(0, shape=(6, 7, 3))
    problem, keys = internal(reference)
    values = np.random.default_rng(0).random(len(keys))
    differences = problem.penalty.differences(problem.field(Plan(keys, values)))
    gradient = LinearCost(problem, 2 * problem.penalty.weights[:, None] * differences).at(keys)

    def energy(values):
        return reference.objective(cp.Constant(values.reshape(6, 7))).value

    numeric = [(energy(values + h) - energy(values - h)) / 2e-5 for h in 1e-5 * np.eye(42)]
    assert_allclose(gradient, numeric, atol=1e-7)


@pytest.mark.parametrize(("slope", "curvature"), [(-1, 2), (-5, 1), (1, 1), (-1, 0)])
def test_line_search(slope, curvature):
    best = minimize_scalar(lambda t: slope * t + curvature * t * t, bounds=(0, 1)).x
    assert exact_step(slope, curvature, 1.0) == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize(("p", "q"), PENALTIES)
def test_proximal_map_and_conjugate(p, q):
    rng = np.random.default_rng(0)
    weights, steps, point = rng.uniform(0.1, 2, 9), rng.uniform(0.1, 3, 9), rng.normal(size=(9, 4))
    penalty = Penalty(np.zeros((9, 2), int), weights, p, q)
    z = cp.Variable((9, 4))
    distance = steps / 2 @ cp.sum((z - point / steps[:, None]) ** 2, axis=1)
    cp.Problem(cp.Minimize(weights @ cp.norm(z, q, axis=1) ** p + distance)).solve(cp.CLARABEL)
    dual = penalty.conjugate_prox(point, steps)
    assert_allclose(dual, point - steps[:, None] * z.value, atol=2e-4)  # Moreau's identity
    primal = (point - dual) / steps[:, None]
    assert penalty.value(primal) + penalty.conjugate(dual) == pytest.approx((primal * dual).sum())


@pytest.mark.parametrize(("p", "q"), PENALTIES)
def test_any_dual_gives_a_true_bound_and_the_cheapest_entries(p, q):
    reference = random_problem(1, kappa=(0, 6, 0.1, 4), p=p, q=q)
    (problem, keys), optimum = internal(reference), reference.optimum()
    rng = np.random.default_rng(0)
    for scale in np.geomspace(1e-4, 1e12, 17):
        dual = random_dual(problem, rng, scale)
        cost = LinearCost(problem, dual.edges)
        prices = cost.price(dual, None, 2)
        assert prices.lower_bound <= optimum
        rows = np.sort(cost.reduced(problem.entries(keys), dual).reshape(problem.n, -1), axis=1)[
            :, :2
        ]
        assert_allclose(prices.reduced_costs[: rows.size], rows.ravel(), atol=1e-9 * (1 + scale))


@pytest.mark.parametrize("kappa", [(1, 1, 1, 1), (0.9, 1.1, 0, 1.05)])
def test_repair_moves_little(kappa):
    reference, rng = random_problem(2, kappa=kappa), np.random.default_rng(0)
    problem, keys = internal(reference)
    feasible = np.outer(reference.a, reference.b).ravel() / problem.n
    noisy = feasible * rng.uniform(0.8, 1.3, len(keys))
    dual = random_dual(problem, rng)
    repaired = repair(Plan(keys, noisy), LinearCost(problem, dual.edges), dual)
    assert problem.feasible_energy(repaired) is not None
    assert (
        abs(repaired.with_keys(keys, problem.n, problem.m).values - noisy).sum()
        <= abs(feasible - noisy).sum()
    )


def test_no_point_is_its_own_neighbour():
    tails, heads, lengths = neighbor_edges(np.zeros((9, 3)), 4)
    assert len(tails) == 36
    assert (tails != heads).all()
    assert not lengths.any()


@pytest.mark.parametrize("seed", range(6))
def test_tightening_the_rows_keeps_the_bound_true_and_never_lowers_it(seed):
    reference = random_problem(seed, kappa=(1, 1, 0.5, 1.5))
    problem, _ = internal(reference)
    dual = random_dual(problem, np.random.default_rng(seed), 0.05)
    cost = LinearCost(problem, dual.edges)
    plain, tight = (cost.price(dual, None, 4, tightens).lower_bound for tightens in (False, True))
    assert plain - 1e-9 <= tight <= reference.optimum() + 1e-7


@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 9), (9, 1), (30, 17), (3, 64), (4, 200)])
def test_new_keys_are_merged_into_a_plan_as_zeros(n, m):
    rng = np.random.default_rng(n)
    old, new = np.unique(rng.integers(0, n * m, 100)), rng.integers(0, n * m, 200)
    dense = np.bincount(old, rng.random(len(old)), n * m)
    keys = np.union1d(old, new)
    assert_array_equal(Plan(old, dense[old]).with_keys(new, n, m), (keys, dense[keys]))


def test_on_a_line_the_first_guess_prices_the_sorted_matching_at_nothing():
    rng = np.random.default_rng(0)
    X, Y, ones = np.sort(rng.random((60, 1)), 0) ** 3, np.sort(rng.random((60, 1)), 0), np.ones(60)
    settings = Settings((1, 1, 1, 1), (0, 0), 2, 2, 4, "auto", 0, 1, 0)
    cost = LinearCost(problem := build_problem(X, Y, ones, ones, 60.0, settings), np.zeros((0, 1)))
    keys, dual = first_guess(cost)
    matching = np.arange(60) * 61
    assert np.ptp(cost.reduced(problem.entries(matching), dual)) < 1e-12
    assert np.isin(matching, keys).all()


def test_an_edge_between_coincident_points_counts_as_a_ten_thousandth_long():
    _, factors = weighted_edges(np.zeros((2, 3)), np.ones(2), 1, 2)
    assert factors == pytest.approx([2 / 1e-4**2])
