"""The decorators with which this package compiles its loops."""

from collections.abc import Callable
from typing import Any

import numba

# No "nnan" or "ninf": bounds may be infinite, and NaN has to stay detectable.
_FAST_MATH = {"nsz", "arcp", "contract", "reassoc"}


def kernel(function: Callable[..., Any], fast_math: set[str] = _FAST_MATH) -> Callable[..., Any]:
    """Compile on first use, release the GIL, and cache on disk where that is possible."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _refuse_to_interpret
    options: dict[str, Any] = {"nogil": True, "fastmath": fast_math, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # numba found no folder that it can write to
        return numba.njit(function, **options)


def _refuse_to_interpret(*arguments: Any) -> None:
    raise OSError(
        "skregot's loops use SIMD instructions and have to be compiled, but NUMBA_DISABLE_JIT is "
        "set. Unset it, or set it to 0."
    )


def pixel_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile as `kernel` does, without reordering sums, so that equal pixels get equal results."""
    return kernel(function, _FAST_MATH - {"reassoc"})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a helper of kernels, which is compiled as a part of each caller."""
    return numba.njit(inline="always")(function)


def unrolled(n_channels: int) -> tuple[int, ...]:
    """Return a tuple whose length tells a kernel, as it compiles, that there are three channels.

    Kernels read ``len(unroll) or n_channels``. Colour gets unrolled loops, and all other
    channel counts share one more compiled version.
    """
    return (0, 0, 0) if n_channels == 3 else ()
