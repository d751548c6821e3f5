"""The regularised barycenter of point clouds, by block coordinate descent on plans and points.

With the plans fixed, the points solve a linear system under the Sobolev penalty, and otherwise take
diagonally preconditioned primal-dual steps.

References
----------
S. Ferradans, N. Papadakis, G. Peyré and J.-F. Aujol, "Regularized discrete optimal transport", SIAM
Journal on Imaging Sciences 7(3), 1853-1882, 2014. arXiv:1307.5551.

T. Pock and A. Chambolle, "Diagonal preconditioning for first order primal-dual algorithms in convex
optimization", ICCV, 2011.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from skregot._numba._scope import compute_scope
from skregot._utils._checks import SolverName, check_integer, check_n_jobs, check_weights
from skregot._utils._parallel import joblib_map
from skregot.transport._penalties import Penalty
from skregot.transport._problem import weighted_edges
from skregot.transport._progress import WarmStart
from skregot.transport._settings import Settings, check_cloud, check_settings
from skregot.transport._solve import (
    TransportResult,
    carries_mass,
    rescaled,
    transport,
    warn_if_short,
    warn_not_converged,
)

_ROUNDING = 1e-9  # a relative rise in energy that is put down to rounding
_ROUGH_TOL = 0.05  # of the first plans
# Plans at this tolerance or a looser one are so cheap that rough ones would only add a round.
_CHEAP_TOL = 0.01


@dataclass(frozen=True, eq=False)
class BarycenterResult:
    """A barycenter and the plans that lead to it.

    Attributes
    ----------
    points : ndarray of shape (m, d)
        The barycenter.
    masses : ndarray of shape (m,)
        Its masses, which sum to m.
    plans : list of scipy.sparse.csr_array of shape (n_r, m)
        The plan from each cloud to `points`. It sums to n_r.
    energies : ndarray of shape (n_rounds,)
        The energy in each round. It never rises, and the last is that of `points` and `plans`.
    converged : bool
        Whether the energy stopped falling, and each last plan is certified.
    """

    points: NDArray
    masses: NDArray
    plans: list[sparse.csr_array]
    energies: NDArray
    converged: bool
    _transports: list[TransportResult] = field(default_factory=list, repr=False)


@compute_scope()
def solve_barycenter(
    clouds: Iterable[ArrayLike],
    *,
    weights: ArrayLike | None = None,
    masses: Iterable[ArrayLike | None] | None = None,
    kappa: float | Sequence[float] = 1.0,
    lam: float | Sequence[float] = 1e-3,
    p: int = 2,
    q: int = 2,
    n_neighbors: int = 4,
    solver: SolverName = "auto",
    tol: float = 1e-3,
    max_iter: int | None = None,
    max_rounds: int = 100,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> BarycenterResult:
    """Find the relaxed, regularised barycenter of point clouds.

    The points Z minimise ``sum_r weights[r] * E(clouds[r], Z)``, where E is the energy of
    :func:`solve_transport` with ``kappa=(1, 1, 0, k)`` and ``lam=(lam_x, 0)``. Plans and points
    are improved in turn, which finds a local minimum. Z starts at the cloud of largest weight,
    and keeps its masses.

    Parameters
    ----------
    clouds : list of array-like of shape (n_r, d)
        The clouds. Their sizes may differ.
    weights : array-like of shape (n_clouds,), default=None
        Rescaled to sum to 1; equal if None. E grows with a cloud's size, so divide by the sizes
        if large clouds should not count for more.
    masses : list of array-like of shape (n_r,), default=None
        The masses of each cloud; equal if None.
    kappa : float or four floats, default=1.0
        k, which is at least 1. Of four numbers, only the last is used. Above 1 the barycenter
        tends to split into points that each serve one cloud.
    lam : float or pair of floats, default=1e-3
        lam_x. Of a pair, only the first is used.
    p, q, n_neighbors, solver, max_iter
        For each plan, as in :func:`solve_transport`.
    tol : float, default=1e-3
        The relative gap of each plan. The rounds stop when one lowers the energy by less than
        this fraction of the second round's energy or, with ``lam=0``, no longer lowers it.
    max_rounds : int, default=100
        The most rounds.
    n_jobs : int, default=None
        The number of plans to solve at once, through joblib.
    verbose : int, default=0
        1 prints each round's energy, and more shows the plans' solver too.

    Returns
    -------
    BarycenterResult
        With `points`, `masses`, `plans`, `energies` and `converged`.

    Warns
    -----
    sklearn.exceptions.ConvergenceWarning
        If the rounds or a plan's solver stop short.

    References
    ----------
    S. Ferradans, N. Papadakis, G. Peyré and J.-F. Aujol, "Regularized discrete optimal transport",
    SIAM Journal on Imaging Sciences 7(3), 1853-1882, 2014. arXiv:1307.5551.

    Examples
    --------
    >>> from skregot import solve_barycenter
    >>> solve_barycenter([[[0.0], [1.0]], [[2.0], [5.0]]], lam=0).points
    array([[1.],
           [3.]])
    """
    checked = [check_cloud(cloud, f"clouds[{r}]") for r, cloud in enumerate(clouds)]
    if not checked:
        raise ValueError("clouds is empty; give at least one cloud.")
    for r, cloud in enumerate(checked):
        if cloud.shape[1] != checked[0].shape[1]:
            raise ValueError(
                f"clouds[{r}] has {cloud.shape[1]} dimensions and clouds[0] has "
                f"{checked[0].shape[1]}; they must match."
            )
    listed_masses = [None] * len(checked) if masses is None else list(masses)
    if len(listed_masses) != len(checked):
        raise ValueError(f"masses must hold one array for each of the {len(checked)} clouds.")
    normalized = [
        check_weights(mass, f"masses[{r}]", len(cloud), "points")
        for r, (cloud, mass) in enumerate(zip(checked, listed_masses, strict=True))
    ]
    rho = check_weights(weights, "weights", len(checked), "clouds")
    settings = check_settings(locals())
    check_n_jobs(n_jobs)
    max_rounds = check_integer(max_rounds, "max_rounds")
    return barycenter(checked, normalized, rho, int(rho.argmax()), settings, max_rounds, n_jobs)


def _round_settings(settings: Settings) -> Settings:
    """Return the settings with which the barycenter's own plans are solved."""
    return replace(
        settings,
        kappa=(1.0, 1.0, 0.0, settings.kappa[3]),
        lam=(settings.lam[0], 0.0),
        verbose=max(settings.verbose - 1, 0),
    )


