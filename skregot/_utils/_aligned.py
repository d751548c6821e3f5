"""Arrays that start at a cache line. A vector across two lines is twice as slow to load."""

import ctypes
import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

_CACHE_LINE = 64  # bytes


def aligned(shape: tuple[int, ...], dtype: DTypeLike = float) -> NDArray:
    """As `np.empty`."""
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory.data))  # the quickest way to it
    return np.ndarray(shape, dtype, memory, -address % _CACHE_LINE)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = float) -> NDArray:
    zeros = aligned(shape, dtype)
    zeros.fill(0)
    return zeros


def aligned_rows(n_rows: int, length: int) -> NDArray:
    """Return empty rows of doubles that each start at a cache line."""
    return aligned((n_rows, length + -length % 8))[:, :length]
