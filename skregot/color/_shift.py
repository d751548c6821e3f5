"""The whole-pixel translation between two grey images, by cross-correlation through the FFT.

References
----------
D. Padfield, "Masked object registration in the Fourier domain", IEEE Transactions on Image
Processing 21(5), 2706-2718, 2012.
"""

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

# Masked NCC considers only shifts that keep this fraction of the mask in common. A small overlap
# correlates by chance more easily, so that fraction, times the bonus, is added to each score.
_MIN_OVERLAP_FRACTION = 0.3
_OVERLAP_BONUS = 0.1
# A distinct peak needs an overlap this wide, and is compared with the scores beyond this radius.
_MIN_OVERLAP = 16  # pixels
_PEAK_RADIUS = 5  # pixels
# The peak must exceed every other score by this factor. Unrelated images reach about 1.45.
_PEAK_RATIO = 1.8
_SCIPY_FROM = 2**14  # pixels. For fewer, importing its faster FFT would take ten times as long.


def masked_ncc_shift(first: NDArray, second: NDArray, mask: NDArray) -> NDArray:
    """Return the (rows, columns) by which to move `first` onto `second`, by Padfield's masked NCC.

    All three arrays are square and of one size. Only the pixels that `mask` marks are compared.
    """
    shape = 2 * len(mask), 2 * len(mask)
    a, b = ((tones - tones[mask].mean(dtype=float)) * mask for tones in (first, second))
    ones, a, b, aa, bb = (scipy.fft.rfft2(x, shape) for x in (1.0 * mask, a, b, a * a, b * b))
    products = (ones, ones), (a, ones), (ones, b), (a, b), (aa, ones), (ones, bb)
    count, sum_a, sum_b, sum_ab, sum_aa, sum_bb = (_correlated(*two, shape) for two in products)
    count = np.maximum(count, 1)
    covariance = sum_ab - sum_a * sum_b / count
    variances = (sum_aa - sum_a**2 / count) * (sum_bb - sum_b**2 / count)
    correlation = covariance / np.sqrt(np.maximum(variances, 1e-6 * variances[0, 0] + 1e-30))
    overlap = count / count[0, 0]
    scores = correlation + _OVERLAP_BONUS * overlap
    scores[overlap < _MIN_OVERLAP_FRACTION] = -np.inf
    shifts, _ = _lags(shape[0], len(mask), len(mask))
    return shifts[list(np.unravel_index(scores.argmax(), shape))]


def distinct_shift(first: NDArray, second: NDArray) -> tuple[int, int] | None:
    """Return the (rows, columns) by which to move `first` onto `second`, or None if in doubt.

    The images are 2-D, of any sizes, and band-pass filtered. The shift is the peak of their
    cross-correlation, provided that no other shift comes near it.
    """
    if min(*first.shape, *second.shape) < 2 * _MIN_OVERLAP:
        return None
    sides = list(zip(first.shape, second.shape, strict=True))
    if max(first.size, second.size) < _SCIPY_FROM:
        fft = np.fft
        shape = [-(-(first_side + second_side) // 16) * 16 for first_side, second_side in sides]
    else:
        fft = scipy.fft
        shape = [scipy.fft.next_fast_len(sum(side), real=True) for side in sides]
    sums = fft.irfft2(fft.rfft2(second, shape) * fft.rfft2(first, shape).conj(), shape)
    (down, heights), (across, widths) = (_lags(shape[k], *sides[k]) for k in (0, 1))
    # A chance correlation grows with the square root of the area.
    factors = ((n >= _MIN_OVERLAP) / np.sqrt(np.maximum(n, 1)) for n in (heights, widths))
    scores = sums * np.outer(*factors)
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    peak = scores[row, column]
    near = down - down[row], across - across[column]
    scores[np.ix_(*(np.abs(offsets) <= _PEAK_RADIUS for offsets in near))] = 0
    return (down[row], across[column]) if peak > _PEAK_RATIO * scores.max() else None


def _correlated(moved: NDArray, fixed: NDArray, shape: Sequence[int]) -> NDArray:
    """Return the cross-correlation of two images at every lag, from their spectra."""
    return scipy.fft.irfft2(fixed * moved.conj(), shape)


def _lags(count: int, first_side: int, second_side: int) -> tuple[NDArray, NDArray]:
    """Return the shift at each index along one side, and the length of the overlap there."""
    shifts = np.arange(count)
    shifts[second_side:] -= count
    return shifts, np.minimum(first_side + shifts, second_side) - np.maximum(shifts, 0)
