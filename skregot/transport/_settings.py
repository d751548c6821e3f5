"""The validated arguments of the transport layer."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skregot._utils._checks import as_numbers, check_choice, check_integer, check_number

Kappa = tuple[float, float, float, float]

_ALL_PENALTIES = ((2, 2), (1, 1), (1, 2), (2, 1))
_PENALTIES = {
    "auto": _ALL_PENALTIES,
    "primal-dual": _ALL_PENALTIES,
    "interior-point": _ALL_PENALTIES,
    "frank-wolfe": ((2, 2),),
    "lp": ((1, 1),),
}
_LARGEST = 1e30  # coordinate or cost, so that energies cannot overflow
_DEFAULT_MAX_ITER = 200_000
_DEFAULT_MAX_ITER_FRANK_WOLFE = 10_000


@dataclass(frozen=True)
class Settings:
    """Everything that defines a solve, apart from the clouds."""

    kappa: Kappa
    lam: tuple[float, float]
    p: int
    q: int
    n_neighbors: int
    solver: str
    tol: float
    max_iter: int
    verbose: int


def check_settings(arguments: Mapping[str, Any], mass_ratio: float = 1.0) -> Settings:
    """Validate the arguments in `arguments` that are named as the fields of `Settings`.

    `mass_ratio` is the total mass divided by n.
    """
    kappa, lam, p, q, n_neighbors, solver, tol, max_iter, verbose = (
        arguments[field.name] for field in fields(Settings)
    )
    check_choice(p, "p", (1, 2))
    check_choice(q, "q", (1, 2))
    check_choice(solver, "solver", _PENALTIES)
    lam = _check_lam(lam)
    if any(lam) and (p, q) not in _PENALTIES[solver]:
        able = ", ".join(repr(name) for name, known in _PENALTIES.items() if (p, q) in known)
        raise ValueError(
            f"solver={solver!r} handles only (p, q) = {_PENALTIES[solver][0]}. "
            f"For (p, q) = ({p}, {q}) use one of {able}."
        )
    if max_iter is None:
        max_iter = _DEFAULT_MAX_ITER_FRANK_WOLFE if solver == "frank-wolfe" else _DEFAULT_MAX_ITER
    return Settings(
        kappa=_check_kappa(kappa, mass_ratio),
        lam=lam,
        p=int(p),
        q=int(q),
        n_neighbors=check_integer(n_neighbors, "n_neighbors"),
        solver=solver,
        tol=check_number(tol, "tol"),
        max_iter=check_integer(max_iter, "max_iter"),
        verbose=int(check_number(verbose, "verbose")),
    )


def check_cloud(points: ArrayLike, name: str) -> NDArray:
    """Return points as a finite float array (n, d), or raise a ValueError that names them."""
    try:
        cloud = np.array(points, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers, one row a point.") from error
    if cloud.ndim != 2:
        raise ValueError(
            f"{name} must have shape (n_points, n_dimensions); got {cloud.shape}. "
            "For points on a line, use reshape(-1, 1)."
        )
    if not cloud.size:
        raise ValueError(f"{name} is empty: it has no points or no dimensions {cloud.shape}.")
    if not np.isfinite(cloud).all():
        raise ValueError(f"{name} contains NaN or infinity. Remove those points.")
    if np.abs(cloud).max() > _LARGEST:
        raise ValueError(f"{name} has values past {_LARGEST:g}, which would overflow. Rescale it.")
    return cloud


def check_cost(cost: ArrayLike, shape: tuple[int, int]) -> NDArray:
    """Return a cost matrix of this shape as floats from 0 to infinity, or raise a ValueError."""
    expected = f"a dense matrix of shape {shape} with no NaN, and with inf for forbidden pairs"
    matrix = as_numbers(cost, "cost", expected, shape)
    largest = np.abs(matrix).max(initial=0, where=np.isfinite(matrix))
    if largest > _LARGEST:
        raise ValueError(f"cost has values past {_LARGEST:g}. To forbid a pair, use inf.")
    if matrix.min() < -1e-12 * largest:  # computed distances may round to just under 0
        raise ValueError(
            "cost must not be negative, since tol is relative to the energy. Subtract its minimum, "
            "which does not change the plan."
        )
    return matrix.clip(0, out=matrix)


def _check_lam(lam: Any) -> tuple[float, float]:
    values = as_numbers(lam, "lam", "a number or a pair (lambda_x, lambda_y)", (), (2,))
    if values.min() < 0 or np.isinf(values).any():
        raise ValueError(f"lam (lambda) must be finite and not negative; got {lam!r}.")
    first, second = values.tolist() if values.ndim else (float(values), 0.0)
    return first, second


def _check_kappa(kappa: Any, mass_ratio: float) -> Kappa:
    values = as_numbers(kappa, "kappa", "a number k or four numbers (kx, Kx, ky, Ky)", (), (4,))
    kx, Kx, ky, Ky = values.tolist() if values.ndim else (1.0, 1.0, 0.0, float(values))
    middle = "1" if mass_ratio == 1 else f"total_mass / n = {mass_ratio:g}"
    for axis, low, high in (("x", kx, Kx), ("y", ky, Ky)):
        lower = f"k{axis}"
        upper = f"K{axis}"
        for holds, inequality in (
            (low >= 0, f"0 <= {lower}"),
            (low <= high, f"{lower} <= {upper}"),
            (low <= mass_ratio * (1 + 1e-12), f"{lower} <= {middle}"),
            (high >= mass_ratio * (1 - 1e-12), f"{upper} >= {middle}"),
        ):
            if not holds:
                advice = "" if values.ndim else " A number k means (1, 1, 0, k); use at least 1."
                raise ValueError(
                    f"No plan satisfies kappa={kappa!r}: the inequality {inequality} fails, "
                    f"with {lower}={low:g} and {upper}={high:g}.{advice}"
                )
    return kx, Kx, ky, Ky
