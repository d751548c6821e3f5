"""What is kept in memory of each tile of a mosaic, and the correspondences between two tiles.

A mosaic's pixels are never all in memory. A first pass reduces each image to a `Tile`. Once the
overlaps are known, a second pass reads `CellSamples` in them, and two tiles' samples make a `Link`:
an edge of the overlap graph.

The effect of the tuned constants is measured by benchmarks/mosaics.py.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._config import Colors, FitConfig, Sample, colors_of, sample_of_frame
from skregot._fit._frame import Frame
from skregot._fit._warnings import LOCAL_NEEDS_IMAGES, TABLE_HAS_NO_VIEW
from skregot._match.pairs._content import Content, describe_content
from skregot._match.pairs._correspondences import (
    DENSE_FACTOR,
    SPARSE_RATIO,
    Correspondences,
    cell_means,
    offsets_in,
    patch_variances,
    show_the_same,
    spread_cells,
)
from skregot._match.pairs._inliers import find_inliers
from skregot._match.pairs._marked import Region
from skregot._match.pairs._overlap import Overlap, Size, same_view
from skregot._match.pairs._registration import Features, features_in, read_view
from skregot._match.pairs._same_view import PointGrid, point_grid
from skregot._match.pairs._view import is_sparse
from skregot._utils._memo import digest
from skregot.color._kmeans import check_magnitude
from skregot.color._picture import Georeference

_CELLS_ALONG = 180  # cells that would span the side of a square image
_SMALL_CELL = 4  # pixels, which is enough where the registration is exact
_OWN_CELLS = 2**12  # that are sampled over a whole tile, and kept with the fitted estimator
# The cells of an overlap that covers a whole frame, and the fewest for any overlap. A georeferenced
# one gets more, since much of it may be nodata.
_OVERLAP_CELLS = 6000
_MIN_CELLS = 2**10
_MIN_GEOREFERENCED_CELLS = 2**12


class SamplingPattern(NamedTuple):
    """The cells to be read from one image."""

    positions: NDArray  # (n, 2): their centres, as fractions of the image's size
    patches: NDArray  # (n,): their patch numbers, or -1 in a table
    cell: NDArray  # (2,): their width and height, as fractions too

    def only(self, index: NDArray) -> "SamplingPattern":
        return SamplingPattern(self.positions[index], self.patches[index], self.cell)


class CellSamples(NamedTuple):
    """An image's mean colours in the cells of a pattern."""

    pattern: SamplingPattern
    colors: NDArray  # (n, d), on the unit scale
    valid: NDArray  # (n,): false where any point is masked or background

    def only(self, index: NDArray) -> "CellSamples":
        return CellSamples(self.pattern.only(index), self.colors[index], self.valid[index])


def read_samples(image: Frame, pattern: SamplingPattern) -> CellSamples:
    """Read an image's mean colour in each cell of a pattern."""
    offsets = offsets_in(pattern.cell * image.size)
    centres = pattern.positions * np.array(image.size, float)
    means, valid = cell_means(image, centres, offsets)
    check_magnitude(means, image.name)
    return CellSamples(pattern, means.astype(np.float32), valid)


def own_samples(image: Frame, seed: int) -> CellSamples:
    """Sample cells all over an image, and return the valid ones."""
    cell = _cell_in(image.size, is_small=image.is_tiled)
    whole = same_view(image.size, image.size)
    pattern = _pattern_of(whole, cell, _OWN_CELLS, image.is_tiled, image.is_table, seed)
    samples = read_samples(image, pattern)
    return samples.only(samples.valid)


