import _thread
import pickle
import subprocess
import sys
import threading
import tracemalloc
from dataclasses import replace
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from skregot import ColorQuantizer, solve_transport
from skregot.transport import _primal_dual, _progress, _solve
from tests.pictures import photo
from tests.sweeps import sweep
from tests.transport.reference import PENALTIES, random_problem

KAPPAS = [(1, 1, 1, 1), (1, 1, 0, 1.2), (0, 2, 1, 1), (0, 1.5, 0, 3), (0.1, 10, 0.1, 10)]
SOLVERS = [
    *((solver, *pq) for solver in ("auto", "primal-dual", "interior-point") for pq in PENALTIES),
    ("frank-wolfe", 2, 2),
    ("lp", 1, 1),
]


@pytest.mark.parametrize(("solver", "p", "q"), SOLVERS)
@pytest.mark.parametrize("seed", sweep([1, 0, 2, 3, 4]))
def test_agrees_with_cvxpy(solver, p, q, seed):
    problem = random_problem(seed, kappa=KAPPAS[seed], p=p, q=q)
    result = solve_transport(**problem.arguments(), solver=solver)
    assert sparse.issparse(result.plan)
    problem.check(result)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "p", "q"), SOLVERS[4:])
@pytest.mark.parametrize("fraction", [0.4, 1.3])
def test_total_mass(solver, p, q, fraction):
    problem = random_problem(7, kappa=(0, 2, 0.1, 2), p=p, q=q, shape=(12, 15, 3))
    problem.total_mass = 12 * fraction
    problem.check(solve_transport(**problem.arguments(), solver=solver))


@pytest.mark.slow
@pytest.mark.parametrize(("p", "q"), PENALTIES)
@pytest.mark.parametrize("lam", [(10, 10), (1, 0), (0, 0.1), (1e-7, 1e-7)])
def test_extreme_lambdas_with_unequal_masses(p, q, lam):
    problem = random_problem(11, kappa=(0, 3, 0.1, 10), lam=lam, p=p, q=q, shape=(25, 18, 3))
    problem = replace(problem, a=np.geomspace(1, 1000, 25), b=np.geomspace(1000, 1, 18))
    problem.check(solve_transport(**problem.arguments()))


@pytest.mark.slow
@pytest.mark.parametrize(("p", "q"), PENALTIES)
@pytest.mark.parametrize("kind", ["collinear", "clustered", "coincident", "all equal"])
@pytest.mark.parametrize("lam", [1e-3, 10])
def test_degenerate_clouds_are_certified(p, q, kind, lam):
    rng = np.random.default_rng(0)
    X = {
        "collinear": rng.random((30, 1)) + 1e-6 * rng.random((30, 3)),
        "clustered": np.repeat(rng.random((3, 3)), 10, axis=0) + 1e-3 * rng.random((30, 3)),
        "coincident": np.repeat(rng.random((10, 3)), 3, axis=0),
        "all equal": np.full((30, 3), 0.5),
    }[kind]
    result = solve_transport(X, rng.random((24, 3)), kappa=KAPPAS[4], lam=(lam, lam), p=p, q=q)
    assert result.converged
    assert result.plan.sum() == pytest.approx(30, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "q"), PENALTIES)
def test_interior_point_certifies_coincident_points_on_both_sides(p, q):
    rng = np.random.default_rng(0)
    X, Y = (rng.choice(rng.random((50, 3)), 60) for _ in "XY")
    a, b = rng.uniform(0.05, 1, (2, 60))
    stiff = {"kappa": (0.1, 10, 0.1, 10), "lam": (10, 10), "p": p, "q": q}
    result = solve_transport(X, Y, a=a, b=b, solver="interior-point", **stiff)
    assert result.converged
    assert result.n_iter < 50


@pytest.mark.parametrize("shape", [(1, 1, 3), (1, 9, 2), (9, 1, 2), (2, 3, 1), (7, 6, 20)])
def test_tiny_and_wide_clouds(shape):
    problem = random_problem(3, shape=shape)
    problem.check(solve_transport(**problem.arguments()))