def barycenter(
    clouds: list[NDArray],
    masses: list[NDArray],
    weights: NDArray,
    start: int,
    settings: Settings,
    max_rounds: int,
    n_jobs: int | None,
    on_round: Callable[[], object] | None = None,
) -> BarycenterResult:
    """Do the work of `solve_barycenter` on validated arguments, from the cloud `start`."""
    inner = _round_settings(settings)
    masses = [rescaled(mass, len(mass)) for mass in masses]
    points = clouds[start].copy()
    active = np.flatnonzero(weights).tolist()
    update = PointUpdate(
        [clouds[r] for r in active], [masses[r] for r in active], weights[active], inner
    )
    results: dict[int, TransportResult] = {}
    energies: list[float] = []
    least_fall = settings.tol if inner.lam[0] > 0 else 1e-12

    def solve_plans(which: list[int], to: NDArray, tol: float) -> dict[int, TransportResult]:
        solve = partial(_plan_to, to, masses[start], replace(inner, tol=tol))
        work = ((clouds[r], masses[r], results[r]._state if r in results else None) for r in which)
        solved = (
            replace(result, _state=state) for result, state in joblib_map(solve, work, n_jobs)
        )
        return dict(zip(which, solved, strict=True))

    # Early plans only have to be better than the last, since the points will move again.
    tol = _ROUGH_TOL if settings.tol < _CHEAP_TOL else settings.tol
    settled = False
    while not settled and len(energies) < max_rounds:
        if len(energies) == max_rounds - 1:
            tol = settings.tol
        moved = update([results[r].plan for r in active], points) if energies else points
        solved = solve_plans(active, moved, tol)
        energy = float(sum(weights[r] * solved[r].energy for r in active))
        if energies and energies[-1] < energy <= energies[-1] * (1 + _ROUNDING):
            # Nothing is left to gain, so the last points get their exact plans.
            moved = points
            solved = solve_plans(active, points, settings.tol)
            energy = float(sum(weights[r] * solved[r].energy for r in active))
        # Not against the latest energy: with k > 1 that keeps shrinking, to no visible effect.
        yardstick = max(energy, *energies[1:2], 1e-300)
        fall = (energies[-1] - energy) / yardstick if energies else np.inf
        exact = tol == settings.tol or inner.lam[0] == 0
        settled = energy == 0 or (exact and fall <= least_fall)
        tol = max(settings.tol, min(tol, fall / 2))
        points = moved
        results = solved
        energies.append(energy)
        if settings.verbose:
            print(f"[barycenter] round {len(energies)}: energy {energy:.6g}", flush=True)
        if on_round:
            on_round()
    results |= solve_plans(np.flatnonzero(weights == 0).tolist(), points, settings.tol)

    transports = [results[r] for r in range(len(clouds))]
    warn_if_short(transports, inner)
    if not settled:
        warn_not_converged(
            f"The barycenter's energy was still falling after max_rounds={max_rounds} rounds. "
            "Raise max_rounds or tol."
        )
    return BarycenterResult(
        points=points,
        masses=masses[start],
        plans=[result.plan for result in transports],
        energies=np.array(energies),
        converged=settled and all(result.converged for result in transports),
        _transports=transports,
    )


