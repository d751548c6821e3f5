"""The cones of the interior-point solver, and its Newton system on the whole n x m plan.

Each cone holds a primal-dual pair. A Newton step obeys ``d_dual = aim - hessian @ d_primal``, where
`aim` steers the pair to the central path.
"""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from skregot.transport._problem import Problem


class Free:
    """Unconstrained variables, whose dual is zero."""

    degree = 0

    def __init__(self, primal: NDArray) -> None:
        self.primal = primal
        self.dual = np.zeros_like(primal)
        self.d_primal = np.zeros_like(primal)
        self.d_dual = np.zeros_like(primal)
        self._aim = np.zeros_like(primal)

    def hessian(self) -> NDArray:
        """Return the barrier's curvature: a diagonal, or one matrix for each row."""
        return np.zeros_like(self.primal)

    def aim(self, mu: float) -> NDArray:
        """Aim for complementarity `mu`, correcting for the direction set before if mu > 0."""
        return self._aim

    def set_direction(self, d_primal: NDArray) -> None:
        self.d_primal = d_primal

    def longest_step(self) -> float:
        return np.inf

    def complementarity(self, step: float = 0.0) -> float:
        moved = (self.primal + step * self.d_primal) * (self.dual + step * self.d_dual)
        return float(moved.sum())

    def move(self, step: float) -> None:
        self.primal = self.primal + step * self.d_primal
        self.dual = self.dual + step * self.d_dual


class Orthant(Free):
    """Positive variables."""

    def __init__(self, primal: NDArray, mu: float) -> None:
        super().__init__(primal)
        self.dual = mu / primal
        self.degree = primal.size

    def hessian(self) -> NDArray:
        return self.dual / self.primal

    def aim(self, mu: float) -> NDArray:
        self._aim = -self.dual
        if mu > 0:
            self._aim += (mu - self.d_primal * self.d_dual) / self.primal
        return self._aim

    def set_direction(self, d_primal: NDArray) -> None:
        self.d_primal, self.d_dual = d_primal, self._aim - self.hessian() * d_primal

    def longest_step(self) -> float:
        rates = self.d_primal / self.primal, self.d_dual / self.dual
        return -1 / min(rate.min(initial=-1e-300) for rate in rates)


class SecondOrder(Free):
    """Rows (t, z) with t > ||z||, under Nesterov-Todd scaling."""

    def __init__(self, primal: NDArray, mu: float) -> None:
        super().__init__(primal)
        self._signs = np.append(1.0, -np.ones(primal.shape[1] - 1))
        self.dual = mu * self._signs * primal / self._lorentz(primal, primal)
        self.degree = len(primal)

    def hessian(self) -> NDArray:
        scaling = self._scaling()
        return scaling @ scaling

    def aim(self, mu: float) -> NDArray:
        self._aim = -self.dual
        if mu > 0:
            scaling = self._scaling()
            point = apply(scaling, self.primal)
            u = apply(scaling, self.d_primal)
            v = np.linalg.solve(scaling, self.d_dual[..., None])[..., 0]
            # Divide mu * identity - u ∘ v by the scaled point, in the cone's Jordan algebra.
            wanted = -(u[:, :1] * v + v[:, :1] * u)
            wanted[:, 0] = mu - (u * v).sum(axis=1)
            head = self._lorentz(point, wanted) / self._lorentz(point, point)
            tail = (wanted[:, 1:] - head * point[:, 1:]) / point[:, :1]
            self._aim += apply(scaling, np.hstack([head, tail]))
        return self._aim

    def set_direction(self, d_primal: NDArray) -> None:
        self.d_primal, self.d_dual = d_primal, self._aim - apply(self.hessian(), d_primal)

    def longest_step(self) -> float:
        rate = 1e-300
        for x, dx in ((self.primal, self.d_primal), (self.dual, self.d_dual)):
            c, b, a = self._lorentz(x, x), self._lorentz(x, dx), self._lorentz(dx, dx)
            rate = max(rate, ((np.sqrt(np.maximum(b * b - a * c, 0)) - b) / c).max())
        return 1 / rate

    def _lorentz(self, u: NDArray, v: NDArray) -> NDArray:
        return (self._signs * u * v).sum(axis=1, keepdims=True)

    def _scaling(self) -> NDArray:
        """Return the symmetric W with ``W @ W @ primal == dual``."""
        sizes = [np.sqrt(self._lorentz(x, x)) for x in (self.primal, self.dual)]
        middle = self.dual / sizes[1] + self._signs * self.primal / sizes[0]
        cosine = (self.primal * self.dual).sum(axis=1, keepdims=True) / (sizes[0] * sizes[1])
        middle /= np.sqrt(2 + 2 * cosine)
        middle[:, 0] += 1
        reflection = middle[:, :, None] * middle[:, None] / middle[:, :1, None]
        return np.sqrt(sizes[1] / sizes[0])[:, None] * (reflection - np.diag(self._signs))


