"""Black borders: letterbox bars, and the fill around a rotated, warped or stitched picture.

A border is constant black, touches the edge, and ends in a step along a smooth line. A photograph's
crushed shadows fade into the scene or have ragged outlines, and are a part of it. In a grey image
the line must be straight, since the black around a scan of a head or a digit is data.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Gather = Callable[[NDArray, NDArray], NDArray]  # the colours where rows and columns cross

_GRID = 96  # points along a side
# As fractions of the picture's 95th percentile: the ringing that a lossy codec leaves in a border,
# and the least step at the end of a clean border and of one with ringing.
_RINGING = 0.035
_CLEAN_STEP = 0.015
_RINGING_STEP = 0.07
_ROUNDING = 3.0  # the least step in integers, since a dark gradient rounds to smaller ones
_ICON = 64  # pixels along a side, up to which a curve cannot be told from a straight line
_MIN_BAR = 2  # pixels. A ramp from 0 has one.
_LIT = 0.4  # of the picture's first line, beside a bar
_MIN_FILL = 16  # points of the grid
# A large fill of exact zeros around a compact picture may have any outline.
_MUCH_FILL = 0.25  # of the grid
_THIN_RIM = 0.4  # the most of the picture that borders on it
_MOST = 0.75


class _Outline(NamedTuple):
    """How smooth the edge of a fill must be."""

    lag: int  # the scanlines over which its slope is measured
    bend: float  # the fraction by which that may change from one stretch to the next
    smooth_fraction: float  # of its length, which must bend no more


_STRAIGHT = _Outline(16, 1 / 16, 0.5)
_CURVED = _Outline(1, 0.5, _MOST)


class Border(NamedTuple):
    """The pixels outside some `rows` and `columns`, and the black ones in any `fill`."""

    rows: range
    columns: range
    fill: NDArray | None  # (grid, grid), over what the bars leave
    black: float  # the level up to which a pixel of the fill is black

    def holds(self, colors: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
        """Return a mask of the border in colours (..., d), at positions that broadcast."""
        down = (rows - self.rows.start) / len(self.rows)
        across = (columns - self.columns.start) / len(self.columns)
        is_bar = ((down < 0) | (down >= 1)) | ((across < 0) | (across >= 1))
        if self.fill is None:
            return is_bar
        nodes = (np.rint(side.clip(0, 1) * (_GRID - 1)).astype(np.intp) for side in (down, across))
        return is_bar | (self.fill[tuple(nodes)] & (_levels(colors) <= self.black))


def find_border(
    gather: Gather, height: int, width: int, is_lossy: bool, is_tiled: bool = False
) -> Border | None:
    """Return an image's border, or None. A tiled one is not searched for bars above and below."""
    corners = gather(np.array([0, height - 1]), np.array([0, width - 1]))
    is_grey = corners.shape[2] == 1
    if not _are_black(corners, is_lossy).any() or (is_grey and min(height, width) <= _ICON):
        return None
    rows = range(height)
    scanlines = _levels(gather(_nodes(rows), np.arange(width)))
    lit = scanlines[scanlines > 0].astype(float)
    if not len(lit) or lit.min() == lit.max():  # in a binary image, black is data
        return None
    level = float(np.quantile(lit, 0.95))
    rounding = _ROUNDING * (corners.dtype.kind != "f")
    thresholds = [(0.0, max(_CLEAN_STEP * level, rounding))]
    if is_lossy:
        thresholds.append((_RINGING * level, max(_RINGING_STEP * level, rounding)))
    columns = _between_bars(scanlines.T, thresholds)
    if not is_tiled:
        rows = _between_bars(_levels(gather(np.arange(height), _nodes(columns))), thresholds)
    is_boxed = (len(rows), len(columns)) != (height, width)
    if is_boxed:
        scanlines = _levels(gather(_nodes(rows), np.array(columns)))
    for black, step in thresholds:
        if (fill := _fill(scanlines, black, step, is_grey)) is not None:
            return Border(rows, columns, fill, black)
    return Border(rows, columns, None, 0.0) if is_boxed else None


def black_runs(colors: NDArray) -> NDArray:
    """Return a mask of the exact black that runs in from the edges of an image."""
    return _runs(_levels(colors) == 0)


