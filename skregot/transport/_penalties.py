"""The penalties ``sum_e weight_e * ||z_e||_q ** p``, their conjugates and proximal maps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skregot._numba._jit import inlined, kernel, unrolled


@dataclass(frozen=True)
class Penalty:
    """A penalty on the differences of a field across weighted edges."""

    edges: NDArray  # (n_edges, 2)
    weights: NDArray  # (n_edges,), with lambda included
    p: int
    q: int

    def differences(self, field: NDArray) -> NDArray:
        """Apply the graph gradient."""
        return field.take(self.edges[:, 0], axis=0) - field.take(self.edges[:, 1], axis=0)

    def divergence(self, dual: NDArray, n_nodes: int) -> NDArray:
        """Apply the adjoint of `differences`."""
        out = np.zeros((n_nodes, dual.shape[1]))
        _spread(self.edges, np.ascontiguousarray(dual), out)
        return out

    def incidence(self, n_nodes: int) -> sparse.csr_array:
        """Return `differences` as a matrix."""
        n_edges = len(self.edges)
        entries = np.tile([1.0, -1.0], n_edges), self.edges.ravel(), 2 * np.arange(n_edges + 1)
        return sparse.csr_array(entries, shape=(n_edges, n_nodes))

    def value(self, differences: NDArray) -> float:
        return float(self.terms(differences).sum())

    def terms(self, differences: NDArray) -> NDArray:
        """Return each edge's part of the value."""
        if self.q == 1:
            return self.weights * np.abs(differences).sum(axis=1) ** self.p
        return self.weights * np.einsum("ec,ec->e", differences, differences) ** (self.p / 2)

    def conjugate(self, dual: NDArray) -> float:
        """Evaluate the convex conjugate at a dual that `admissible` leaves unchanged."""
        if self.p == 1:
            return 0.0
        if self.q == 2:
            return float(np.einsum("ec,ec,e->", dual, dual, 0.25 / self.weights))
        return float((self._dual_norm(dual) ** 2 / (4 * self.weights)).sum())

    def admissible(self, dual: NDArray) -> NDArray:
        """Return the nearest dual at which the conjugate is finite."""
        if self.p == 2:
            return dual
        if self.q == 1:
            return dual.clip(-self.weights[:, None], self.weights[:, None])
        return dual * (self.weights / np.maximum(self._dual_norm(dual), self.weights))[:, None]

    def conjugate_prox(self, dual: NDArray, steps: NDArray) -> NDArray:
        """Apply the conjugate's proximal map, with one step size an edge."""
        result = np.array(dual, order="C")
        _conjugate_prox(result, self.weights, steps, self.p, self.q, unrolled(dual.shape[1]))
        return result

    def _dual_norm(self, dual: NDArray) -> NDArray:
        return np.linalg.norm(dual, 2 if self.q == 2 else np.inf, axis=1)


def sum_by(groups: NDArray, values: NDArray, n_groups: int) -> NDArray:
    """Add up the rows of `values` that share a group."""
    sums = [np.bincount(groups, column, n_groups) for column in values.T]
    return np.column_stack(sums).astype(float, copy=False)


@kernel
def _spread(edges: NDArray, dual: NDArray, out: NDArray) -> None:
    for e in range(len(edges)):
        for c in range(dual.shape[1]):
            out[edges[e, 0], c] += dual[e, c]
            out[edges[e, 1], c] -= dual[e, c]


@inlined
def conjugate_prox_in_place(
    dual: NDArray, weights: NDArray, scale: float, steps: NDArray, p: int, q: int, d: int
) -> None:
    """Apply the conjugate's proximal map to `dual` (n_edges, d), with steps ``scale * steps``."""
    if p == 2 and q == 2:
        for e in range(len(dual)):
            shrink = weights[e] / (weights[e] + 0.5 * scale * steps[e])
            for c in range(d):
                dual[e, c] *= shrink
    elif q == 2:
        for e in range(len(dual)):
            squared = 0.0
            for c in range(d):
                squared += dual[e, c] * dual[e, c]
            shrink = weights[e] / max(np.sqrt(squared), weights[e])
            for c in range(d):
                dual[e, c] *= shrink
    else:
        for e in range(len(dual)):
            limit = weights[e]
            if p == 2:
                # The limit solves ratio * limit = sum(max(|dual| - limit, 0)). That equation is
                # piecewise linear, so Newton's method ends within d steps.
                ratio = scale * steps[e] / (2 * weights[e])
                limit = 0.0
                for _ in range(d):
                    above = 0.0
                    count = 0.0
                    for c in range(d):
                        active = abs(dual[e, c]) >= limit
                        above += active * abs(dual[e, c])
                        count += active
                    limit = max(limit, above / (ratio + count))
            for c in range(d):
                dual[e, c] = min(max(dual[e, c], -limit), limit)


@kernel
def _conjugate_prox(
    dual: NDArray, weights: NDArray, steps: NDArray, p: int, q: int, unroll: tuple[int, ...]
) -> None:
    conjugate_prox_in_place(dual, weights, 1.0, steps, p, q, len(unroll) or dual.shape[1])
