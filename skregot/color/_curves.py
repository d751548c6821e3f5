"""Per-channel tone curves through quantiles: fitting them, and applying them to pixels.

In one dimension the optimal transport map matches quantiles. A curve here is piecewise linear
through knots, each of which is a channel's mean over one bin of quantiles.
"""

import numpy as np
from numpy.typing import NDArray

from skregot._numba._jit import inlined, kernel, pixel_kernel
from skregot.color._data_range import DataRange
from skregot.color._lut import Recolor, tabulated_channels
from skregot.color._palette import Palette
from skregot.color._quantiles import bin_means
from skregot.color._thumbnail import Thumbnail
from skregot.color._value_stats import Range

# The edges of the bins, for frames and for palettes. They are closer together towards black and
# white, where tone curves bend most.
_EDGES, _PALETTE_EDGES = ((1 - np.cos(np.linspace(0, np.pi, n))) / 2 for n in (18, 12))
KNOT_MASSES = np.diff(_EDGES)
_TRIMS = 4  # rounds of outlier rejection between two frames
_BLOCK = 512  # pixels at a time in the kernel


def curve_knots(palette: Palette) -> NDArray:
    """Return the knots (11, d) of a palette: each channel's mean in each bin of quantiles."""
    return bin_means(*palette, _PALETTE_EDGES).T


def match_quantiles(palette: Palette, target: Palette) -> NDArray:
    """Return the palette's colours (n, d) under the curves that take its knots to the target's."""
    return apply_curves(palette.colors, curve_knots(palette), curve_knots(target), guarded=False)


def knots_of(thumbnail: Thumbnail) -> NDArray:
    """Return the knots (17, d) of a frame: each channel's mean in each bin of quantiles."""
    return _compared(thumbnail, thumbnail, 0)[0].T


def corresponding_knots(neighbor: Thumbnail, frame: Thumbnail, knots: NDArray) -> NDArray | None:
    """Return the values (17, d) that a frame's knots take in another frame's exposure.

    Points at which the frames differ by more than a curve explains, as where something has moved,
    are left out. Returns None if the frames have too few points in common.
    """
    if np.count_nonzero(frame.used & neighbor.used) < 32:
        return None
    return apply_curves(knots, *(part.T for part in _compared(frame, neighbor, _TRIMS)))


def apply_curves(colors: NDArray, knots: NDArray, values: NDArray, guarded: bool = True) -> NDArray:
    """Map colours (n, d) by the curves from `knots` (k, d) to `values` (k, d).

    Beyond the knots a curve goes on at its mean slope. If `guarded`, that slope is at most 4, and
    equal knots are merged.
    """
    out = np.empty(colors.shape)
    for c, (x, y) in enumerate(zip(knots.T, values.T, strict=True)):
        slope, corners, offsets = _curve(x, y, guarded)
        out[:, c] = slope * colors[:, c] + np.interp(colors[:, c], corners, offsets)
    return out


def _curve(x: NDArray, y: NDArray, guarded: bool = True) -> tuple[float, NDArray, NDArray]:
    """Return the mean slope, the knots, and the curve's offset from that slope at each."""
    slope = float(np.ptp(y) / np.ptp(x)) if np.ptp(x) > 1e-7 else 1.0
    if guarded:
        # Where many pixels share a level, as clipped ones do, it goes to the mean of theirs.
        runs = np.cumsum(np.diff(x, prepend=-np.inf) > 1e-7) - 1
        x, y = (np.bincount(runs, part) / np.bincount(runs) for part in (x, y))
        slope = min(slope, 4.0)
    return slope, x, y - slope * x


