"""A cost matrix in place of the squared distance, and the calls of POT that the manual lists."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

from skregot import solve_barycenter, solve_transport
from tests.sweeps import sweep
from tests.transport.reference import random_problem
from tests.transport.test_solve import KAPPAS, SOLVERS

KINDS = ["cityblock", "labels", "large", "forbidden labels", "few pairs"]


def with_cost(problem, kind, seed=0):
    n, m = len(problem.X), len(problem.Y)
    first, second = np.arange(n) % 3, np.arange(m) % 3
    cost, differ = cdist(problem.X, problem.Y, "cityblock"), first[:, None] != second
    if kind == "few pairs":  # and some points with none
        cost[np.random.default_rng(seed).random((n, m)) < 0.7] = np.inf
        cost[:2] = cost[:, 0] = np.inf
        return replace(problem, cost=cost, kappa=(0, 2, 0, 2), total_mass=n / 3)
    if kind == "forbidden labels":
        a, b = (w / np.bincount(k, w)[k] for w, k in ((problem.a, first), (problem.b, second)))
        return replace(problem, a=a, b=b, cost=np.where(differ, np.inf, cost))
    costs = {"cityblock": cost, "labels": 1.0 * differ, "large": cost + 1e4 * differ}
    return replace(problem, cost=costs[kind])


@pytest.mark.parametrize(("solver", "p", "q"), SOLVERS)
@pytest.mark.parametrize("kind", sweep(["forbidden labels", *KINDS[:3], "few pairs"]))
def test_agrees_with_cvxpy(solver, p, q, kind):
    for kappa in KAPPAS[:2]:
        problem = with_cost(random_problem(1, kappa=kappa, p=p, q=q), kind)
        problem.check(solve_transport(**problem.arguments(), solver=solver))


@pytest.mark.parametrize("solver", ["primal-dual", "interior-point"])
def test_points_with_no_allowed_pair_stay_out(solver):
    problem = with_cost(random_problem(2, lam=(0.05, 0.05)), "few pairs")
    result = solve_transport(**problem.arguments(), solver=solver)
    problem.check(result)
    assert not result.plan[:2].nnz


@pytest.mark.parametrize("kind", KINDS[:4])
@pytest.mark.parametrize("seed", range(3))
def test_plain_transport_agrees_with_emd(kind, seed):
    problem = with_cost(random_problem(seed, shape=(70, 55, 3), kappa=(1,) * 4, lam=(0, 0)), kind)
    result = solve_transport(**problem.arguments())
    expected = ot.emd2(problem.a, problem.b, np.minimum(problem.cost, 1e6))
    assert result.converged
    assert result.lower_bound <= expected * (1 + 1e-9)
    assert result.energy == pytest.approx(expected, rel=1e-8)
    assert np.isfinite(problem.cost[result.plan.nonzero()]).all()


@pytest.mark.parametrize("max_iter", [1, 30])
@pytest.mark.parametrize("kind", KINDS)
def test_a_solve_that_stops_short_has_a_feasible_plan_and_a_true_bound(kind, max_iter):
    problem = with_cost(random_problem(3, lam=(0.5, 0.1)), kind)
    with pytest.warns(ConvergenceWarning, match="cost inf"):
        result = solve_transport(**problem.arguments(), max_iter=max_iter, tol=1e-9)
    problem.check_plan(result)
    assert result.lower_bound <= problem.optimum() <= result.energy


def test_the_squared_distance_as_a_matrix_gives_the_defaults_energy():
    X, Y = np.random.default_rng(0).random((2, 300, 3))
    plain, given = (solve_transport(X, Y, cost=C) for C in (None, cdist(X, Y, "sqeuclidean")))
    assert max(plain.lower_bound, given.lower_bound) <= min(plain.energy, given.energy)


def test_large_costs_do_not_make_a_small_energy_count_as_zero():
    problem = with_cost(random_problem(0, lam=(1e-4, 0)), "labels")
    problem.cost *= 1e6
    with warnings.catch_warnings(action="ignore"):
        result = solve_transport(**problem.arguments(), max_iter=100)
    assert result.energy > 0
    problem.check_plan(result)


def test_a_point_of_no_mass_takes_its_costs_with_it():
    cost = np.array([[0.0, 0, 0], [9, 1, 0], [2, 9, 0]])
    X = np.arange(3.0)[:, None]
    result = solve_transport(X, X, a=[0, 1, 1], b=[1, 1, 0], cost=cost, kappa=1, lam=0)
    assert_allclose(result.plan.toarray(), [[0, 0, 0], [0, 1.5, 0], [1.5, 0, 0]])


@pytest.mark.parametrize("lam", [(0, 0), (3e-3, 0)])
def test_a_warm_start_may_have_had_other_costs(lam):
    problem, result = with_cost(random_problem(4, lam=lam), "forbidden labels"), None
    for cost in (None, problem.cost, 5 - np.minimum(problem.cost, 5), problem.cost, None):
        changed = replace(problem, cost=cost)
        result = solve_transport(**changed.arguments(), warm_start=result)
        changed.check(result)


def test_a_result_does_not_hold_the_matrix_and_the_matrix_is_not_changed():
    X = np.random.default_rng(0).random((400, 2))
    cost = cdist(X, X) - 1e-16
    result = solve_transport(X, X, cost=cost, kappa=1, lam=0)
    assert (result.energy, result.converged) == (0, True)
    assert len(pickle.dumps(result)) < cost.nbytes / 4
    assert cost.min() < 0


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (np.ones((3, 2)), r"shape \(2, 3\)"),
        (np.full((2, 3), np.nan), "no NaN"),
        ("cityblock", "dense matrix"),
        (-np.eye(2, 3), "Subtract its minimum"),
        (np.full((2, 3), -np.inf), "negative"),
        (np.full((2, 3), 1e300), "use inf"),
        (np.full((2, 3), np.inf), "No plan within kappa avoids"),
        ([[1, np.inf, np.inf], [1, np.inf, np.inf]], "No plan within kappa avoids"),
    ],
)
@pytest.mark.parametrize("lam", [0, 1e-3])
def test_bad_costs_are_refused(cost, message, lam):
    with pytest.raises(ValueError, match=message):
        solve_transport([[0], [1]], [[0], [1], [2]], cost=cost, lam=lam)


@pytest.mark.parametrize(("n", "total"), [(200, 0.5), (200, 1), (10, 1), (4, 0.5)])
def test_a_total_mass_that_looks_like_a_fraction_warns(n, total):
    X = np.arange(n)[:, None]
    with pytest.warns(UserWarning, match=f"give total_mass={total * n:g}"):
        result = solve_transport(X, X, kappa=(0, 1, 0, 1), lam=0, total_mass=total)
    assert result.plan.sum() == pytest.approx(total)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("n", "total"), [(200, 1.5), (9, 1), (1, 0.5), (1, None)])
def test_a_total_mass_in_points_does_not(n, total):
    X = np.arange(n)[:, None]
    result = solve_transport(X, X, kappa=(0, 1, 0, 1), lam=0, total_mass=total)
    assert result.plan.sum() == pytest.approx(total or n)


def test_pots_partial_transport_and_barycenter_in_our_units():
    rng = np.random.default_rng(0)
    X, Y = rng.random((30, 2)), rng.random((45, 2))
    expected = ot.partial.partial_wasserstein(ot.unif(30), ot.unif(45), ot.dist(X, Y), m=0.4)
    result = solve_transport(X, Y, kappa=(0, 1, 0, 1), lam=0, total_mass=0.4 * 30)
    assert_allclose(result.plan.toarray() / 30, expected, atol=1e-9)

    weights, sizes = np.array([0.5, 0.5]), np.array([30, 45])
    masses = [ot.unif(30), ot.unif(45)]
    expected = ot.lp.free_support_barycenter([X, Y], masses, X, weights=weights)
    assert_allclose(solve_barycenter([X, Y], weights=weights / sizes, lam=0).points, expected)
    centre = np.average([X.mean(axis=0), Y.mean(axis=0)], axis=0, weights=sizes)
    assert_allclose(solve_barycenter([X, Y], lam=0).points.mean(axis=0), centre)
