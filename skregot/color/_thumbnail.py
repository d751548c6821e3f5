"""Thumbnails: frames sampled on a fixed 96 x 96 grid, by which they are compared in time.

Two thumbnails are compared by the correlation of their layouts, which does not depend on exposure.
Overlay masks mark the bars, borders and captions, which stay the same across a cut.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot.color._background import Background
from skregot.color._data_range import DataRange
from skregot.color._outliers import are_outliers
from skregot.color._picture import Picture

# A caption lies further outside these quantiles of the tones than this many times their distance.
_MIDDLE = 0.15, 0.85
_CAPTION_DISTANCE = 1.5
_BORDER = 0.75  # the fraction of a side of the frame that must be of one colour
# The tolerance of that colour, in spreads: without noise, and at most.
_ONE_COLOUR = 0.08
_NOISIEST = 0.3
_BAR = 0.97  # the fraction of a row or a column that must be border


class OverlayMasks(NamedTuple):
    """Masks (side, side) of the points of a thumbnail that are not the scene."""

    captions: NDArray  # far brighter or darker than the rest, as a caption on a dim scene is
    border: NDArray  # of a colour that fills one side of the frame
    bars: NDArray  # whole rows and columns of border


def find_overlays(channels: NDArray, used: NDArray) -> OverlayMasks:
    """Find the overlays in channels (d, side, side), among the points that `used` marks."""
    border = np.zeros_like(used)
    if not used.any():
        return OverlayMasks(border, border, border)
    tones = channels.mean(axis=0)
    low, high = np.quantile(tones[used][::3], _MIDDLE)
    reach = _CAPTION_DISTANCE * (high - low)
    captions = used & ((tones < low - reach) | (tones > high + reach))
    spread = tones[used & ~captions].std()
    for side in (channels[:, 0], channels[:, -1], channels[:, :, 0], channels[:, :, -1]):
        color = np.sort(side, axis=1)[:, side.shape[1] // 2, None]
        grain = np.sort(np.abs(np.diff(side)).max(axis=0))[side.shape[1] // 2]
        tolerance = np.clip(2 * grain, _ONE_COLOUR * spread, _NOISIEST * spread)
        if (np.abs(side - color).max(axis=0) <= tolerance).mean() >= _BORDER:
            border |= used & (np.abs(channels - color[..., None]).max(axis=0) <= tolerance)
    return OverlayMasks(captions, border, _bars_in(border))


def _bars_in(border: NDArray) -> NDArray:
    rows, columns = (border.mean(axis=axis) >= _BAR for axis in (1, 0))
    bars = rows[:, None] | columns
    # The empty lines of a night sky are no bars: what lies between them is as empty.
    is_sparse = 2 * np.count_nonzero(border & ~bars) > np.count_nonzero(~bars)
    return np.zeros_like(bars) if is_sparse else bars


SIDE = 96  # points, which the layout's cells must divide
# Jittered, so that stripes cannot alias.
_POSITIONS = (np.arange(SIDE) + np.random.default_rng(0).random((2, SIDE))) / SIDE
_FLAT = 1e-3  # the spread, over the mean, below which a frame shows nothing
# The points of the bars that a shifted thumbnail keeps.
_FEW_POINTS = (np.arange(SIDE**2) % 13 == 0).reshape(SIDE, SIDE)
_LEAST_COMPARED = SIDE**2 // 20  # points, below which a comparison ignores the masks


def thumbnail_axes(height: int, width: int) -> tuple[NDArray, NDArray]:
    """Return the rows and the columns, 96 of each, at which an image of this size is sampled."""
    return (_POSITIONS[0] * height).astype(np.intp), (_POSITIONS[1] * width).astype(np.intp)


def thumbnail_positions() -> NDArray:
    """Return the (x, y) of each point, (96², 2), as fractions of the width and the height."""
    return np.stack(np.meshgrid(_POSITIONS[1], _POSITIONS[0]), axis=-1).reshape(-1, 2)


def thumbnail_of(
    points: Picture, data_range: DataRange, background: Background | None, stage_position: int = 0
) -> "Thumbnail":
    """Make a thumbnail from the pixels at `thumbnail_axes`."""
    colors, used = counted_colors(points, data_range, background)
    return Thumbnail(np.ascontiguousarray(colors.T, np.float32), used, stage_position)


def counted_colors(
    points: Picture, data_range: DataRange, background: Background | None
) -> tuple[NDArray, NDArray]:
    """Return each pixel's colour (n, d) on the unit scale, and a mask (n,) of the usable ones.

    Masked, transparent and background pixels are not usable, and nor are outliers.
    """
    values, _, hidden = points.chunk((slice(None),))
    colors = data_range.to_unit(values[:, : points.n_channels])
    used = np.ones(len(colors), bool) if hidden is None else ~hidden
    colors[~used] = 0
    if background:
        used &= ~background.holds(colors, data_range)
    used[used] = ~are_outliers(colors if used.all() else colors[used], data_range.highlights)
    return colors, used


def masked_spread(channels: NDArray, mask: NDArray) -> float:
    """Return the RMS standard deviation of channels (d, n) over a mask, or 0 for too few points."""
    values = channels.compress(mask.ravel(), axis=1)  # several times as fast as indexing
    if values.shape[1] < 32:
        return 0.0
    return float(np.sqrt(values.astype(float).var(axis=1).mean()))


class Thumbnail:
    """A frame's values (d, 96²) on the unit scale, with a mask `used` of the points that count."""

    def __init__(self, channels: NDArray, used: NDArray, stage_position: int = 0) -> None:
        """Frames from different positions of a microscope's stage are never neighbours."""
        self.channels = channels
        self.used = used
        self.stage_position = stage_position
        self.grid = channels.reshape(-1, SIDE, SIDE)
        self.shown = used.reshape(SIDE, SIDE)

    @cached_property
    def spread(self) -> float:
        return masked_spread(self.channels, self.used)

    @cached_property
    def is_flat(self) -> bool:
        return not self.spread or self.spread <= _FLAT * np.abs(self.colors).mean()

    @property
    def colors(self) -> NDArray:
        return self.channels.compress(self.used, axis=1).T

    @cached_property
    def order(self) -> NDArray:
        return self.channels.argsort(axis=1).astype(np.uint16)

    @cached_property
    def overlays(self) -> OverlayMasks:
        return find_overlays(self.grid, self.shown)

    @property
    def scene(self) -> NDArray:
        """The points that are neither border nor caption."""
        return self.shown & ~self.overlays.border & ~self.overlays.captions

    @cached_property
    def scene_spread(self) -> float:
        return masked_spread(self.channels, self.scene)

    def bars_with(self, other: "Thumbnail") -> NDArray:
        return self.overlays.bars & other.overlays.bars

    def dissimilarity(self, other: "Thumbnail", ignored: NDArray | None = None) -> float:
        """Return one minus the correlation of two layouts: about 0 for one view, 1 if unrelated.

        Points that either frame masks are left out, and so are the `ignored`, if enough remain.
        """
        if self.channels.shape != other.channels.shape:
            return 2.0
        mask = self.shown & other.shown
        if ignored is not None and np.count_nonzero(mask & ~ignored) >= _LEAST_COMPARED:
            mask &= ~ignored
        if mask.all() or np.count_nonzero(mask) < _LEAST_COMPARED:
            return 1 - float(np.mean(self._whole_layout * other._whole_layout))
        return 1 - float(
            np.mean(layout_descriptor(self.grid, mask) * layout_descriptor(other.grid, mask))
        )

    def moved(self, shift: NDArray, bars: NDArray) -> "Thumbnail":
        """Return the thumbnail shifted by (rows, columns), with its `bars` left in place.

        Only a few points of the bars stay in use: enough to anchor a curve, but not to dominate it.
        """
        numbers = np.arange(1, SIDE**2 + 1).reshape(SIDE, SIDE) * self.shown  # 0 stands for none
        origins = np.where(bars, numbers * _FEW_POINTS, shifted(numbers * ~bars, shift)).ravel() - 1
        moved = Thumbnail(self.channels.take(origins, axis=1), origins >= 0)
        # Sorting again would be the slowest step of all.
        destinations = np.full(SIDE**2, -1, np.int16)
        destinations[origins[moved.used]] = np.flatnonzero(moved.used)
        order = destinations.take(self.order)
        moved.order = order[order >= 0].reshape(len(order), -1).view(np.uint16)
        moved.spread = self.spread
        return moved

    @cached_property
    def _whole_layout(self) -> NDArray:
        return layout_descriptor(self.grid, np.ones_like(self.shown))


