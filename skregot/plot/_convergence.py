"""`ConvergenceDisplay`."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skregot.plot._axes import axes_grid


class ConvergenceDisplay:
    """The energy of the best feasible plan, and the lower bound that closes in on it.

    The solver makes its iterate feasible only when that may end the solve, so the energy falls
    in a few steps. With ``verbose=1`` it does so more often.

    Parameters
    ----------
    iterations, energies : array-like of shape (n_checks,)
    lower_bounds : array-like of shape (n_checks,), default=None
        A barycenter has none.
    """

    def __init__(
        self, iterations: ArrayLike, energies: ArrayLike, lower_bounds: ArrayLike | None = None
    ) -> None:
        self.iterations, self.energies, self.lower_bounds = iterations, energies, lower_bounds

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Show the solve of a fitted transfer, or the rounds of a fitted normaliser."""
        check_is_fitted(estimator, "converged_")
        return cls._of(
            getattr(estimator, "history_", None), getattr(estimator, "energies_", None)
        ).plot(ax)

    @classmethod
    def from_result(cls, result: Any, *, ax: Any = None) -> Self:
        """Show a result of `solve_transport` or `solve_barycenter`."""
        return cls._of(getattr(result, "history", None), getattr(result, "energies", None)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on new axes, or on the given ones."""
        self.ax_ = ax = axes_grid(ax, 1, 1, (6.0, 3.8))[0, 0]
        energies = np.asarray(self.energies, dtype=float)
        if self.lower_bounds is None:
            ax.plot(self.iterations, energies, marker=".")
            ax.set(xlabel="Round", ylabel="Energy")
        else:
            bounds = np.asarray(self.lower_bounds, dtype=float)
            gap = (energies[-1] - bounds[-1]) / (energies[-1] or 1.0)
            ax.plot(
                self.iterations,
                energies,
                marker=".",
                drawstyle="steps-post",
                label="Best feasible plan",
            )
            ax.plot(self.iterations, bounds, marker=".", label="Lower bound")
            ax.set(xlabel="Iteration", ylabel="Energy", title=f"Final relative gap {gap:.1e}")
            if energies[0] > 3 * energies[-1] > 0:  # the first plan is a mere guess
                ax.set_yscale("log")
            ax.legend()
        ax.xaxis.get_major_locator().set_params(integer=True)
        self.figure_ = ax.figure
        return self

    @classmethod
    def _of(cls, history: Any, energies: Any) -> Self:
        if history is not None:
            return cls(*history.T)
        if energies is None:
            raise ValueError("Give a result of solve_transport or of solve_barycenter.")
        return cls(np.arange(1, len(energies) + 1), energies)
