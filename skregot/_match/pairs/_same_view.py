"""Quick tests of whether images show the same view.

- `in_register` says whether they do so pixel for pixel. It compares small grids of points.
- `is_masked_out_of_line` says whether a small masked region fails to.
- `share_a_view` says whether one is evidently a translation of the other, at a low resolution.

All answer False if in doubt. The effect of the tuned constants is measured by benchmarks/shots.py.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._fitter import Correspondences
from skregot._fit._frame import Frame
from skregot._match.pairs._correspondences import patch_correlations, patch_variances
from skregot._match.pairs._overlap import Size
from skregot._match.pairs._robust_regression import lengths
from skregot._match.pairs._view import Rectangle, block_sums, color_view
from skregot.color._shift import distinct_shift
from skregot.color._thumbnail import counted_colors

_SIDE = 40  # points along a side of the grid
_PATCH = 4  # points along a side of a patch
# This fraction of the patches with the most detail must have this correlation.
_MIN_AGREEING = 0.7
_MIN_CORRELATION = 0.85
_MIN_PATCHES = 8  # with detail in both images
# Images are out of register if, in a quadrant, a shift of one pixel leaves under this fraction of
# the residual variance.
_BETTER_SHIFTED = 0.8


class PointGrid(NamedTuple):
    """An image's brightness on a fixed grid, and a pixel to each side of it. NaN is unusable."""

    size: Size
    values: NDArray  # (5, side, side): at the points, and then above, below, left and right


def point_grid(image: Frame) -> PointGrid:
    """Read an image's `PointGrid`."""
    fractions = (np.arange(_SIDE) + np.random.default_rng(0).random((2, _SIDE))) / _SIDE
    x, y = (fractions * np.array(image.size)[:, None]).astype(np.intp)
    down, across = np.array([(0, -1, 1, 0, 0), (0, 0, 0, -1, 1)])[..., None, None]
    rows, columns = np.broadcast_arrays(
        (y[:, None] + down).clip(0, image.height - 1), (x + across).clip(0, image.width - 1)
    )
    points = image.pick(rows.ravel(), columns.ravel())
    colors, used = counted_colors(points, image.data_range, image.background)
    values = np.where(used, colors.mean(axis=1), np.nan).clip(-1e15, 1e15)
    return PointGrid(image.size, values.astype(np.float32).reshape(rows.shape))


