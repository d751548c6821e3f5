"""The solver for streams of small problems, against cvxpy and the general solver."""

import numpy as np
import pytest

from skregot import solve_transport
from skregot.transport._compiled import solve_compiled
from skregot.transport._settings import Settings
from skregot.transport._solve import transport
from tests.sweeps import sweep
from tests.transport.reference import Reference

KAPPAS = [(1, 1, 0.8, 1.08), (1, 1, 1, 1), (1, 1, 0, 1), (1, 1, 0, 3), (1, 2, 0.5, np.inf)]


def problem(seed, n, m, d, kappa, lam):
    rng = np.random.default_rng(seed)
    clouds = rng.normal(size=(n, d)), rng.normal(size=(m, d))
    return Reference(*clouds, rng.exponential(size=n), rng.exponential(size=m), kappa, (lam, 0))


def settings_of(given, **changes):
    usual = {"n_neighbors": 4, "solver": "auto", "tol": 1e-2, "max_iter": 10**4, "verbose": 0}
    return Settings(**{"kappa": given.kappa, "lam": given.lam, "p": 2, "q": 2} | usual | changes)


def solved(given, **changes):
    clouds = given.X, given.Y, given.a, given.b
    return transport(*clouds, settings_of(given, **changes), is_one_of_many=True)


@pytest.mark.parametrize("seed", sweep(list(range(30)), 6))
def test_the_plan_is_feasible_and_its_certificate_holds_the_optimum(seed):
    n, m = np.random.default_rng(seed).integers((5, 1), 30)
    given = problem(seed, n, m, 3 - seed % 3, KAPPAS[seed % 5], 10.0 ** -(2 + seed % 4))
    given.kappa = (*given.kappa[:3], min(given.kappa[3], 1e3))
    tol = 1e-2 if seed % 2 else 1e-3
    given.check(solved(given, tol=tol), tol)


@pytest.mark.parametrize("kappa", KAPPAS)
def test_it_certifies_palettes_by_itself(kappa):
    given = problem(0, 160, 400, 3, kappa, 1e-2)
    _, _, energy, bound = solve_compiled(given.X, given.Y, given.a, given.b, settings_of(given))
    general = solve_transport(**given.arguments(), tol=1e-4)
    assert 0.99 * energy <= bound <= general.energy
    assert general.lower_bound <= energy


@pytest.mark.parametrize(
    "changes",
    [
        {"lam": (0.01, 0.01)},
        {"lam": (0, 0)},
        {"p": 1},
        {"kappa": (0.5, 2, 0.5, 2)},
        {"max_iter": 2},
        {"n_neighbors": 20},
        {"solver": "interior-point"},
    ],
    ids=str,
)
def test_what_it_does_not_cover_goes_to_the_general_solver(changes):
    given = problem(0, 20, 25, 3, KAPPAS[0], 1e-2)
    general = transport(given.X, given.Y, given.a, given.b, settings_of(given, **changes))
    np.testing.assert_array_equal(solved(given, **changes).history, general.history)


def test_equal_clouds_and_coincident_points_are_solved_too():
    given = problem(0, 30, 30, 3, KAPPAS[0], 1e-2)
    given.Y, given.b = given.X, given.a
    assert solved(given).energy == 0
    given.X = given.X.round()
    given.X[:8] = 0
    assert solved(given).converged
