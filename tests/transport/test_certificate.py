"""What `converged` promises, and what the solvers find before anything is rounded."""

import pickle
import warnings

import numpy as np
import ot
import pytest
from sklearn.exceptions import ConvergenceWarning

from skregot import solve_barycenter, solve_transport
from skregot.transport import _barycenter, _progress
from tests.transport.reference import PENALTIES, random_problem
from tests.transport.test_solve import SOLVERS

X, Y = np.random.default_rng(0).random((2, 30, 3))


def solved_or_warned(*clouds, **settings):
    with warnings.catch_warnings(record=True, action="always") as seen:
        result = solve_transport(*clouds, max_iter=3100, **settings)
    assert result.converged == (result.energy - result.lower_bound <= 1e-3 * result.energy)
    assert [warning.category for warning in seen] == [ConvergenceWarning] * (not result.converged)
    return result


@pytest.mark.slow
@pytest.mark.parametrize("far", [1e2, 1e4, 1e6, 1e9])
@pytest.mark.parametrize("lam", [0, 1e-3])
@pytest.mark.parametrize("count", [1, 30])
def test_far_points_excuse_no_gap(far, lam, count):
    clouds = (np.vstack([cloud, X[:count] + far]) for cloud in (X, Y))
    result = solved_or_warned(*clouds, kappa=(1, 1, 1, 1), lam=lam)
    plain = ot.emd2(np.ones(30), np.ones(30), ot.dist(X, Y))
    assert result.energy >= plain * (1 - 1e-6)
    assert result.converged or far > 1e2
    if lam == 0:
        assert result.lower_bound <= plain * (1 + 1e-9)


@pytest.mark.parametrize("noise", [0, 1e-16, 1e-9, 1e-7, 1e-6, 1e-5, 1e-4])
@pytest.mark.parametrize("lam", [0, 1e-2])
@pytest.mark.parametrize("kappa", [1, 1.2])
def test_nearly_equal_clouds_are_certified(noise, lam, kappa):
    assert solved_or_warned(X, X + noise * Y, kappa=kappa, lam=lam).converged


@pytest.mark.slow
@pytest.mark.parametrize("tiny", [1e-12, 1e-20, 1e-200])
@pytest.mark.parametrize("solver", ["auto", "interior-point"])
def test_tiny_masses_give_a_feasible_plan(tiny, solver):
    masses = np.append([tiny] * 3, np.ones(27))
    for settings in ({"a": masses}, {"b": masses, "kappa": np.inf}):
        assert solved_or_warned(X, Y, solver=solver, **settings).plan.sum() == pytest.approx(30)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "p", "q"), SOLVERS)
def test_every_raw_bound_is_below_the_optimum(solver, p, q, monkeypatch):
    bounds, advance = [], _progress.Progress.advance

    def spy(self, n_iter, bound, dual):
        bounds.append(bound)
        advance(self, n_iter, bound, dual)

    monkeypatch.setattr(_progress.Progress, "advance", spy)
    problem = random_problem(3, p=p, q=q)
    result = solve_transport(**problem.arguments(), solver=solver, tol=1e-4)
    assert 0.999 * result.energy < max(bounds) <= min(problem.optimum() + 1e-7, result.energy)


@pytest.mark.parametrize(("p", "q"), PENALTIES)
@pytest.mark.parametrize("k", [1, 1.5])
def test_no_raw_round_of_a_barycenter_raises_the_energy(p, q, k, monkeypatch):
    energies, transport = [], _barycenter.transport

    def spy(*args, **options):
        energies.append((result := transport(*args, **options)).energy)
        return result

    monkeypatch.setattr(_barycenter, "transport", spy)
    solve_barycenter([X, Y[:20] ** 2], kappa=k, lam=5e-3, p=p, q=q)
    rounds = np.reshape(energies, (-1, 2)).sum(axis=1)
    assert len(rounds) > 2
    assert (rounds[1:] <= rounds[:-1] * (1 + 1e-12)).all()


@pytest.mark.parametrize(("before", "after"), [(1, 3), (3, 1), (2, 3)])
@pytest.mark.parametrize("solver", ["auto", "frank-wolfe"])
def test_a_warm_start_may_have_another_dimension(before, after, solver):
    first = solve_transport(X[:9, :before], Y[:9, :before], n_neighbors=8)
    clouds, settings = (X[:9, :after], Y[:9, :after]), {"n_neighbors": 8, "solver": solver}
    result = solve_transport(*clouds, warm_start=first, **settings)
    assert result.energy == pytest.approx(solve_transport(*clouds, **settings).energy, rel=1e-3)


def test_a_warm_start_may_be_read_only():
    buffers = []
    data = pickle.dumps(solve_transport(X, Y), protocol=5, buffer_callback=buffers.append)
    first = pickle.loads(data, buffers=[bytes(buffer) for buffer in buffers])
    assert solve_transport(X, 1.1 * Y, warm_start=first).converged


def test_values_that_would_overflow_are_refused():
    with pytest.raises(ValueError, match="Rescale"):
        solve_transport(X * 1e200, Y)