def _plan_to(
    points: NDArray,
    point_masses: NDArray,
    settings: Settings,
    work: tuple[NDArray, NDArray, WarmStart | None],
) -> tuple[TransportResult, WarmStart | None]:
    """Return a cloud's result and, apart, its state, which a result loses between processes."""
    cloud, masses, start = work
    # Only the cloud has a graph, and only the points move.
    result = transport(
        cloud, points, masses, point_masses, settings, start=start, keeps_penalty=True
    )
    return result, result._state


_MAX_STEPS = 20_000  # of the primal-dual update of the points


class PointUpdate:
    """Minimises the barycenter's energy over its points Z.

    Up to a constant that energy is ``sum_j received[j] * |Z[j] - centres[j]|^2`` plus the
    penalty of ``offsets - operator @ Z``, with the edges of all the clouds stacked.
    """

    def __init__(
        self,
        clouds: Sequence[NDArray],
        masses: Sequence[NDArray],
        weights: NDArray,
        settings: Settings,
    ) -> None:
        """Take clouds whose masses sum to their size, and positive weights."""
        self._points = np.concatenate(clouds)
        self._weights = np.repeat(weights, [len(cloud) for cloud in clouds])
        self._tol = settings.tol
        all_masses = np.concatenate(masses)
        edges = [np.empty((0, 2), np.intp)]
        factors = [np.empty(0)]
        first = 0
        for cloud, mass, weight in zip(clouds, masses, weights, strict=True):
            if settings.lam[0] > 0:
                used = np.flatnonzero(carries_mass(mass))
                pairs, factor = weighted_edges(
                    cloud[used], mass[used], settings.n_neighbors, settings.p
                )
                edges.append(used[pairs] + first)
                factors.append(weight * settings.lam[0] * factor)
            first += len(cloud)
        self._penalty = Penalty(
            np.concatenate(edges), np.concatenate(factors), settings.p, settings.q
        )
        per_mass = sparse.diags(1 / np.where(all_masses > 0, all_masses, 1.0))
        self._gradient = self._penalty.incidence(len(all_masses)) @ per_mass
        self._offsets = self._penalty.differences(self._points)
        self._dual = np.zeros_like(self._offsets)
        self._quadratic_form = None
        if len(self._offsets) and settings.p == settings.q == 2:
            # The Laplacian and the pull have far fewer rows than the gradient, which they replace.
            weighted = sparse.csr_array(self._gradient.T @ sparse.diags(self._penalty.weights))
            self._quadratic_form = weighted @ self._gradient, weighted @ self._offsets
            del self._penalty, self._gradient, self._offsets, self._dual

    def __call__(self, plans: Sequence[sparse.csr_array], points: NDArray) -> NDArray:
        """Return points of no higher energy. Those that receive no mass stay where they are."""
        plan = sparse.csr_array(sparse.vstack(plans))
        received = plan.T @ self._weights
        used = received > 1e-12 * received.max()
        received = received[used, None]
        moved = points.copy()
        moved[used] = (plan.T @ (self._weights[:, None] * self._points))[used] / received
        if self._quadratic_form:
            from scipy.sparse.linalg import splu  # slow to import

            laplacian, pull = self._quadratic_form
            system = sparse.csr_array(plan.T) @ (laplacian @ plan)
            right = plan.T @ pull - system @ np.where(used[:, None], 0.0, points)
            system = sparse.diags(received[:, 0]) + system[used][:, used]
            moved[used] = splu(system.tocsc()).solve(received * moved[used] + right[used])
            return moved
        if not len(self._offsets):
            return moved
        operator = sparse.csr_array(self._gradient @ plan)
        offsets = self._offsets - operator @ np.where(used[:, None], 0.0, points)
        operator = operator[:, np.flatnonzero(used)]
        moved[used] = self._primal_dual(operator, offsets, received, moved[used], points[used])
        return moved

    def _primal_dual(
        self,
        operator: sparse.csr_array,
        offsets: NDArray,
        received: NDArray,
        centres: NDArray,
        points: NDArray,
    ) -> NDArray:
        """Run restarted Halpern primal-dual steps until the duality gap is small."""
        penalty = self._penalty
        adjoint = sparse.csr_array(operator.T)

        def energy(Z: NDArray) -> float:
            return (received * (Z - centres) ** 2).sum() + penalty.value(offsets - operator @ Z)

        # Pock and Chambolle's diagonal steps; each row sums differences of averages, to 2 at most.
        point_steps = 1 / np.maximum(abs(adjoint) @ np.ones(len(offsets)), 1e-9)[:, None]
        edge_steps = np.full(len(offsets), 0.5)
        dual = self._dual
        best = points
        least = energy(points)
        weight = 1.0
        n_steps = 0
        while n_steps < _MAX_STEPS:
            tau = point_steps / weight
            sigma = edge_steps * weight
            anchors = points, dual
            for step in range(max(20, n_steps // 4)):
                pulled = points + tau * (adjoint @ dual + 2 * received * centres)
                new_points = pulled / (1 + 2 * tau * received)
                reflected = 2 * new_points - points
                ascent = sigma[:, None] * (offsets - operator @ reflected)
                new_dual = penalty.conjugate_prox(dual + ascent, sigma)
                pull_back = 1 / (step + 2)
                points = (1 - pull_back) * reflected + pull_back * anchors[0]
                dual = (1 - pull_back) * (2 * new_dual - dual) + pull_back * anchors[1]
                n_steps += 1
            points = new_points
            dual = new_dual
            if (current := energy(points)) < least:
                best = points
                least = current
            force = adjoint @ dual
            bound = (dual * offsets).sum() - (force * (centres + force / (4 * received))).sum()
            if least - (bound - penalty.conjugate(dual)) <= 0.1 * self._tol * least:
                break
            primal_travel = ((points - anchors[0]) ** 2 / point_steps).sum()
            dual_travel = ((dual - anchors[1]) ** 2 / edge_steps[:, None]).sum()
            if primal_travel > 0 and dual_travel > 0:
                weight = np.sqrt(weight * np.sqrt(dual_travel / primal_travel))
        self._dual = dual
        return best
