"""Finding a plain shift between two views, from all their detail at once.

This finds overlaps that are too thin or too faint to have features, as a scanner's tiles have.
"""

import numpy as np
from numpy.typing import NDArray

from skregot._fit._pairing._view import opencv

_FINE, _COARSE, _AROUND = 0.7, 1.75, 3.5  # the widths of blurs, in pixels of a view
_THINNEST, _PEAK = 16, 5  # pixels
# The best shift has to beat every other by this factor. Unrelated pictures reach about 1.45.
_CLEAR = 1.8


def shift_between(source: NDArray, reference: NDArray) -> NDArray | None:
    """Return the matrix from places in one view to those in the other, if one shift stands out."""
    from scipy import fft  # slow to import, and most runs do without it

    if min(*source.shape, *reference.shape) < 2 * _THINNEST:
        return None
    sides = list(zip(source.shape, reference.shape, strict=True))
    shape = [fft.next_fast_len(own + other, real=True) for own, other in sides]
    here, there = (fft.rfft2(_even_detail(view), shape) for view in (source, reference))
    sums = fft.irfft2(there * here.conj(), shape)

    (down, heights), (across, widths) = (
        _shifts(n, *side) for n, side in zip(shape, sides, strict=True)
    )
    # Chance grows with the root of the area.
    scores = sums * np.outer(
        *((n >= _THINNEST) / np.sqrt(np.maximum(n, 1)) for n in (heights, widths))
    )
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    best = scores[row, column]
    scores[np.ix_(np.abs(down - down[row]) <= _PEAK, np.abs(across - across[column]) <= _PEAK)] = 0
    if best <= _CLEAR * scores.max():
        return None
    return np.array([(1, 0, across[column]), (0, 1, down[row]), (0, 0, 1)], float)


def _even_detail(view: NDArray) -> NDArray:
    """Return fine detail at one strength everywhere, so that no single edge decides."""

    def blurred(values: NDArray, width: float) -> NDArray:
        return opencv().GaussianBlur(values.astype(np.float32), (0, 0), width)

    detail = blurred(view, _FINE) - blurred(view, _COARSE)
    return detail / np.sqrt(blurred(detail**2, _AROUND) + 0.25)


def _shifts(count: int, own: int, other: int) -> tuple[NDArray, NDArray]:
    """Return the shift at each index along one side, and how far the views then overlap."""
    shifts = np.arange(count)
    shifts[other:] -= count
    return shifts, np.minimum(own + shifts, other) - np.maximum(shifts, 0)