def apply(matrices: NDArray, rows: NDArray) -> NDArray:
    """Multiply each row by its own matrix."""
    return np.einsum("eck,ek->ec", matrices, rows)


_REFINEMENTS = 40  # conjugate-gradient steps, at most
# Edges far stiffer than the plan can notice would only cost the Laplacian its digits.
_SOFTNESS = 1e-13


class Constraints:
    """The linear map from a dense plan to its marginals, its total and its edge differences.

    The three are packed into one vector, as are their multipliers.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.n_nodes, self.d = problem.points.shape
        self.X = problem.points[: problem.n]
        self.Y = problem.points[problem.n :]
        self.needs_total = problem.needs_total
        self.smoothed = np.bincount(problem.penalty.edges.ravel(), minlength=self.n_nodes) > 0
        incidence = problem.penalty.incidence(self.n_nodes)
        self.components = connected_components(incidence.T @ incidence, directed=False)[1]
        # Forbidden entries may split the plan's bipartite graph into connected components.
        labels = np.zeros(self.n_nodes, np.intp)
        if problem.has_forbidden:
            ends = problem.ends(problem.allowed(np.arange(problem.n * problem.m)))
            links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(self.n_nodes,) * 2)
            labels = connected_components(links, directed=False)[1]
        self.rows_by_component = [
            np.flatnonzero(labels[: problem.n] == k) for k in np.unique(labels[: problem.n])
        ]

    def pack(self, nodes: NDArray, total: float, edges: NDArray) -> NDArray:
        return np.concatenate([nodes, [total * self.needs_total], edges.ravel()])

    def unpack(self, packed: NDArray) -> tuple[NDArray, float, NDArray]:
        nodes, total, edges = np.split(packed, [self.n_nodes, self.n_nodes + 1])
        return nodes, float(total[0]), edges.reshape(-1, self.d)

    def forward(self, plan: NDArray) -> NDArray:
        rows = plan.sum(axis=1)
        columns = plan.sum(axis=0)
        moved = [
            rows[:, None] * self.X - plan @ self.Y,
            plan.T @ self.X - columns[:, None] * self.Y,
        ]
        field = np.vstack(moved) / self.problem.masses[:, None]
        differences = self.problem.penalty.differences(field)
        return self.pack(np.append(rows, columns), rows.sum(), differences)

    def adjoint(self, packed: NDArray) -> NDArray:
        nodes, total, edges = self.unpack(packed)
        n = self.problem.n
        on_x, on_y = np.split(self.problem.forces(edges), [n])
        rows = nodes[:n] + total + (on_x * self.X).sum(axis=1)
        columns = nodes[n:] - (on_y * self.Y).sum(axis=1)
        products = np.hstack([-on_x, self.X]) @ np.hstack([self.Y, on_y]).T
        return rows[:, None] + columns + products


class NewtonSystem:
    """Solves ``(A diag(entries) Aᵀ + blockdiag(marginals, 0, edges)) y = b``, A the constraints.

    Edge multipliers act on the plan only through their sums at the nodes, which are fewer. The
    factorised system is in those sums, and it preconditions conjugate gradients on the true one.
    """

    def __init__(
        self, constraints: Constraints, entries: NDArray, marginals: NDArray, edges: NDArray
    ) -> None:
        self._constraints = constraints
        if not marginals.any():
            # With both sides fixed, one marginal of each component follows from the rest: pin its
            # multiplier.
            marginals = np.zeros_like(marginals)
            sums = entries.sum(axis=1)
            for rows in constraints.rows_by_component:
                marginals[rows[sums[rows].argmax()]] = sums[rows].max()
        self._entries = entries
        self._marginals = marginals
        self._edges = edges
        problem = constraints.problem
        d = constraints.d
        n_nodes = constraints.n_nodes
        self._smoothed = smoothed = np.flatnonzero(constraints.smoothed)
        # The unknowns: one multiplier a node, then d forces for each node with edges.
        self._slots = np.zeros((n_nodes, d), np.intp)
        self._slots[smoothed] = np.arange(len(smoothed) * d).reshape(-1, d)

        matrix = self._plan_matrix()
        block_traces = np.zeros(n_nodes)
        block_traces[smoothed] = matrix.diagonal()[n_nodes:].reshape(-1, d).sum(axis=1)
        softness = _SOFTNESS * (block_traces / problem.masses**2)[problem.penalty.edges].sum(axis=1)
        softness += 1e-13 * np.trace(edges, axis1=1, axis2=2)
        self._stiffness = np.linalg.inv(edges + softness[:, None, None] * np.eye(d))
        self._masses = np.repeat(problem.masses[smoothed], d)
        self._laplacians = []
        for side in (smoothed[smoothed < problem.n], smoothed[smoothed >= problem.n]):
            if len(side):
                span = slice(self._slots[side[0], 0], self._slots[side[-1], -1] + 1)
                laplacian = self._grounded_laplacian(side, span)
                factor = _cholesky(laplacian)
                self._laplacians.append((span, factor))
                inverse = linalg.lapack.dpotri(factor, lower=True)[0].T  # in the upper triangle
                masses = self._masses[span]
                matrix[n_nodes:, n_nodes:][span, span] += masses[:, None] * inverse * masses

        # The border: forces sum to zero over each component of the graph, and the total mass.
        groups = np.unique(constraints.components[smoothed], return_inverse=True)[1]
        self._groups = (groups[:, None] * d + np.arange(d)).ravel()
        border = np.zeros((len(matrix), self._groups.max() + 2))
        border[n_nodes + np.arange(len(self._groups)), self._groups] = self._masses
        corner = np.zeros(border.shape[1])
        corner[-1] = 1.0
        if constraints.needs_total:
            # In terms of the rows' multipliers plus the total's, only the marginals meet it.
            border[: problem.n, -1] = -marginals[: problem.n]
            corner[-1] = marginals[: problem.n].sum()
        matrix[np.arange(n_nodes), np.arange(n_nodes)] += marginals
        self._factor = _cholesky(matrix)
        self._border = border
        self._solved_border = _substitute(self._factor, border)
        schur = border.T @ self._solved_border - np.diag(corner * (1 + 1e-12))
        self._schur = linalg.lu_factor(schur, check_finite=False)

    def solve(self, right: NDArray) -> NDArray:
        """Return y, after a few steps of preconditioned conjugate gradients."""
        shape = len(right), len(right)
        solution, _ = cg(
            LinearOperator(shape, self._multiply, dtype=float),
            right,
            x0=self._precondition(right),
            rtol=1e-10,
            maxiter=_REFINEMENTS,
            M=LinearOperator(shape, self._precondition, dtype=float),
        )
        return solution

    def _multiply(self, packed: NDArray) -> NDArray:
        constraints = self._constraints
        nodes, _, edges = constraints.unpack(packed)
        block_diagonal = constraints.pack(self._marginals * nodes, 0.0, apply(self._edges, edges))
        return block_diagonal + constraints.forward(self._entries * constraints.adjoint(packed))

    def _precondition(self, packed: NDArray) -> NDArray:
        constraints = self._constraints
        problem = self._constraints.problem
        n = problem.n
        n_nodes = constraints.n_nodes
        penalty = problem.penalty
        nodes, total, edges = constraints.unpack(packed)
        load = penalty.divergence(apply(self._stiffness, edges), n_nodes)[self._smoothed].ravel()
        right = np.append(nodes, self._masses * self._solve_laplacian(load))
        inner = _substitute(self._factor, right)
        outer = self._border.T @ inner
        outer[-1] -= (total - nodes[:n].sum()) * constraints.needs_total
        outer = linalg.lu_solve(self._schur, outer, check_finite=False)
        nodes, forces = np.split(inner - self._solved_border @ outer, [n_nodes])
        nodes[:n] -= outer[-1]
        field = np.zeros((n_nodes, constraints.d))
        solved = self._solve_laplacian(self._masses * forces - load)
        field[self._smoothed] = solved.reshape(-1, constraints.d)
        edges = apply(self._stiffness, penalty.differences(field) + edges)
        return constraints.pack(nodes, outer[-1], edges)

    def _solve_laplacian(self, load: NDArray) -> NDArray:
        return np.concatenate([_substitute(f, load[span]) for span, f in self._laplacians])

    def _plan_matrix(self) -> NDArray:
        """Return the sum over entries of their weight times the square of (1, X_i - Y_j)."""
        constraints = self._constraints
        n = self._constraints.problem.n
        n_nodes = constraints.n_nodes
        smoothed = constraints.smoothed
        places = np.column_stack([np.arange(n_nodes), n_nodes + self._slots])
        rows = places[:n] if smoothed[0] else places[:n, :1]
        columns = places[n:] if smoothed[-1] else places[n:, :1]
        features = [1.0, *(constraints.X.T[:, :, None] - constraints.Y.T[:, None])]
        matrix = np.zeros((n_nodes + len(self._smoothed) * constraints.d,) * 2)
        for c, first in enumerate(features):
            weighted = self._entries * first
            for k, second in enumerate(features):
                block = weighted * second
                if max(c, k) < rows.shape[1]:
                    matrix[rows[:, c], rows[:, k]] = block.sum(axis=1)
                if max(c, k) < columns.shape[1]:
                    matrix[columns[:, c], columns[:, k]] = block.sum(axis=0)
                if c < rows.shape[1] and k < columns.shape[1]:
                    matrix[_as_slice(rows[:, c]), _as_slice(columns[:, k])] = block
                    matrix[_as_slice(columns[:, k]), _as_slice(rows[:, c])] = block.T
        return matrix

    def _grounded_laplacian(self, side: NDArray, span: slice) -> NDArray:
        """Return one side's Laplacian, with the stiffest node of each component held still."""
        edges = self._constraints.problem.penalty.edges
        mine = (edges[:, 0] >= side[0]) & (edges[:, 0] <= side[-1])
        tails, heads = self._slots[edges[mine].T] - span.start
        order = span.stop - span.start
        laplacian = np.zeros((order, order))
        for rows, columns, sign in (
            (tails, tails, 1),
            (heads, heads, 1),
            (tails, heads, -1),
            (heads, tails, -1),
        ):
            np.add.at(laplacian, (rows[:, :, None], columns[:, None]), sign * self._stiffness[mine])
        groups = self._groups_of(side)
        stiffest = np.argsort(-laplacian.diagonal())
        held = stiffest[np.unique(groups[stiffest], return_index=True)[1]]
        laplacian[held, held] *= 2
        return laplacian

    def _groups_of(self, nodes: NDArray) -> NDArray:
        d = self._constraints.d
        return (self._constraints.components[nodes, None] * d + np.arange(d)).ravel()


def _as_slice(evenly_spaced: NDArray) -> slice:
    step = evenly_spaced[1] - evenly_spaced[0] if len(evenly_spaced) > 1 else 1
    return slice(evenly_spaced[0], evenly_spaced[-1] + 1, step)


def _cholesky(matrix: NDArray) -> NDArray:
    """Factorise a semidefinite matrix, raising its diagonal until rounding allows it.

    Only its upper triangle is read. The factor is lower triangular.
    """
    diagonal = matrix.diagonal() + 1e-30 * matrix.diagonal().max()
    for boost in (1e-14, 1e-12, 1e-10, 1e-7):
        np.fill_diagonal(matrix, diagonal * (1 + boost))
        with suppress(np.linalg.LinAlgError):
            return linalg.cholesky(matrix.T, lower=True, check_finite=False)
    raise np.linalg.LinAlgError("The Newton system is not positive definite.")


def _substitute(factor: NDArray, right: NDArray) -> NDArray:
    return linalg.cho_solve((factor, True), right, check_finite=False)