def patterns_of(
    overlap: Overlap, is_tiled: bool, is_table: bool, seed: int, has_spots: bool = False
) -> tuple[SamplingPattern, SamplingPattern]:
    """Return a pattern for each of two images, whose cells show the same points of the scene."""
    cell = _cell_in(overlap.source_size, is_small=not overlap.blur)
    fraction = max(overlap.fractions())
    fewest = _MIN_CELLS if overlap.blur else _MIN_GEOREFERENCED_CELLS
    count = max(round(_OVERLAP_CELLS * fraction), fewest)
    cell = np.maximum(cell, overlap.reference_pixel())
    for factor in (DENSE_FACTOR,) if has_spots else (1, DENSE_FACTOR):
        first = _pattern_of(overlap, cell, factor * count, is_tiled, is_table, seed)
        second, is_shown = project_pattern(first, overlap)
        # Registration may confirm only a little of the overlap, such as the stars of a noisy sky.
        if SPARSE_RATIO * is_shown.sum() >= len(is_shown):
            break
    return first.only(is_shown), second.only(is_shown)


def project_pattern(pattern: SamplingPattern, overlap: Overlap) -> tuple[SamplingPattern, NDArray]:
    """Warp a source's pattern to the reference. Return it, and a mask of the cells inside it."""
    here = np.array(overlap.source_size, float)
    there = np.array(overlap.reference_size, float)
    positions = overlap.in_reference(pattern.positions * here) / there
    cell = pattern.cell * here / overlap.reference_pixel() / there
    is_inside = ((positions > 0) & (positions < 1)).all(axis=1)
    return SamplingPattern(positions, pattern.patches, cell), is_inside


def _cell_in(size: Size, is_small: bool) -> NDArray:
    if min(size) == 1:  # as for a table, whose rows are not neighbours
        return np.ones(2)
    side = max(round((size[0] * size[1]) ** 0.5 / _CELLS_ALONG), 1)
    return np.minimum(min(side, _SMALL_CELL) if is_small else side, size)


def _pattern_of(
    overlap: Overlap, cell: NDArray, count: int, is_tiled: bool, is_table: bool, seed: int
) -> SamplingPattern:
    centres, patches = spread_cells(overlap, cell, is_tiled, seed, count)
    patches = np.full(len(patches), -1) if is_table else patches
    size = overlap.source_size
    return SamplingPattern(centres / size, patches.astype(np.int32), cell / size)


class TileDescriptor(NamedTuple):
    """What other images are compared with."""

    key: str  # a hash that recognises the same image again
    size: Size
    is_table: bool
    samples: CellSamples
    features: Features | None = None
    content: Content | None = None  # if it may be linked by content
    grid: PointGrid | None = None  # for match="auto"

    @property
    def has_spots(self) -> bool:
        """Whether it shows only spots, such as stars, which few cells would miss."""
        return self.features is not None and is_sparse(self.features.view)

    def fine(self) -> "TileDescriptor":
        """Return it with the keypoints of its full view, if it has any."""
        return self._replace(features=self.features and self.features.fine())


class TileSample(NamedTuple):
    """What the first pass reads of an image. A worker makes a `Tile` of it, without the pixels."""

    descriptor: TileDescriptor
    sample: Sample
    view: tuple[NDArray, Region | None] | None
    is_tiled: bool
    georeference: Georeference | None


class Tile(NamedTuple):
    """One image of a mosaic: its descriptor, its palette and its georeferencing."""

    descriptor: TileDescriptor
    colors: Colors
    is_tiled: bool
    georeference: Georeference | None

    @property
    def is_blank(self) -> bool:
        return not len(self.colors.palette.colors)

    @property
    def identity(self) -> tuple[str, bytes]:
        """A key by which tiles are sorted, so that the order of the input does not matter."""
        return self.descriptor.key, self.georeference.matrix.tobytes() if self.georeference else b""

    def comparable(self, samples: CellSamples, icc: bytes | None) -> CellSamples:
        """Return samples of this tile without any spare band, in the profile `icc`."""
        colors = self.colors.converted(samples.colors[:, : self.colors.n_channels], icc)
        return samples._replace(colors=colors.astype(np.float32))


