"""`solve_transport`, its result, and the choice of a solver for a problem."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from skregot._numba._scope import compute_scope
from skregot._utils._checks import SolverName, check_number, check_weights
from skregot._utils._messages import warn
from skregot.transport._frank_wolfe import frank_wolfe
from skregot.transport._linear_program import linear_program
from skregot.transport._primal_dual import primal_dual
from skregot.transport._problem import Problem, build_problem
from skregot.transport._progress import Progress, WarmStart, relative_gap
from skregot.transport._settings import Settings, check_cloud, check_cost, check_settings

_MANY_POINTS = 10  # from which total_mass=1 more likely means all of them than one


@dataclass(frozen=True, eq=False)
class TransportResult:
    """A feasible plan and its certificate.

    Attributes
    ----------
    plan : scipy.sparse.csr_array of shape (n, m)
        The best plan found, feasible to 1e-8 even if the solver stopped short.
    energy : float
        The energy of that plan, or 0 if it is within rounding of that.
    lower_bound : float
        No feasible plan has a lower energy.
    n_iter : int
        The number of iterations.
    converged : bool
        Whether ``energy - lower_bound <= tol * energy``.
    history : ndarray of shape (n_checks, 3)
        The iteration, the best energy and the best lower bound at each check.
    """

    plan: sparse.csr_array
    energy: float
    lower_bound: float
    n_iter: int
    converged: bool
    history: NDArray = field(repr=False)
    _state: WarmStart | None = field(default=None, repr=False)

    @property
    def gap(self) -> float:
        """``(energy - lower_bound) / energy``, and 0 if the energy is 0."""
        return relative_gap(self.energy, self.lower_bound)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the solver's private state, so that it is free to change."""
        return vars(self) | {"_state": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _state=None)