def in_register(first: PointGrid, second: PointGrid) -> bool:
    """Return True if two images, of any sizes, show the same things at the same positions."""
    coarse, fine = sorted((first, second), key=lambda grid: grid.size[0] * grid.size[1])
    shifted = _patch_details(coarse.values)
    fixed = _patch_details(fine.values[:1])
    norms = [np.linalg.norm(details, axis=-1) for details in (shifted, fixed)]
    detail = np.nan_to_num(norms[0].min(axis=0) * norms[1][0])
    if np.count_nonzero(detail > 1e-10) < 2 * _MIN_PATCHES:
        return False
    is_judged = detail >= np.median(detail[detail > 1e-10])
    correlations = (shifted * fixed).sum(axis=-1) / (norms[0] * norms[1] + 1e-20)
    agrees = is_judged & (correlations[0] > _MIN_CORRELATION)
    if agrees.sum() < _MIN_AGREEING * is_judged.sum():
        return False
    quadrants = block_sums(
        np.moveaxis(np.where(agrees, 1 - correlations, 0), 0, 2), len(agrees) // 2
    )
    is_enough = block_sums(agrees, len(agrees) // 2) >= _MIN_PATCHES // 2
    is_shifted = quadrants[..., 1:].min(axis=2) < _BETTER_SHIFTED * quadrants[..., 0] - 1e-6
    return not (is_shifted & is_enough).any()


def _patch_details(values: NDArray) -> NDArray:
    """Return grids (k, side, side) as (k, rows, columns, points) of patches, less their means."""
    n = _SIDE // _PATCH
    patches = values.reshape(-1, n, _PATCH, n, _PATCH).swapaxes(2, 3).reshape(-1, n, n, _PATCH**2)
    return patches - patches.mean(axis=-1, keepdims=True, dtype=float)


_SMALL_REGION = 0.5  # of the frame
_GRID = 16  # squares along a side, on which that fraction is measured
_PLAIN = 0.06  # the detail, over the level, up to which a region has none to correlate
_OUT_OF_LINE = 0.6  # the mean correlation of its patches, below which it is out of register


def is_masked_out_of_line(pairs: Correspondences) -> bool:
    """Return True if masks leave a small region, whose detail in one image is not in the other.

    A colour map can often be fitted to such a region all the same, since it has few colours.
    """
    grid = np.minimum(pairs.size, _GRID)
    covered = len(np.unique((pairs.positions * grid).astype(int) @ (1, _GRID))) / grid.prod()
    if pairs.is_table or not 0 < covered < _SMALL_REGION:
        return False
    details = np.zeros(len(pairs.source))
    for colors in (pairs.source, pairs.reference):
        details += patch_variances(colors, pairs.patches) / (np.mean(lengths(colors) ** 2) + 1e-12)
    correlations = np.abs(patch_correlations(pairs.source, pairs.reference, pairs.patches))
    return bool(
        details.mean() > _PLAIN**2 and correlations @ details < _OUT_OF_LINE * details.sum()
    )


_SMALL_PIXELS = 128 * 96  # the area of a small view
_BLOCK = 8  # the side of the blocks in which a translation is verified
# This fraction of the blocks with detail must have this correlation. A logo gives less.
_MIN_SIMILAR = 0.4
_SIMILAR = 0.5
_MIN_BLOCKS = 16


class SmallView(NamedTuple):
    """An image's brightness at a low resolution, with its masked parts filled in."""

    size: Size  # of the full image
    grey: NDArray


def small_view(image: Frame) -> SmallView:
    """Read an image's `SmallView`."""
    step = max((image.width * image.height / _SMALL_PIXELS) ** 0.5, 1)
    size = max(round(image.width / step), 1), max(round(image.height / step), 1)
    colors, usable = color_view(image, Rectangle(0, 0, *image.size), size, most=2)
    grey = colors.mean(axis=2)
    return SmallView(image.size, np.where(usable, grey, grey.sum() / max(usable.sum(), 1)))


def share_a_view(first: SmallView, second: SmallView) -> bool:
    """Return True if two images show the same detail under a translation.

    Images of two sizes are tried both as resized copies, and as crops at one resolution.
    """
    small, large = sorted((first, second), key=lambda view: view.size[0] * view.size[1])
    zoom = small.size[0] / small.grey.shape[1] / (large.size[0] / large.grey.shape[1])
    fixed = _fine_detail(large.grey)
    zooms = [1.0] if zoom > 0.99 else [1.0, zoom]
    return any(_is_translated(_fine_detail(_shrunk(small.grey, k)), fixed) for k in zooms)


def _is_translated(moved: NDArray, fixed: NDArray) -> bool:
    shift = distinct_shift(moved, fixed)
    if shift is None:
        return False
    down, across = shift
    parts = []
    for values, sign in ((moved, -1), (fixed, 1)):
        parts.append(values[max(sign * down, 0) :, max(sign * across, 0) :])
    rows, columns = np.minimum(*(part.shape for part in parts)) // _BLOCK
    blocks = np.array([part[: rows * _BLOCK, : columns * _BLOCK] for part in parts])
    blocks = blocks.reshape(2, rows, _BLOCK, columns, _BLOCK)
    for axis in (2, 4):  # which removes the straight edges of bars and frames
        blocks -= blocks.mean(axis=axis, keepdims=True)
    products = blocks.prod(axis=0).sum(axis=(1, 3))
    squares = (blocks**2).sum(axis=(2, 4))
    has_detail = np.minimum(*squares) > 0.05 * _BLOCK**2
    is_similar = has_detail & (products > _SIMILAR * np.sqrt(squares[0] * squares[1]))
    return bool(is_similar.sum() >= max(_MIN_SIMILAR * has_detail.sum(), _MIN_BLOCKS))


def _shrunk(grey: NDArray, zoom: float) -> NDArray:
    """Scale an image by a factor of at most 1, with a triangular filter."""
    for _ in range(2 if zoom < 1 else 0):
        centres = (np.arange(max(round(len(grey) * zoom), 1)) + 0.5) / zoom - 0.5
        weights = np.maximum(1 - zoom * np.abs(centres[:, None] - np.arange(len(grey))), 1e-9)
        grey = (weights @ grey / weights.sum(axis=1, keepdims=True)).T
    return grey


def _fine_detail(grey: NDArray) -> NDArray:
    """High-pass an image and normalise its local contrast, so that no single edge decides."""
    detail = _smoothed(grey, 1) - _smoothed(grey, 4)
    energy = _smoothed(detail**2, 6)
    return detail / np.sqrt(energy + 0.02 * energy.mean() + 1e-20)


def _smoothed(values: NDArray, n_passes: int) -> NDArray:
    """Apply the binomial filter (1, 2, 1) this many times, sparing the import of scipy.ndimage."""
    for _ in range(2 * n_passes):
        padded = np.concatenate([values[:1], values, values[-1:]])
        values = (padded[:-2] + 2 * values + padded[2:]).T / 4
    return values
