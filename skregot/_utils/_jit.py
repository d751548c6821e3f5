"""The one way in which this package compiles a loop."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.compiler import Compiler

from skregot._utils._kernel_cache import KernelCache

# No "nnan" or "ninf": bounds may be infinite, and NaN has to stay detectable.
_FAST_MATH = {"nsz", "arcp", "contract", "reassoc"}


def kernel(function: Callable[..., Any], fast_math: Any = _FAST_MATH) -> Callable[..., Any]:
    """Compile on first use, release the GIL, and cache on disk where that is possible."""
    options: dict[str, Any] = {"nogil": True, "fastmath": fast_math, "error_model": "numpy"}
    options["pipeline_class"] = _AnnouncingCompiler
    compiled: Any = numba.njit(**options)(function)
    with suppress(RuntimeError):  # numba found no folder that it can write to
        compiled._cache = KernelCache(function)  # what cache=True sets, with our class
    return compiled


def pixel_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `kernel`, with sums kept in order, so that a result cannot depend on a pixel's place."""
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


class _AnnouncingCompiler(Compiler):
    """Explains the first run's wait, once. It sees our kernels alone, and no cached ones."""

    announced = False

    def define_pipelines(self) -> Any:
        if not _AnnouncingCompiler.announced:
            _AnnouncingCompiler.announced = True
            logging.getLogger("skregot").warning(
                "skregot: compiling for this machine; later runs reuse the result."
            )
        return super().define_pipelines()