# The layout's cells along a side, and the finer cells along each of those.
_COARSE = 8
_FINE = 3


def layout_descriptor(channels: NDArray, mask: NDArray) -> NDArray:
    """Describe channels (d, side, side) over a mask, so that a mean product is a correlation.

    It has two scales: the coarse one tolerates motion, and the fine one tells two landscapes apart.
    """
    counts = _cell_sums(mask[None].astype(np.float32))
    sums = _cell_sums(channels * mask)
    fine = sums / np.maximum(counts, 1)
    coarse = sums.sum((2, 4), keepdims=True) / np.maximum(counts.sum((2, 4), keepdims=True), 1)
    parts = np.array([np.broadcast_to(coarse, fine.shape), fine - coarse])
    parts = parts.reshape(2, len(channels), -1)
    weights = counts.ravel() / max(counts.mean(), 1e-9)
    parts -= (parts * weights).mean(axis=2, keepdims=True)
    parts *= np.sqrt(weights)
    # A channel that shows nothing, as a blown one does, should not count against the others.
    parts /= _rms(parts, axis=2) + 0.05 * _rms(parts, axis=(1, 2)) + 1e-12
    return parts / (_rms(parts, axis=None) + 1e-12)


def coarse_spread(channels: NDArray, mask: NDArray) -> float:
    """Return the spread of channels (d, side, side) over a mask, with fine texture averaged out."""
    counts = _cell_sums(mask[None].astype(np.float32)).sum(axis=(2, 4)).ravel()
    if not counts.any():
        return 0.0
    means = _cell_sums(channels * mask).sum(axis=(2, 4)).reshape(len(channels), -1)
    means /= np.maximum(counts, 1)
    weights = counts / counts.sum()
    return float(np.sqrt(np.mean((means - (means @ weights)[:, None]) ** 2 @ weights)))


def shifted(values: NDArray, shift: NDArray) -> NDArray:
    """Shift the last two axes by (rows, columns), and fill with zeros."""
    side = values.shape[-1]
    out = np.zeros_like(values)
    if np.abs(shift).max() < side:
        rows, columns = (slice(max(k, 0), side + min(k, 0)) for k in shift)
        old_rows, old_columns = (slice(max(-k, 0), side + min(-k, 0)) for k in shift)
        out[..., rows, columns] = values[..., old_rows, old_columns]
    return out


def _cell_sums(values: NDArray) -> NDArray:
    """Return (channels, coarse rows, fine rows, coarse columns, fine columns)."""
    n_cells = _COARSE * _FINE
    adder = np.eye(n_cells, dtype=np.float32).repeat(values.shape[1] // n_cells, axis=0)
    return (adder.T @ values @ adder).reshape(len(values), _COARSE, _FINE, _COARSE, _FINE)


def _rms(values: NDArray, axis: int | tuple[int, ...] | None) -> NDArray:
    return np.sqrt(np.mean(values**2, axis=axis, keepdims=True))