@compute_scope()
def solve_transport(
    X: ArrayLike,
    Y: ArrayLike,
    *,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    cost: ArrayLike | None = None,
    kappa: float | Sequence[float] = (1, 1, 0, 1.1),
    lam: float | Sequence[float] = 1e-3,
    p: int = 2,
    q: int = 2,
    n_neighbors: int = 4,
    total_mass: float | None = None,
    solver: SolverName = "auto",
    tol: float = 1e-3,
    max_iter: int | None = None,
    warm_start: TransportResult | None = None,
    verbose: int = 0,
) -> TransportResult:
    """Find the relaxed, regularised optimal transport plan between two point clouds.

    The plan S solves the problem of Ferradans, Papadakis, Peyré and Aujol (2014)::

        minimise    <C, S> + lam_x J(X, a, V) + lam_y J(Y, b, W)
        subject to  kx a <= S 1 <= Kx a,    ky b <= S' 1 <= Ky b,
                    sum(S) = total_mass,    0 <= S[i, j] <= max(a[i], b[j])

    C is `cost` or the squared distance, ``V[i] = sum_j S[i, j] (X[i] - Y[j]) / a[i]``, and W is its
    counterpart on Y. J adds ``a[i] * norm((V[i] - V[j]) / |X[i] - X[j]|, q) ** p`` over each
    point i and its nearest neighbours j, with distances no smaller than 1e-4.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The source points.
    Y : array-like of shape (m, d)
        The target points.
    a, b : array-like of shape (n,) and (m,), default=None
        Masses, each rescaled to sum to n; equal if None. A point of zero mass takes no part.
    cost : array-like of shape (n, m), default=None
        The cost of each pair, in place of the squared distance: 0 or more, and inf to forbid the
        pair. X and Y still define the penalty.
    kappa : float or four floats, default=(1, 1, 0, 1.1)
        (kx, Kx, ky, Ky). A number k means (1, 1, 0, k). (1, 1, 1, 1) is ordinary transport.
    lam : float or pair of floats, default=1e-3
        (lam_x, lam_y). A number means (lam, 0). With 0 the plan is an exact vertex.
    p, q : {1, 2}, default=2
        (2, 2) is the Sobolev penalty, (1, 1) anisotropic and (1, 2) isotropic total variation.
    n_neighbors : int, default=4
        The number of edges from each point.
    total_mass : float, default=None
        The mass to move, out of the n that `a` is rescaled to; all of it if None.
    solver : {"auto", "primal-dual", "interior-point", "frank-wolfe", "lp"}, default="auto"
        "auto" is "primal-dual", then "interior-point" if that stalls. "frank-wolfe" needs
        (p, q) = (2, 2), and "lp" needs (1, 1).
    tol : float, default=1e-3
        The relative gap between energy and lower bound at which to stop.
    max_iter : int, default=None
        The most iterations: 200,000 if None, or 10,000 for "frank-wolfe".
    warm_start : TransportResult, default=None
        An earlier result for clouds of the same sizes. Points and settings may differ. A result
        that has been pickled or copied gives no head start.
    verbose : int, default=0
        1 prints the gap twice a second, and 2 at every check.

    Returns
    -------
    TransportResult
        With `plan`, `energy`, `lower_bound`, `gap`, `n_iter`, `converged` and `history`.

    Warns
    -----
    sklearn.exceptions.ConvergenceWarning
        If the solver stops before the gap is within `tol`.

    References
    ----------
    S. Ferradans, N. Papadakis, G. Peyré and J.-F. Aujol, "Regularized discrete optimal transport",
    SIAM Journal on Imaging Sciences 7(3), 1853-1882, 2014. arXiv:1307.5551.

    Examples
    --------
    >>> from skregot import solve_transport
    >>> result = solve_transport([[0.0], [1.0]], [[1.5], [0.5]], kappa=(1, 1, 1, 1), lam=0)
    >>> result.plan.toarray()
    array([[0., 1.],
           [1., 0.]])
    >>> result.energy, result.converged
    (0.5, True)
    """
    X = check_cloud(X, "X")
    Y = check_cloud(Y, "Y")
    n = len(X)
    if X.shape[1] != Y.shape[1]:
        raise ValueError(f"X has {X.shape[1]} dimensions and Y has {Y.shape[1]}; they must match.")
    total = n if total_mass is None else check_number(total_mass, "total_mass")
    if total == 0:
        raise ValueError("total_mass must be positive.")
    warn(_fraction_warnings(total, n))
    settings = check_settings(locals(), mass_ratio=total / n)
    if warm_start is not None and not isinstance(warm_start, TransportResult):
        raise ValueError(f"warm_start must be a result of solve_transport; got {warm_start!r}.")
    if warm_start is not None and warm_start.plan.shape != (n, len(Y)):
        raise ValueError(
            f"warm_start has a plan of shape {warm_start.plan.shape}, but these clouds need "
            f"{(n, len(Y))}. Leave it out, or use a result for clouds of the same sizes."
        )
    a = check_weights(a, "The masses a", n, "points of X")
    b = check_weights(b, "The masses b", len(Y), "points of Y")
    cost = None if cost is None else check_cost(cost, (n, len(Y)))
    start = warm_start._state if warm_start else None
    result = transport(X, Y, a, b, settings, total=total, cost=cost, start=start)
    if shortfall := worst_shortfall([result], settings):
        advice = " To forbid a pair, give it the cost inf, and not a large number."
        warn_not_converged(shortfall + ("" if cost is None else advice))
    return result


def _fraction_warnings(total: float, n: int) -> list[str]:
    """Warn if `total_mass` seems to be out of 1, as POT's `m` usually is, and not out of n."""
    if n == 1 or total > 1 or (total == 1 and n < _MANY_POINTS):
        return []
    return [
        f"total_mass={total:g} moves {100 * total / n:.3g}% of the mass, because the masses are "
        f"rescaled to sum to n = {n}. For the fraction {total:g}, give total_mass={total * n:g}."
    ]