def curve_recolorer(
    knots: NDArray, shifts: NDArray, data_range: DataRange, limits: Range, dtype: np.dtype
) -> Recolor:
    """Return a function that applies the curves from `knots` to ``knots + shifts`` to pixels.

    The knots and shifts are (k, d), on the unit scale. Results are clipped to `limits`.
    """
    d = knots.shape[1]
    span = data_range.span
    if dtype.kind == "u":

        def of_levels(pixels: NDArray, out: NDArray) -> None:
            levels = (
                apply_curves(data_range.to_unit(pixels), knots, knots + shifts) * span
                + data_range.low
            )
            out[...] = levels.clip(*limits) + 0.5

        return tabulated_channels(of_levels, dtype, d)

    # Each curve is a line, plus a ramp between every two knots.
    lines = np.empty((d, 2), dtype)
    ramps = np.zeros((d, len(knots), 3), dtype)
    for c, (x, y) in enumerate(zip(knots.T, (knots + shifts).T, strict=True)):
        slope, corners, offsets = _curve(x, y)
        lines[c] = slope, offsets[0] * span + (1 - slope) * data_range.low
        starts = corners[:-1] * span + data_range.low
        lengths = np.diff(corners)
        ramps[c, : len(starts)] = np.column_stack(
            [starts, lengths * span, np.diff(offsets) / lengths]
        )
    least, greatest = np.array(limits, dtype)

    def recolor(pixels: NDArray, out: NDArray) -> None:
        _add_ramps(pixels, lines, ramps, least, greatest, np.empty((2, _BLOCK), dtype), out)
        out[:, d:] = 0

    return recolor


def _compared(first: Thumbnail, second: Thumbnail, n_trims: int) -> NDArray:
    out = np.empty((2, len(first.channels), len(KNOT_MASSES)))
    pair = first.channels, first.order, second.channels, second.order
    _compare(*pair, first.used & second.used, 0.03 * second.spread, n_trims, _EDGES, out)
    return out


@pixel_kernel
def _add_ramps(
    pixels: NDArray,
    lines: NDArray,
    ramps: NDArray,
    least: float,
    greatest: float,
    scratch: NDArray,
    out: NDArray,
) -> None:
    """Work on a block of one channel at a time, so that the loop over the ramps vectorises."""
    values = scratch[0]
    results = scratch[1]
    zero = np.float32(0)
    for first in range(0, len(pixels), len(values)):
        count = min(len(values), len(pixels) - first)
        block = pixels[first : first + count]
        target = out[first : first + count]
        for c in range(len(lines)):
            for i in range(count):
                values[i] = block[i, c] if np.isfinite(block[i, c]) else zero
                results[i] = lines[c, 0] * values[i] + lines[c, 1]
            for k in range(ramps.shape[1]):
                start, length, slope = ramps[c, k]
                for i in range(count):
                    along = values[i] - start
                    along = along if along > zero else zero
                    results[i] += slope * (along if along < length else length)
            for i in range(count):
                target[i, c] = min(max(results[i], least), greatest)


@inlined
def _sort_kept(values: NDArray, order: NDArray, kept: NDArray, out: NDArray) -> int:
    count = 0
    for i in order:
        out[count] = values[i]
        count += kept[i]
    return count


@kernel
def _compare(
    first: NDArray,
    first_order: NDArray,
    second: NDArray,
    second_order: NDArray,
    used: NDArray,
    tolerance: float,
    n_trims: int,
    edges: NDArray,
    out: NDArray,
) -> None:
    """Find both frames' knots, over the points that histogram matching explains."""
    kept = used.copy()
    ranked = np.empty(len(used) + 1, np.float32)
    errors = np.empty(len(used), np.float32)
    n_kept = used.sum()
    for _ in range(n_trims):
        errors[:] = 0
        for c in range(len(first)):
            last = _sort_kept(second[c], second_order[c], kept, ranked) - 1
            rank = 0
            for i in first_order[c]:
                errors[i] = max(errors[i], abs(second[c, i] - ranked[min(rank, last)]))
                rank += kept[i]
        limit = 2.5 * np.median(errors[used][:: 1 + n_kept // 1024]) + tolerance
        kept = used & (errors <= limit)
        if abs(kept.sum() - n_kept) < len(used) // 200:
            break
        n_kept = kept.sum()
    for c in range(len(first)):
        for side, values, order in ((0, first[c], first_order[c]), (1, second[c], second_order[c])):
            count = _sort_kept(values, order, kept, ranked)
            for k in range(len(edges) - 1):
                start = min(int(edges[k] * count), count - 1)
                stop = max(int(edges[k + 1] * count), start + 1)
                total = 0.0
                for i in range(start, stop):
                    total += ranked[i]
                out[side, c, k] = total / (stop - start)
