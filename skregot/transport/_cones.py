"""Primal-dual pairs of an interior-point method, each confined to a cone.

A Newton step obeys ``d_dual = aim - hessian @ d_primal``, where `aim` steers the pair to the
central path.
"""

import numpy as np
from numpy.typing import NDArray


class Free:
    """Unconstrained variables, whose dual is zero."""

    degree = 0

    def __init__(self, primal: NDArray) -> None:
        self.primal, self.dual = primal, np.zeros_like(primal)
        self.d_primal, self.d_dual = np.zeros_like(primal), np.zeros_like(primal)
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
        self.dual, self.degree = mu / primal, primal.size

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
            point, u = apply(scaling, self.primal), apply(scaling, self.d_primal)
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