def transport(
    X: NDArray,
    Y: NDArray,
    a: NDArray,
    b: NDArray,
    settings: Settings,
    *,
    total: float | None = None,
    cost: NDArray | None = None,
    start: WarmStart | None = None,
    keeps_penalty: bool = False,
) -> TransportResult:
    """Do the work of `solve_transport` on validated arguments, and leave warning to the caller.

    `keeps_penalty` promises that the graph and its weights are those of the `start`.
    """
    n = len(X)
    rows = np.flatnonzero(carries_mass(a))
    columns = np.flatnonzero(carries_mass(b))
    a = rescaled(a[rows], n)
    b = rescaled(b[columns], n)
    if start and (start.problem.n, start.problem.m) != (len(a), len(b)):
        start = None
    penalty = start.problem.penalty if start and keeps_penalty else None
    cost = None if cost is None else cost[np.ix_(rows, columns)]
    problem = build_problem(X[rows], Y[columns], a, b, float(total or n), settings, penalty, cost)
    progress = Progress(problem, settings.tol, settings.max_iter, settings.verbose, start)
    run_solver(progress, settings.solver)
    i, j = np.divmod(progress.plan.keys, len(columns))
    row_starts = np.searchsorted(rows[i], np.arange(n + 1))
    entries = progress.plan.values.copy(), columns[j], row_starts
    return TransportResult(
        plan=sparse.csr_array(entries, shape=(n, len(Y))),
        energy=progress.energy,
        lower_bound=progress.reported_bound(),
        n_iter=progress.n_iter,
        converged=progress.converged,
        history=np.array(progress.history),
        _state=progress.warm_start(),
    )


def carries_mass(masses: NDArray) -> NDArray:
    """Return a mask of the masses that are not so small that dividing by them would overflow."""
    return masses > 1e-30 * masses.max()


def rescaled(masses: NDArray, total: float) -> NDArray:
    """Rescale masses to a total, so that n equal masses with a total of n are exactly 1."""
    relative = masses / masses.max()
    return relative * (total / relative.sum())


def worst_unconverged(results: Iterable[TransportResult]) -> list[TransportResult]:
    """Return a list of the result with the largest gap, or an empty one if all converged."""
    short = [result for result in results if not result.converged]
    return [max(short, key=lambda result: result.gap)] if short else []


def worst_shortfall(results: Iterable[TransportResult], settings: Settings) -> str | None:
    """If any solve stopped short, say how far the worst did, and what to do about it."""
    worst = worst_unconverged(results)
    if not worst:
        return None
    (result,) = worst
    advice = "Raise max_iter or tol" if result.n_iter >= settings.max_iter else "Raise tol"
    if result.gap > 0.01 and result.n_iter < settings.max_iter:
        advice += ", or remove points that are far from the rest or have almost no mass"
    return (
        f"The transport solver stopped after {result.n_iter} iterations with a relative gap of "
        f"{result.gap:.2e}, above tol={settings.tol:g}. The plan is feasible. {advice}."
    )


def warn_if_short(results: Iterable[TransportResult], settings: Settings) -> None:
    """Issue one ConvergenceWarning if any of the solves stopped short."""
    shortfall = worst_shortfall(results, settings)
    if shortfall:
        warn_not_converged(shortfall)


def warn_not_converged(message: str) -> None:
    """Issue a message as scikit-learn's ConvergenceWarning."""
    from sklearn.exceptions import ConvergenceWarning  # the command otherwise never imports it

    warn([message], ConvergenceWarning)


# The interior-point method holds two square matrices of this order: 1 GB at the limit.
MAX_DENSE_ORDER = 8_000
_MAX_DENSE_ENTRIES = 3_000_000  # of the plan, which it holds as dense arrays too


def run_solver(progress: Progress, solver: str) -> None:
    """Run the named solver or, if there is no penalty, the network simplex."""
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
        # Fractions of that cost, and the gaps to reach by then.
        checkpoints = (0.15, 0.1), (0.5, 0.01), (1.2, 0.0)
        primal_dual(
            progress, [(max(3000, fraction * budget), gap) for fraction, gap in checkpoints]
        )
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
