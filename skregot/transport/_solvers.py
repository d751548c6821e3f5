"""The choice of a solver for a problem."""

import numpy as np

from skregot.transport._frank_wolfe import frank_wolfe
from skregot.transport._linear_program import linear_program
from skregot.transport._primal_dual import primal_dual
from skregot.transport._problem import Problem
from skregot.transport._progress import Progress

# The interior-point method holds two square matrices of this order: 1 GB at the limit.
MAX_DENSE_ORDER = 8_000
_MAX_DENSE_ENTRIES = 3_000_000


def run_solver(progress: Progress, solver: str) -> None:
    if not len(progress.problem.penalty.edges):
        _network_simplex(progress)
    elif solver == "interior-point" and not _fits_in_memory(progress.problem):
        raise ValueError(
            "This problem is too large for solver='interior-point', whose matrices are dense. "
            "Use solver='auto', or fewer points."
        )
    elif not progress.converged:
        _SOLVERS[solver](progress)
    if not progress.history:
        progress.record(solver)


def _network_simplex(progress: Progress) -> None:
    plan, dual, bound = progress.oracle.minimize(progress.plain_cost())
    # Not offered but set: on a tie, the vertex has to win.
    progress.plan, progress.energy = plan, progress.energy_of(plan)
    progress.advance(1, bound, dual)
    progress.record("network simplex")


def _auto(progress: Progress) -> None:
    """Take primal-dual steps while they promise to be cheaper than the interior-point method."""
    if _fits_in_memory(progress.problem):
        budget = _interior_point_cost(progress.problem)
        budget = min(budget, progress.max_iter / 2)  # so that the other method gets its turn
        hopes = (0.15, 0.1), (0.5, 0.01), (1.2, 0.0)  # shares of that cost, and gaps
        primal_dual(progress, [(max(3000, share * budget), gap) for share, gap in hopes])
        if not progress.finished:
            _interior_point(progress)
    if not progress.finished:
        primal_dual(progress)


def _interior_point(progress: Progress) -> None:
    from skregot.transport._interior_point import interior_point  # LAPACK is slow to import

    interior_point(progress)


def _dense_order(problem: Problem) -> int:
    """Return the order of the matrix that each interior-point iteration factorises."""
    n_smoothed = np.count_nonzero(np.bincount(problem.penalty.edges.ravel()))
    return len(problem.points) + problem.points.shape[1] * n_smoothed


def _fits_in_memory(problem: Problem) -> bool:
    return _dense_order(problem) <= MAX_DENSE_ORDER and problem.n * problem.m <= _MAX_DENSE_ENTRIES


def _interior_point_cost(problem: Problem) -> float:
    """Estimate it in primal-dual steps. Counted, not timed, so that results repeat."""
    step = 30 * len(problem.points) * (problem.points.shape[1] + 1)
    return 35 * (0.02 * _dense_order(problem) ** 3 + 600 * problem.n * problem.m) / step


_SOLVERS = {
    "auto": _auto,
    "primal-dual": primal_dual,
    "interior-point": _interior_point,
    "frank-wolfe": frank_wolfe,
    "lp": linear_program,
}
