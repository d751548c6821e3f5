"""Sampling pixel correspondences from the overlap of two images.

The overlap is sampled in cells: small rectangles that hold at least one pixel of each image. The
mean colours of a cell in both images are one correspondence, or pair. A group of 4 x 4 sampled
cells is a patch, which gives each pair a neighbourhood. The rows of a table have no neighbours, and
all get the patch number -1.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._fitter import Correspondences
from skregot._fit._frame import Frame
from skregot._match.pairs._overlap import Overlap
from skregot._numba._jit import kernel
from skregot.color._icc import convert_colors, same_look
from skregot.color._kmeans import check_magnitude
from skregot.color._palette import snapped
from skregot.color._picture import check_bands, has_spare_band, with_channels
from skregot.color._thumbnail import counted_colors

_POINTS_AT_ONCE = 2**16  # bounds the memory
_PATCH = 4  # cells along each side
_MAX_CELL_POINTS = 4  # that are averaged along each side of a cell
# An overlap of more pixels is sampled in blocks, so that most tiles of a file are never decoded.
_BLOCKS_FROM = 2**24
_BLOCKS = 16  # along each side
_BLOCK_SPACING = 4  # pixels between a block's cells
# The `detail_correlation` from which georeferencing is taken as right, and that below which an
# overlap shows different things.
_CONFIRMED = 0.5
_MIN_CORRELATION = 0.25
_FLAT = 0.06  # the spread over the level, up to which an overlap has no detail to correlate
_MIN_CONTRAST_RATIO = 0.01  # between two images, below which one counts as blank


class Cells(NamedTuple):
    """The `centres` (n, 2) of cells, in pixels of the source, and their patch numbers (n,)."""

    centres: NDArray
    patches: NDArray

    def only(self, index: NDArray) -> "Cells":
        return Cells(self.centres[index], self.patches[index])


def spread_cells(
    overlap: Overlap, cell: NDArray, may_use_blocks: bool, seed: int, size: int
) -> Cells:
    """Choose about `size` cells over an overlap's bounding box, by stratified sampling.

    `cell` is their width and height, in pixels of the source.
    """
    outline = overlap.outline() / cell
    first = np.floor(outline.min(axis=0) + 1e-6)
    available = np.maximum(np.ceil(outline.max(axis=0) - 1e-6) - first, 1)
    n_across = int(np.clip(np.sqrt(size * available[0] / available[1]), 1, min(available[0], size)))
    n_down = int(min(size // n_across, available[1]))
    finest = np.minimum(overlap.reference_pixel(), 1)
    in_blocks = may_use_blocks and np.prod(available * cell / finest) > _BLOCKS_FROM
    spacings = np.ceil(_BLOCK_SPACING * finest / cell) if in_blocks else (None, None)
    rng = np.random.default_rng(seed)
    columns = first[0] + _spread(available[0], n_across, spacings[0], rng)
    rows = first[1] + _spread(available[1], n_down, spacings[1], rng)
    centres = cell * (np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2) + 0.5)
    patches = np.arange(n_down)[:, None] // _PATCH * n_across + np.arange(n_across) // _PATCH
    return Cells(centres, patches.ravel())


def offsets_in(cell: NDArray, finest: NDArray | float = 1.0) -> NDArray:
    """Return the offsets (k, 2) from a cell's centre of the points that are averaged in it.

    `cell` and `finest`, the size of the smaller of the two images' pixels, are in source pixels.
    """
    n_points = np.floor(cell / finest + 0.25).clip(1, _MAX_CELL_POINTS)
    across, down = ((np.arange(count) + 0.5) / count - 0.5 for count in n_points)
    return cell * np.stack(np.meshgrid(across, down), axis=-1).reshape(-1, 2)


def _spread(
    available: float, count: int, spacing: float | None, rng: np.random.Generator
) -> NDArray:
    """Choose `count` cells along one axis: one in each stratum or, given a spacing, in blocks."""
    if spacing is None or spacing * count >= available:
        edges = np.floor(np.arange(count + 1) * (available / count))
        return edges[:-1] + np.floor(rng.random(count) * np.diff(edges))
    length = _PATCH * math.ceil(count / _BLOCKS / _PATCH)
    blocks, positions = np.divmod(np.arange(count), length)
    stretch = available / (blocks[-1] + 1)
    starts = (np.arange(blocks[-1] + 1) * stretch) + max(stretch - length * spacing, 0) / 2
    return np.minimum(np.floor(starts[blocks]) + positions * spacing, available - 1)


def colors_at(image: Frame, positions: NDArray) -> tuple[NDArray, NDArray]:
    """Return the colours (n, d) at positions (n, 2) in pixels, and a mask of the usable ones."""
    x, y = positions.T
    inside = (x >= 0) & (x < image.width) & (y >= 0) & (y < image.height)
    # Those outside are moved to a position that is read anyway, so that no further tile is decoded.
    spare = positions[inside.argmax()] if inside.any() else (0, 0)
    columns, rows = np.where(inside[:, None], positions, spare).astype(np.intp).T
    colors, used = counted_colors(image.pick(rows, columns), image.data_range, image.background)
    return colors, used & inside


def cell_means(
    image: Frame,
    centres: NDArray,
    offsets: NDArray,
    warp: Callable[[NDArray], NDArray] = np.asarray,
) -> tuple[NDArray, NDArray]:
    """Return each cell's mean colour (n, d), and a mask (n,) of the cells that are wholly usable.

    `warp` takes the points to their positions in this image.
    """
    means = []
    valid = []
    for part in np.array_split(centres, len(centres) * len(offsets) // _POINTS_AT_ONCE + 1):
        colors, used = colors_at(image, warp((offsets[:, None] + part).reshape(-1, 2)))
        means.append(colors.reshape(len(offsets), len(part), colors.shape[1]).mean(axis=0))
        valid.append(used.reshape(len(offsets), len(part)).all(axis=0))
    return np.concatenate(means), np.concatenate(valid)


def patch_means(values: NDArray, patches: NDArray) -> NDArray:
    """Return, for each of the values (n,) or (n, d), the mean over its patch."""
    means = np.array(values, float, order="C")
    columns = means[:, None] if means.ndim == 1 else means
    sums = np.zeros((patches.max(initial=-1) + 2, columns.shape[1] + 1))
    _average_patches(columns, np.add(patches, 1, dtype=np.intp), sums)
    return means


@kernel
def _average_patches(values: NDArray, numbers: NDArray, sums: NDArray) -> None:
    n, d = values.shape
    for i in range(n):
        sums[numbers[i], d] += 1
        for c in range(d):
            sums[numbers[i], c] += values[i, c]
    for i in range(n):
        for c in range(d):
            values[i, c] = sums[numbers[i], c] / sums[numbers[i], d]


def concatenate_patches(parts: Sequence[NDArray]) -> NDArray:
    """Concatenate the patch numbers of several sets of pairs, keeping the patches distinct."""
    patches = []
    first = 0
    for part in parts:
        patches.append(np.where(part < 0, -1, part + first))
        first += part.max(initial=-1) + 1
    return np.concatenate(patches)


def patch_variances(colors: NDArray, patches: NDArray) -> NDArray:
    """Return, for each of the colours (n, d), the total variance within its patch."""
    detail = detail_of(colors, patches)
    return patch_means(np.einsum("ij,ij->i", detail, detail), patches)


def patch_correlations(first: NDArray, second: NDArray, patches: NDArray) -> NDArray:
    """Return, for each pair, the correlation of brightness within its patch, or 0 for a table."""
    a, b = (detail_of(colors, patches).sum(axis=1) for colors in (first, second))
    norms = np.sqrt(patch_means(a * a, patches) * patch_means(b * b, patches))
    return np.where(patches < 0, 0, patch_means(a * b, patches) / (norms + 1e-18))


def detail_correlation(first: NDArray, second: NDArray, patches: NDArray) -> float:
    """Return a robust correlation, from -1 to 1, between two images' detail within patches.

    Unrelated images may agree at large, with sky at the top of both, but not within patches. Each
    pair is weighted by the fainter of its two details, so that a few outliers do not decide.
    """
    a = detail_of(first, patches)
    b = detail_of(second, patches)
    fainter, stronger = np.sort(np.linalg.norm([a, b], axis=2), axis=0)
    total = fainter @ fainter
    if total < 1e-12:
        return 1.0
    return float((a * b).sum(axis=1) @ (fainter / (stronger + 1e-12)) / total)


def confirm_georeferencing(
    first: NDArray, second: NDArray, patches: NDArray, is_assumed: bool = False
) -> bool:
    """Return True if pairs (n, d) from georeferencing correlate well.

    If they are too few to tell, they are trusted unless their overlap `is_assumed`.
    """
    if len(patches) < _PATCH**3:
        return not is_assumed
    return detail_correlation(first, second, patches) >= _CONFIRMED


def show_the_same(first: NDArray, second: NDArray, correlation: float) -> bool:
    """Return True if pairs (n, d) with this `detail_correlation` can be of the same things."""
    colors = np.stack([first, second], dtype=float)
    spreads = np.sqrt(colors.var(axis=1).sum(axis=1))
    levels = np.sqrt((colors**2).mean(axis=1).sum(axis=1))
    if (spreads <= _FLAT * levels).all():  # water or sky, which still show the gain
        return bool(levels.min() >= _MIN_CONTRAST_RATIO * levels.max())
    return bool(
        correlation >= _MIN_CORRELATION and spreads.min() >= _MIN_CONTRAST_RATIO * spreads.max()
    )


def detail_of(colors: NDArray, patches: NDArray) -> NDArray:
    """Return the colours (n, d) less the means of their patches."""
    return colors - patch_means(colors, patches)


_MAX_POINTS_READ = 2**19  # from each image, since a cell may average 16 points
# If under one cell in `SPARSE_RATIO` is usable, `DENSE_FACTOR` times as many are tried.
SPARSE_RATIO = 8
DENSE_FACTOR = 16


def sample_pairs(
    source: Frame, reference: Frame, overlap: Overlap, seed: int, size: int
) -> Correspondences:
    """Return up to about `size` pairs, in which neither colour is masked or background.

    Both colours are means over the same area of the scene, whatever each image's resolution.
    """
    pixel = overlap.reference_pixel()
    cell = np.maximum(pixel, max(overlap.blur, 1))
    offsets = offsets_in(cell, np.minimum(pixel, 1))

    size = min(size, _MAX_POINTS_READ // len(offsets))  # means of many points are less noisy
    is_tiled = source.is_tiled or reference.is_tiled
    cells = spread_cells(overlap, cell, is_tiled, seed, size)
    colors, reference_colors, used = _colors_in(source, reference, overlap, cells.centres, offsets)
    if SPARSE_RATIO * used.sum() < len(used):  # a small mask, or a sparse foreground
        dense = spread_cells(overlap, cell, False, seed, DENSE_FACTOR * size)
        shown = _shown(source, reference, overlap, dense.centres)
        if len(shown):
            cells = dense.only(shown[:: math.ceil(len(shown) / size)])
            colors, reference_colors, used = _colors_in(
                source, reference, overlap, cells.centres, offsets
            )
    colors = colors[used]
    reference_colors = reference_colors[used]
    check_bands(source.name, colors.shape[1], reference.name, reference_colors.shape[1])
    if len(colors):
        check_magnitude(colors, source.name)
        check_magnitude(reference_colors, reference.name)
    patches = np.full(len(colors), -1) if source.is_table else cells.patches[used]
    positions = cells.centres[used] / source.size
    return Correspondences(
        *comparable(colors, reference_colors, source.icc, reference.icc),
        patches,
        positions,
        source.size,
    )


def concatenate_pairs(parts: Sequence[Correspondences]) -> Correspondences:
    """Pool the pairs of several images, keeping their patches distinct."""
    d = max(part.source.shape[1] for part in parts)
    return Correspondences(
        np.concatenate([with_channels(part.source, d) for part in parts]),
        np.concatenate([with_channels(part.reference, d) for part in parts]),
        concatenate_patches([part.patches for part in parts]),
        np.concatenate([part.positions for part in parts]),
        parts[0].size,
        is_unconfirmed=any(part.is_unconfirmed for part in parts),
    )


def _shown(source: Frame, reference: Frame, overlap: Overlap, positions: NDArray) -> NDArray:
    """Return the indices of the positions that are usable in both images."""
    valid = [
        colors_at(source, part)[1] & colors_at(reference, overlap.in_reference(part))[1]
        for part in np.array_split(positions, len(positions) // _POINTS_AT_ONCE + 1)
    ]
    return np.flatnonzero(np.concatenate(valid))


def _colors_in(
    source: Frame,
    reference: Frame,
    overlap: Overlap,
    centres: NDArray,
    offsets: NDArray,
) -> tuple[NDArray, NDArray, NDArray]:
    """Return each cell's mean colour in both images, and a mask of the cells usable in both."""
    if len(offsets) == 1:  # it stands for the source's pixel, whose centre is what must be warped
        centres = np.floor(centres) + 0.5
    colors, source_valid = cell_means(source, centres, offsets)
    reference_colors, reference_valid = cell_means(
        reference, centres, offsets, overlap.in_reference
    )
    return colors, reference_colors, source_valid & reference_valid


def comparable(
    colors: NDArray, reference_colors: NDArray, icc: bytes | None, reference_icc: bytes | None
) -> tuple[NDArray, NDArray]:
    """Return a source's and a reference's colours (n, d), in the source's channels and profile.

    A second or fourth band that has no counterpart is left out.
    """
    n_channels = colors.shape[1]
    n_reference_channels = reference_colors.shape[1]
    if has_spare_band(n_channels, n_reference_channels):
        colors = colors[:, :-1]
    if has_spare_band(n_reference_channels, n_channels):
        reference_colors = reference_colors[:, :-1]
    if not same_look(reference_icc, icc):
        reference_colors = convert_colors(reference_colors, reference_icc, icc)
    return snapped(colors), snapped(with_channels(reference_colors, colors.shape[1]))
