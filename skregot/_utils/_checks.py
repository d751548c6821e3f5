"""Checks of arguments, the limits and defaults that several layers share, and optional imports.

Each check takes a value and its name, returns it in plain form, and raises a ValueError that names
it. NumPy is imported late, since --help reads this module.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from importlib import import_module
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from numpy.typing import NDArray


SolverName = Literal["auto", "primal-dual", "interior-point", "frank-wolfe", "lp"]

MAX_COLORS = 4096
MAX_CHANNELS = 64
LUT_SIZE = 33
MAX_LUT_SIZE = 256
MAX_PIXELS = 1_000_000_000
MAX_STREAMED_PIXELS = 500_000_000_000
QUALITY = 95


def check_integer(value: Any, name: str, least: int = 1) -> int:
    """Return an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def check_number(value: Any, name: str) -> float:
    """Return a finite float that is not negative."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number that is not negative; got {value!r}.")
    return float(value)


def check_choice(value: Any, name: str, choices: Collection[Any]) -> Any:
    """Return a value that is one of the `choices`."""
    if not isinstance(value, str | Real) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def check_flag(value: Any, name: str, words: tuple[str, ...] = ()) -> Any:
    """Return True, False or one of the `words`. NumPy's scalars count, as a grid may hold them."""
    plain = value.item() if getattr(value, "shape", None) == () else value
    return check_choice(plain, name, (*words, True, False))


def one_of(choices: Collection[Any]) -> Callable[[Any, str], Any]:
    """Return a check that a value is one of the `choices`."""
    return lambda value, name: check_choice(value, name, choices)


def optional(check: Callable[[Any, str], Any]) -> Callable[[Any, str], Any]:
    """Return a check that also accepts None."""
    return lambda value, name: None if value is None else check(value, name)


def check_n_jobs(value: Any, name: str = "n_jobs") -> int | None:
    """Return None, or an int other than 0."""
    if value is not None and (not isinstance(value, Integral) or value == 0):
        raise ValueError(f"{name} must be None or a whole number other than 0; got {value!r}.")
    return None if value is None else int(value)


def check_range(value: Any, name: str) -> tuple[float, float] | None:
    """Return a data range as (minimum, maximum), or None for "auto"."""
    if isinstance(value, str) and value == "auto":
        return None
    numbers = as_numbers(value, name, "'auto', a maximum or a pair (minimum, maximum)", (), (2,))
    low, high = numbers.tolist() if numbers.ndim else (0.0, float(numbers))
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"{name} must be finite, with its maximum above its minimum: {value!r}.")
    return low, high


def as_numbers(value: Any, name: str, expected: str, *shapes: tuple[int, ...]) -> NDArray:
    """Return floats of one of the shapes, none of them NaN."""
    import numpy as np

    try:
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if isinstance(value, str) or numbers.shape not in shapes or np.isnan(numbers).any():
        shown = f"shape {numbers.shape}" if numbers.size > 8 else repr(value)
        raise ValueError(f"{name} must be {expected}; got {shown}.")
    return numbers


def check_weights(values: Any, name: str, length: int, of: str) -> NDArray:
    """Return `length` weights or masses rescaled to sum to 1, and equal if `values` is None.

    `of` names the things that they belong to, for the message.
    """
    import numpy as np

    if values is None:
        return np.full(length, 1 / length)
    weights = as_numbers(values, name, f"one number for each of the {length} {of}", (length,))
    if not np.isfinite(weights).all() or weights.min() < 0:
        raise ValueError(f"{name} must be finite and not negative.")
    if not weights.any():
        raise ValueError(f"{name} are all zero; at least one must be positive.")
    weights /= weights.max()
    return weights / weights.sum()


def check_lut_size(size: Any) -> int:
    """Return a LUT's number of nodes along each axis."""
    if check_integer(size, "The LUT size", 2) > MAX_LUT_SIZE:
        raise ValueError(f"The LUT size is {size}, past the limit of {MAX_LUT_SIZE}; 33 is usual.")
    return int(size)


def import_required(module: str, purpose: str, extra: str = "formats") -> Any:
    """Import a module of an extra, or raise an ImportError that says how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f"{purpose} needs {module}. In skregot's folder, run: pip install '.[{extra}]'"
        ) from None