@pytest.mark.slow
@pytest.mark.parametrize(("p", "q", "other"), [(2, 2, "frank-wolfe"), (1, 1, "lp")])
def test_solvers_bound_each_other(p, q, other):
    arguments = random_problem(5, p=p, q=q, shape=(50, 60, 3)).arguments()
    names = ("primal-dual", "interior-point", other)
    results = [solve_transport(**arguments, solver=name) for name in names]
    energies = [result.energy for result in results]
    assert max(result.lower_bound for result in results) <= min(energies) * (1 + 1e-12)
    assert max(energies) <= min(energies) / (1 - 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "q"), PENALTIES)
def test_tight_tolerance(p, q):
    problem = random_problem(2, p=p, q=q)
    problem.check(solve_transport(**problem.arguments(), tol=1e-7), tol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_plain_transport_equals_emd(seed):
    problem = random_problem(seed, kappa=(1, 1, 1, 1), lam=(0, 0), shape=(90, 70, seed + 1))
    expected = ot.emd2(problem.a, problem.b, ot.dist(problem.X, problem.Y))
    result = solve_transport(**problem.arguments())
    assert result.energy == pytest.approx(expected, rel=1e-10)
    assert result.lower_bound == pytest.approx(expected, rel=1e-8)
    assert result.plan.nnz < 90 + 70


@pytest.mark.parametrize("solver", ["primal-dual", "interior-point"])
def test_iterative_solvers_approach_emd_without_the_simplex(solver):
    problem = random_problem(0, kappa=(1, 1, 1, 1), lam=(1e-14, 0), shape=(40, 30, 3))
    result = solve_transport(**problem.arguments(), solver=solver, tol=1e-6)
    expected = ot.emd2(problem.a, problem.b, ot.dist(problem.X, problem.Y))
    assert result.n_iter > 1
    assert result.energy == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("kappa", KAPPAS)
def test_no_penalty_is_solved_exactly(kappa):
    problem = random_problem(9, kappa=kappa, lam=(0, 0), shape=(30, 41, 2))
    problem.check(solve_transport(**problem.arguments()), tol=0)


@pytest.mark.parametrize("kappa", [(1, 1, 1, 1), (1, 1, 0, 2), (0, 2, 1, 1), (0, 3, 0, 5)])
def test_integer_kappa_gives_a_binary_plan_even_with_ties(kappa):
    X, Y = np.random.default_rng(0).integers(0, 4, (2, 49, 2))
    assert set(solve_transport(X, Y, kappa=kappa, lam=0).plan.data) == {1.0}


@pytest.mark.parametrize(("p", "q"), PENALTIES)
def test_penalty_never_rises_with_lambda(p, q):
    problem, tol = random_problem(4, p=p, q=q), 1e-5
    lams = [0, 1e-4, 1e-3, 1e-2, 1e-1, 1]
    results = [solve_transport(**problem.arguments() | {"lam": (x, x)}, tol=tol) for x in lams]
    values = [sum(problem.penalties(cp.Constant(r.plan.toarray()))).value for r in results]
    for k in range(len(lams) - 1):
        allowed = tol * (results[k].energy + results[k + 1].energy) / (lams[k + 1] - lams[k])
        assert values[k + 1] <= values[k] + allowed
    assert values[-1] < values[0] / 2


def test_equal_clouds_give_the_identity():
    problem = random_problem(1, shape=(40, 40, 3))
    result = solve_transport(problem.X, problem.X, a=problem.a, b=problem.a, lam=(1, 1))
    assert result.converged
    assert_allclose(result.plan.toarray(), np.diag(problem.a), atol=1e-12)


def test_points_of_zero_mass_take_no_part():
    problem = random_problem(1, shape=(10, 12, 2))
    X, a = np.vstack([[0.5, 0.5], problem.X]), np.append(0, problem.a)
    result = solve_transport(**problem.arguments() | {"X": X, "a": a})
    assert not result.plan.toarray()[0].any()
    assert result.energy == pytest.approx(problem.optimum() * 11 / 10, rel=1e-3)


@pytest.mark.parametrize("scale", [1e-2, 255])
def test_scale_and_origin_do_not_hinder_the_solver(scale):
    problem = random_problem(6, shape=(20, 20, 3))
    moved = {"X": scale * (problem.X + 1e4), "Y": scale * (problem.Y + 1e4)}
    moved["lam"] = np.multiply(problem.lam, scale**2)
    result = solve_transport(**problem.arguments() | moved, solver="primal-dual")
    assert result.energy == pytest.approx(problem.optimum() * scale**2, rel=1.001e-3)


@pytest.mark.parametrize(("solver", "p", "q"), SOLVERS)
def test_stopping_short_warns_and_stays_feasible(solver, p, q):
    problem = random_problem(0, lam=(0.1, 0.1), p=p, q=q, shape=(60, 60, 3))
    with pytest.warns(ConvergenceWarning, match=r"gap of \d\.\d\de"):
        result = solve_transport(**problem.arguments(), solver=solver, max_iter=1, tol=1e-9)
    assert (result.n_iter, result.converged) == (1, False)
    problem.check_plan(result)


def test_warm_start_saves_iterations():
    problem = random_problem(0, shape=(80, 80, 3))
    first = solve_transport(**problem.arguments())
    assert solve_transport(**problem.arguments(), warm_start=first).n_iter == 0
    moved = problem.arguments() | {"Y": problem.Y * 1.01}
    assert solve_transport(**moved, warm_start=first).n_iter < solve_transport(**moved).n_iter / 2


@pytest.mark.parametrize("first_lam", [(0, 0), (1e-2, 0)])
@pytest.mark.parametrize(
    "change",
    [{"kappa": (1, 1, 1, 1)}, {"lam": (0, 0)}, {"lam": (1e-4, 0), "p": 1}, {"a": np.ones(12)}],
)
def test_warm_start_from_another_problem_is_still_right(first_lam, change):
    problem = random_problem(0, lam=first_lam, shape=(12, 14, 3))
    other = replace(problem, **change)
    other.check(
        solve_transport(**other.arguments(), warm_start=solve_transport(**problem.arguments()))
    )


def test_verbose_shows_the_gap(capsys):
    arguments = random_problem(0).arguments()
    solve_transport(**arguments)
    assert capsys.readouterr().out == ""
    result = solve_transport(**arguments, verbose=1)
    assert f"gap {result.gap:.2e}" in capsys.readouterr().out


@pytest.mark.parametrize("lam", [0, 1e-3])
def test_no_dense_matrix_is_held(lam):
    X, Y = np.random.default_rng(0).random((2, 2500, 3))
    solve_transport(X[:20], Y[:20], lam=lam)
    tracemalloc.start()
    result = solve_transport(X, Y, lam=lam, tol=0.05)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert peak < 2500 * 2500 * 8 / 2


@pytest.mark.parametrize(("solver", "p"), [("primal-dual", 2), ("lp", 1)])
def test_ctrl_c_stops_a_long_solve(solver, p):
    X, Y = np.random.default_rng(0).random((2, 150, 3))
    arguments = {"lam": (1, 1), "p": p, "q": p, "solver": solver}
    solve_transport(X[:9], Y[:9], **arguments, tol=0.5)
    timer = threading.Timer(0.3, _thread.interrupt_main)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            solve_transport(X, Y, **arguments, tol=0, max_iter=10**7)
    finally:
        timer.cancel()


@pytest.mark.slow
def test_python_waits_at_exit_for_an_interrupted_call_to_highs():
    script = """
import _thread, time
from skregot._utils._parallel import interruptibly

def call():
    time.sleep(0.05)
    _thread.interrupt_main()
    time.sleep(1.5)
    print("finished", flush=True)

try:
    interruptibly(call)
except KeyboardInterrupt:
    print("interrupted", flush=True)
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.split() == ["interrupted", "finished"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kappa": (1.2, 2, 0, 2)}, "kx <= 1 fails"),
        ({"kappa": (0, 0.9, 0, 2)}, "Kx >= 1 fails"),
        ({"kappa": (0, 2, 3, 2)}, "ky <= Ky fails"),
        ({"kappa": (0, 2, -1, 2)}, "0 <= ky fails"),
        ({"kappa": 0.5}, "Ky >= 1 fails.*at least 1"),
        ({"kappa": (1, 1, 1)}, "four numbers"),
        ({"total_mass": 2}, "kx <= total_mass / n = 0.5 fails"),
        ({"total_mass": 30, "kappa": (0, 9, 0, 9)}, "Lower total_mass"),
        ({"total_mass": 0}, "must be positive"),
        ({"lam": -1}, "not negative"),
        ({"lam": (1, np.nan)}, "lam must be"),
        ({"p": 3}, "p must be one of 1, 2"),
        ({"solver": "lp"}, "use one of .*'frank-wolfe'"),
        ({"solver": "frank-wolfe", "p": 1, "q": 1}, "use one of .*'lp'"),
        ({"solver": "newton"}, "solver must be one of"),
        ({"a": [1, 2]}, "each of the 4 points"),
        ({"b": [1, -1, 1, 1]}, "not negative"),
        ({"b": [0, 0, 0, 0]}, "all zero"),
        ({"X": [[np.inf, 0]]}, "NaN or infinity"),
        ({"X": np.empty((0, 2))}, "no points"),
        ({"X": np.ones(4)}, "reshape"),
        ({"Y": np.ones((4, 3))}, "must match"),
        ({"max_iter": 0}, "max_iter"),
        ({"warm_start": True}, "result of solve_transport"),
    ],
)
def test_bad_input(change, message):
    X, Y = np.random.default_rng(0).random((2, 4, 2))
    with pytest.raises(ValueError, match=message):
        solve_transport(**{"X": X, "Y": Y} | change)


def test_auto_hands_over_at_a_fractional_budget(monkeypatch):
    monkeypatch.setattr(_solve, "_interior_point_cost", lambda _: 2_500.4)
    problem = random_problem(0, lam=(10, 10), p=1, q=2, shape=(30, 30, 3))
    with pytest.warns(ConvergenceWarning):
        result = solve_transport(**problem.arguments(), tol=1e-14, max_iter=3003)
    assert result.n_iter == 3003
    assert 3000 in result.history[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize(("p", "q"), PENALTIES[:3])
@pytest.mark.parametrize("d", [1, 3])
def test_sweeps_reach_the_optimum_of_a_stiff_problem(p, q, d, monkeypatch):
    monkeypatch.setattr(_primal_dual, "_STIFF_FROM", 0)
    problem = random_problem(4, lam=(3, 0.1), p=p, q=q, shape=(30, 25, d))
    problem.check(solve_transport(**problem.arguments(), solver="primal-dual"))


def test_a_rigid_field_on_both_sides_gets_the_wide_support_that_it_needs():
    first, second = (ColorQuantizer().fit(photo(name, 400)) for name in ("coffee", "chelsea"))
    clouds = {"X": first.palette_, "Y": second.palette_, "a": first.masses_, "b": second.masses_}
    result = solve_transport(**clouds, kappa=(1, 1, 1, 1), lam=(1, 1), solver="primal-dual")
    assert result.converged
    assert result.n_iter < 12_000


@pytest.mark.parametrize("lam", [0, 1e-3])
def test_a_pickled_result_names_only_its_own_class_and_keeps_its_data(lam):
    X, Y = np.random.default_rng(0).random((2, 30, 3))
    result = solve_transport(X, Y, lam=lam)
    stored = pickle.dumps(result)
    assert stored.count(b"skregot") == 1
    loaded = pickle.loads(stored)
    assert (loaded.plan != result.plan).nnz == 0
    assert (loaded.energy, loaded.lower_bound) == (result.energy, result.lower_bound)
    assert solve_transport(X, Y, lam=lam, warm_start=loaded).converged


@pytest.mark.parametrize(("seconds", "reports"), [(0.4, False), (0.6, True)])
def test_verbose_reports_twice_a_second(monkeypatch, capsys, seconds, reports):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(_progress, "time", clock)

    def record_twice(progress):
        progress.record("first")
        clock.monotonic = lambda: seconds
        progress.record("second")
        _primal_dual.primal_dual(progress)

    monkeypatch.setitem(_solve._SOLVERS, "auto", record_twice)
    solve_transport(*np.random.default_rng(0).random((2, 20, 3)), verbose=1)
    assert ("[second]" in capsys.readouterr().out) == reports
