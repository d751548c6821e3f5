"""The barycenter's points for fixed plans."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skregot.transport._graph import weighted_edges
from skregot.transport._penalties import Penalty
from skregot.transport._settings import Settings
from skregot.transport._solve import carries_mass

_MAX_STEPS = 20_000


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
        edges, factors, first = [np.empty((0, 2), np.intp)], [np.empty(0)], 0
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

    def __call__(self, plans: Sequence[sparse.csr_array], points: NDArray) -> NDArray:
        """Return points of no higher energy. Those that receive no mass stay where they are."""
        plan = sparse.csr_array(sparse.vstack(plans))
        received = plan.T @ self._weights
        used = received > 1e-12 * received.max()
        received = received[used, None]
        moved = points.copy()
        moved[used] = (plan.T @ (self._weights[:, None] * self._points))[used] / received
        if not len(self._offsets):
            return moved
        if self._penalty.p == self._penalty.q == 2:
            from scipy.sparse.linalg import splu  # slow to import

            laplacian, pull = self._quadratic_form
            system = sparse.csr_array(plan.T) @ (laplacian @ plan)
            right = plan.T @ pull - system @ np.where(used[:, None], 0.0, points)
            system = sparse.diags(received[:, 0]) + system[used][:, used]
            moved[used] = splu(system.tocsc()).solve(received * moved[used] + right[used])
            return moved
        operator = sparse.csr_array(self._gradient @ plan)
        offsets = self._offsets - operator @ np.where(used[:, None], 0.0, points)
        operator = operator[:, np.flatnonzero(used)]
        moved[used] = self._primal_dual(operator, offsets, received, moved[used], points[used])
        return moved

    @cached_property
    def _quadratic_form(self) -> tuple[sparse.csr_array, NDArray]:
        """The Sobolev penalty's Laplacian and pull, which have far fewer rows than the gradient."""
        weighted = sparse.csr_array(self._gradient.T @ sparse.diags(self._penalty.weights))
        return weighted @ self._gradient, weighted @ self._offsets

    def _primal_dual(
        self,
        operator: sparse.csr_array,
        offsets: NDArray,
        received: NDArray,
        centres: NDArray,
        points: NDArray,
    ) -> NDArray:
        """Run restarted Halpern primal-dual steps until the duality gap is small."""
        penalty, adjoint = self._penalty, sparse.csr_array(operator.T)

        def energy(Z: NDArray) -> float:
            return (received * (Z - centres) ** 2).sum() + penalty.value(offsets - operator @ Z)

        # Pock and Chambolle's diagonal steps; each row sums differences of averages, to 2 at most.
        point_steps = 1 / np.maximum(abs(adjoint) @ np.ones(len(offsets)), 1e-9)[:, None]
        edge_steps = np.full(len(offsets), 0.5)
        dual, best, least = self._dual, points, energy(points)
        weight, n_steps = 1.0, 0
        while n_steps < _MAX_STEPS:
            tau, sigma = point_steps / weight, edge_steps * weight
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
            points, dual = new_points, new_dual
            if (current := energy(points)) < least:
                best, least = points, current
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
