"""Views: small box-filtered copies of an image, read without a full-size copy of it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._frame import Frame
from skregot._match.pairs._overlap import Size
from skregot.color._kmeans import check_magnitude
from skregot.color._picture import Picture
from skregot.color._thumbnail import counted_colors

_VIEW_PIXELS = 560 * 420  # the area of a grey view
_LONGEST_VIEW = 32_000  # pixels, since OpenCV warps no more than 32,766
_MAX_BOX_POINTS = 3  # that are averaged along each side of a view's pixel
# The points that are read at a time, which bounds the memory.
_GREY_AT_ONCE = 2**18
_COLORS_AT_ONCE = 2**17
_RANK_SAMPLE = 2**13  # pixels from which the equalisation is estimated
_NOISE_ROWS = 32  # from which the noise is estimated, as the median step between neighbours
# In such steps: the median deviation of a view of mere noise, which is 0.7, and the noise's peaks.
_PLAIN = 0.9
_NOISE_FLOOR = 5.0
_LEAST_SPOT = 5.0  # the height of the brightest spot, in those peaks


class Rectangle(NamedTuple):
    """A rectangle in an image, in pixels."""

    left: int
    top: int
    width: int
    height: int

    @property
    def size(self) -> Size:
        return self.width, self.height


class ColorView(NamedTuple):
    """Colours (height, width, d) on the unit scale, which are 0 where `usable` is false."""

    colors: NDArray
    usable: NDArray


def grey_view(image: Frame) -> tuple[NDArray, NDArray]:
    """Return the sum of an image's channels at the size of a view, and a mask of what is visible.

    The sums ignore masks, which exclude colours from the fit, but whose detail helps to register.
    """
    rows, columns, k = view_axes(image.size, _VIEW_PIXELS)
    strips = []
    visible = []
    for points in _strips(image, rows, columns, k, _GREY_AT_ONCE):
        with np.errstate(over="ignore", invalid="ignore"):  # nodata may be huge, or NaN
            strips.append(block_sums(grey := channel_sums(points), k))
        visible.append(np.ones(strips[-1].shape, bool))
        if (hidden := points.chunk((slice(None),)).hidden) is not None:
            visible[-1] = ~hidden.reshape(grey.shape)[k // 2 :: k, k // 2 :: k]
    return np.nan_to_num(np.concatenate(strips)), np.concatenate(visible)


def channel_sums(points: Picture) -> NDArray:
    """Return the sum of each pixel's colour channels as float32, whether or not it is masked."""
    grey = np.zeros(points.data.shape[:-1], np.float32)
    with np.errstate(over="ignore", invalid="ignore"):  # nodata may be huge, or NaN
        for channel in range(points.n_channels):
            grey += points.data[..., channel]
    return grey


def color_view(image: Frame, box: Rectangle, size: Size, most: int = _MAX_BOX_POINTS) -> ColorView:
    """Resample a box of an image to this size. Masked and background pixels are left out.

    Each pixel of the view is the mean of at `most` this many points along each side.
    """
    step = (box.width * box.height / (size[0] * size[1])) ** 0.5
    k = min(int(np.ceil(step)), most)
    rows = box.top + _positions(box.height, k * size[1])
    columns = box.left + _positions(box.width, k * size[0])
    sums = []
    counts = []
    for points in _strips(image, rows, columns, k, _COLORS_AT_ONCE):
        colors, used = counted_colors(points, image.data_range, image.background)
        check_magnitude(colors, image.name)
        if not used.all():
            colors[~used] = 0
        sums.append(block_sums(colors.astype(np.float32).reshape(*points.data.shape[:2], -1), k))
        counts.append(block_sums(used.reshape(points.data.shape[:2]).astype(np.float32), k))
    count = np.concatenate(counts)
    return ColorView(np.concatenate(sums) / np.maximum(count, 1)[..., None], count > 0)


def bounding_box(mask: NDArray, size: Size) -> Rectangle:
    """Return the box, in an image of this size, around the true pixels of a view's mask."""
    edges = []
    for axis, (length, count) in enumerate(zip(size, mask.shape[::-1], strict=True)):
        first, last = np.flatnonzero(mask.any(axis=axis))[[0, -1]]
        edges.append((first * length // count, -(-(last + 1) * length // count)))
    (left, right), (top, bottom) = np.array(edges).tolist()
    return Rectangle(left, top, right - left, bottom - top)


def view_axes(size: Size, n_pixels: int) -> tuple[NDArray, NDArray, int]:
    """Return the rows and columns to read for a copy of about `n_pixels`, and its box size k.

    Each k x k block of the points read makes one pixel of the copy.
    """
    step = max((size[0] * size[1] / n_pixels) ** 0.5, max(size) / _LONGEST_VIEW, 1)
    k = min(int(np.ceil(step)), _MAX_BOX_POINTS)
    columns, rows = (_positions(length, k * max(round(length / step), 1)) for length in size)
    return rows, columns, k


def block_sums(values: NDArray, k: int) -> NDArray:
    """Sum k x k blocks over the first two axes, and drop the rows and columns left over."""
    height, width = (length // k * k for length in values.shape[:2])
    return np.sum([values[y:height:k, x:width:k] for y in range(k) for x in range(k)], axis=0)


def equalized(view: NDArray) -> NDArray:
    """Return a 2-D array's histogram equalisation, as uint8.

    If it is only noise but for some bright spots, as stars and beads are, the noise is made flat.
    """
    if (spots := _spots(view)) is not None:
        return spots
    levels, counts = np.unique(view.ravel()[:: view.size // _RANK_SAMPLE + 1], return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
    # Sums of 8-bit channels have far fewer levels than pixels.
    if 0 <= view.min() <= view.max() < view.size and (view == (whole := view.astype(int))).all():
        return np.interp(np.arange(whole.max() + 1), levels, 256 * ranks).astype(np.uint8)[whole]
    return np.interp(view, levels, 256 * ranks).astype(np.uint8)


def _spots(view: NDArray) -> NDArray | None:
    """Return the log heights of a view's spots above its noise, or None if it shows more."""
    rows = view[:: len(view) // _NOISE_ROWS + 1]
    background = np.median(rows)
    noise = np.median(np.abs(np.diff(rows))) if rows.shape[1] > 1 else 0
    if not 0 < np.median(np.abs(rows - background)) < _PLAIN * noise:
        return None
    heights = (view - background) / (_NOISE_FLOOR * noise)
    if heights.max() <= _LEAST_SPOT:
        return None
    log_heights = np.log(np.maximum(heights, 1))
    return np.asarray(log_heights * (255 / log_heights.max())).astype(np.uint8)


def is_sparse(view: NDArray) -> bool:
    """Return True if an `equalized` view shows only spots."""
    return bool(2 * np.count_nonzero(view) < view.size)


def _positions(length: int, count: int) -> NDArray:
    return ((np.arange(count) + 0.5) * (length / count)).astype(np.intp)


def _strips(
    image: Frame, rows: NDArray, columns: NDArray, k: int, n_points: int
) -> Iterator[Picture]:
    """Yield the pixels where rows and columns cross, in strips of a multiple of k rows."""
    strip_height = k * max(n_points // (k * len(columns)), 1)
    for top in range(0, len(rows), strip_height):
        yield image.points(rows[top : top + strip_height], columns)