def sample_tile(config: FitConfig, image: Frame) -> TileSample:
    """Read from an image all that `tile_of` needs."""
    parameters = config.parameters
    if image.is_table and parameters.match != "pixels":
        raise ValueError(TABLE_HAS_NO_VIEW.format(parameters.match))
    if image.is_table and parameters.local:
        raise ValueError(LOCAL_NEEDS_IMAGES)
    view = read_view(image) if parameters.seeks_overlaps and image.georeference is None else None
    sample = sample_of_frame(config, image)
    samples = own_samples(image, config.seed)
    descriptor = TileDescriptor(
        key_of(sample, image.size),
        image.size,
        image.is_table,
        samples,
        content=describe_content(image) if parameters.may_use_content else None,
        grid=point_grid(image) if parameters.match == "auto" else None,
    )
    return TileSample(descriptor, sample, view, image.is_tiled, image.georeference)


def tile_of(config: FitConfig, sampled: TileSample) -> Tile:
    """Find the palette and the coarse keypoints of a sampled image."""
    descriptor = sampled.descriptor
    if sampled.view is not None:
        features = features_in(descriptor.size, *sampled.view, is_coarse=True)
        descriptor = descriptor._replace(features=features)
    return Tile(
        descriptor, colors_of(config, sampled.sample), sampled.is_tiled, sampled.georeference
    )


def key_of(sample: Sample, size: Size) -> str:
    """Return a hash of an image's sample and size."""
    return digest(sample.colors, np.array(size))


def check_rows(
    name: str, descriptor: TileDescriptor, other_name: str, other: TileDescriptor
) -> None:
    """Raise ValueError if a table is to be paired with something of another length."""
    if (descriptor.is_table or other.is_table) and descriptor.size != other.size:
        lengths = [side.size[0] * side.size[1] for side in (descriptor, other)]
        raise ValueError(
            f"match='pixels' pairs a table's rows with those of equally long tables, but {name} "
            f"has {lengths[0]} pixels and {other_name} has {lengths[1]}. Give each the same rows "
            "in the same order, or pass images."
        )


_MIN_LINK_PAIRS = 32  # valid pairs that a partly masked overlap needs
_SPOT = 4.0  # the variance in a patch that holds one, over the median
_ONE_PLAIN_IN = 17  # of the other patches is kept


class Link(NamedTuple):
    """The correspondences between two tiles. Axis 0 of `colors` and `positions` is the tile."""

    ends: tuple[int, int]  # the tiles' indices
    colors: NDArray  # (2, n, d)
    positions: NDArray  # (2, n, 2)
    patches: NDArray
    weights: NDArray  # (n,): from 0 for an outlier, to 1
    area: float  # that the pairs cover, as a fraction of a frame

    @property
    def has_positions(self) -> bool:
        """Whether both colours of a pair are of one point, unlike those by content or in tables."""
        return bool(self.patches[0] >= 0)


def link_of(
    seed: int,
    ends: tuple[int, int],
    first: CellSamples,
    second: CellSamples,
    fraction: float,
    has_spots: bool = False,
) -> Link | None:
    """Pair two tiles' samples, which cover this `fraction` of a frame, and reject the outliers.

    Returns None if too few are valid in both, or if their detail differs, as it does under cloud.
    """
    valid = first.valid & second.valid
    if valid.sum() < (1 if valid.all() else _MIN_LINK_PAIRS) or not len(valid):
        return None
    area = fraction * valid.mean()
    if has_spots:  # or the noise between them would outweigh them
        detail = patch_variances(np.hstack([first.colors, second.colors]), first.pattern.patches)
        is_spot = detail > _SPOT * np.median(detail[valid])
        turns = first.pattern.patches % _ONE_PLAIN_IN
        valid &= is_spot | (turns == turns[valid][0])
    colors = np.stack([first.colors[valid], second.colors[valid]])
    positions = np.stack(
        [first.pattern.positions[valid], second.pattern.positions[valid]], dtype=np.float32
    )
    patches = first.pattern.patches[valid]
    pairs = Correspondences(
        colors[0].astype(float), colors[1].astype(float), patches, positions[0], (1, 1)
    )
    inliers = find_inliers(pairs, seed, is_exact=False)
    if not show_the_same(pairs.source, pairs.reference, inliers.correlation):
        return None
    weights = inliers.counted.astype(np.float32)
    return Link(ends, colors, positions, patches, weights, area)