def bars_of_frame(
    gather: Gather, height: int, width: int, is_lossy: bool, earlier: Border | None
) -> Border | None:
    """Return the bars of a clip's frame. A dark frame hides them, so `earlier` ones last."""
    found = find_border(gather, height, width, is_lossy)
    rows, columns = found[:2] if found else (range(height), range(width))
    if earlier:
        nodes = _nodes(range(height)), _nodes(range(width))
        colors = gather(*nodes)
        in_bars = colors[earlier.holds(colors, *np.ix_(*nodes))]
        were_as_wide = len(earlier.rows) * len(earlier.columns) <= len(rows) * len(columns)
        if were_as_wide and _are_black(in_bars, is_lossy).mean() >= _MOST:
            return earlier
    return None if (len(rows), len(columns)) == (height, width) else Border(rows, columns, None, 0)


def _levels(colors: NDArray) -> NDArray:
    """Return the mean magnitude of the channels. In that, a codec's errors of chroma cancel."""
    bands = [colors[..., c] for c in range(colors.shape[-1])]
    with np.errstate(over="ignore"):
        return np.asarray(sum(np.abs(band, dtype=np.float32) for band in bands) / len(bands))


def _are_black(colors: NDArray, is_lossy: bool) -> NDArray:
    """Return a mask of the colours that are 0, or what a codec leaves of a wide border of 0."""
    return _levels(colors) <= (0.01 * np.iinfo(colors.dtype).max if is_lossy else 0)


def _nodes(span: range) -> NDArray:
    return np.linspace(span.start, span.stop - 1, _GRID).round().astype(np.intp)


def _between_bars(lines: NDArray, thresholds: list[tuple[float, float]]) -> range:
    """Return the span of the lines (n, points) between the bars at either end."""
    first, last = (
        next(filter(None, (_bar(side, *pair) for pair in thresholds)), 0)
        for side in (lines, lines[::-1])
    )
    return range(first, max(len(lines) - last, first + 1))


def _bar(lines: NDArray, black: float, step: float) -> int:
    """Count the lines before the first that is lit, if they are black right up to it."""
    count = int(np.argmax((lines > step).mean(axis=1) >= _LIT))
    if not _MIN_BAR <= count <= _MOST * len(lines):
        return 0
    most = _MOST if black else 1
    is_constant = np.mean(lines[: count // 2] <= black / 2) >= most  # a caption may come after
    if not is_constant or np.mean(lines[count - _MIN_BAR] <= black) < most:
        return 0
    has_dark_first_line = not black and lines[count - 1].any()
    return count - int(has_dark_first_line)


def _fill(scanlines: NDArray, black: float, step: float, is_grey: bool) -> NDArray | None:
    """Return a mask (grid, grid) around the runs of black from the edges, if they are a fill."""
    grid = scanlines[:, _nodes(range(scanlines.shape[1]))]
    fill = _runs(grid <= black)
    if not _MIN_FILL <= fill.sum() < fill.size:
        return None
    around = _dilated(fill)
    rim = around & ~fill
    is_constant = np.mean(grid[fill] <= black / 2) >= _MOST
    is_step = np.mean(grid[rim] > step) >= _MOST
    if not (is_constant and is_step):
        return None
    is_black = scanlines <= (black + step if black else 0)
    if is_grey:
        is_artificial = _is_smooth(is_black, _STRAIGHT)
    else:
        is_solid = fill.mean() >= _MUCH_FILL and rim.sum() <= _THIN_RIM * np.sum(~fill)
        is_artificial = (is_solid and not black) or _is_smooth(is_black, _CURVED)
    return around if is_artificial else None


def _dilated(mask: NDArray) -> NDArray:
    padded = np.pad(mask, 1)
    tall = padded[:-2] | padded[1:-1] | padded[2:]
    return tall[:, :-2] | tall[:, 1:-1] | tall[:, 2:]


def _runs(is_black: NDArray) -> NDArray:
    runs = (np.logical_and.accumulate(np.rot90(is_black, turns)) for turns in range(4))
    return np.logical_or.reduce([np.rot90(run, -turns) for turns, run in enumerate(runs)])


def _is_smooth(is_black: NDArray, outline: _Outline) -> bool:
    """Return True if the scanlines' runs of black end on such an outline."""
    lag = outline.lag
    lengths = np.argmin(np.stack([is_black, is_black[:, ::-1]]), axis=2)
    slopes = lengths[:, lag:] - lengths[:, :-lag]
    is_judged = (lengths[:, 2 * lag :] > 0) & (lengths[:, : -2 * lag] > 0)
    bends = np.abs(slopes[:, lag:] - slopes[:, :-lag])
    is_smooth = bends <= 1 + outline.bend * np.abs(slopes[:, lag:])
    return bool(is_judged.any() and is_smooth[is_judged].mean() >= outline.smooth_fraction)
