"""Arrays as the input of a fit: their `Frame`, their `Loader`, and their correspondences."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from skregot._fit._fitter import Fitter, Pairing
from skregot._fit._frame import Draw, Frame, FrameSequence, draws_in_memory
from skregot._fit._warnings import TABLE_HAS_NO_VIEW
from skregot._input._containers import PicturesWithRanges
from skregot._utils._progress import with_progress
from skregot.color._background import Background
from skregot.color._data_range import DataRange
from skregot.color._picture import Picture
from skregot.color._thumbnail import SIDE, Thumbnail, thumbnail_of

T = TypeVar("T")

_MAX_SLICES = 12  # of a volume, that are paired if each may need matching by content


class ArrayFrame(Frame):
    """A picture in memory, or several that are sampled together and otherwise read as the first.

    It is also a `FrameSequence` of one frame. A table is an image one pixel wide. A volume is
    sampled whole, and its positions are those of its maximum intensity projection, as in files.
    """

    is_sequence = False
    n_frames = 1

    def __init__(
        self,
        pictures: Sequence[Picture],
        ranges: Sequence[DataRange],
        background: Background | None,
    ) -> None:
        self._pictures = pictures
        self._data_ranges = ranges
        self.background = background
        self.name = pictures[0].name
        self.icc = pictures[0].icc
        self.data_range = next(
            (data_range for data_range in ranges if data_range.highlights), ranges[0]
        )
        shape = pictures[0].data.shape
        self.is_table = len(shape) == 2
        self.height, self.width = (shape[0], 1) if self.is_table else shape[-3:-1]

    def slices(self) -> list["ArrayFrame"]:
        """Return a source for each slice of a volume, or else one for the first picture."""
        pictures = self._pictures[0].slices()
        return array_frames(pictures, [self.data_range] * len(pictures), self.background)

    def frames(self) -> Iterator[Frame]:
        yield self

    def draws(self, seed: int, size: int) -> Iterator[Draw]:
        return draws_in_memory(self._pictures, self._data_ranges, seed, size)

    def points(self, rows: NDArray, columns: NDArray) -> Picture:
        return self._at((rows,) if self.is_table else np.ix_(rows, columns))

    def pick(self, rows: NDArray, columns: NDArray) -> Picture:
        return self._at((rows,) if self.is_table else (rows, columns))

    def thumbnail(self) -> Thumbnail:
        if not self.is_table:
            return super().thumbnail()
        rows = np.arange(SIDE**2) * self.height // SIDE**2
        return thumbnail_of(self.points(rows, np.arange(1)), self.data_range, self.background)

    def _at(self, index: tuple[NDArray, ...]) -> Picture:
        picture = self._pictures[0]
        if picture.is_volume:
            return reduce(_brighter, (part._at(index) for part in self.slices()))
        data = picture.data
        mask = None if picture.mask is None else picture.mask[index]
        if data.flags.c_contiguous and not self.is_table:  # several times as fast as indexing
            data = data.reshape(-1, data.shape[-1]).take(index[0] * self.width + index[1], axis=0)
        else:
            data = data[index]
        return replace(picture, data=data, mask=mask)


def _brighter(first: Picture, second: Picture) -> Picture:
    """Return the elementwise maximum of two pictures, ignoring masked values and NaN."""
    data = np.fmax(first.data, second.data)
    if first.mask is None or second.mask is None:
        return replace(first, data=data)
    data = np.where(first.mask, second.data, np.where(second.mask, first.data, data))
    return replace(first, data=data, mask=first.mask & second.mask)


class ArrayLoader:
    """The `Loader` of pictures in memory, whose keys are their indices."""

    def __init__(self, images: Sequence[ArrayFrame], shows_progress: bool) -> None:
        self._images = images
        self.shows_progress = shows_progress

    def images(self) -> Iterator[ArrayFrame]:
        return with_progress(self._images, "Reading", len(self._images), self.shows_progress)

    def read_again(
        self, work: Mapping[Any, Callable[[FrameSequence], T]]
    ) -> Iterator[tuple[int, T]]:
        return ((index, read(self._images[index])) for index, read in work.items())


def array_frames(
    pictures: Sequence[Picture], ranges: Sequence[DataRange], background: Background | None
) -> list[ArrayFrame]:
    """Return a separate `ArrayFrame` for each picture."""
    pairs = zip(pictures, ranges, strict=True)
    return [ArrayFrame([picture], [data_range], background) for picture, data_range in pairs]


def array_pairings(
    fitter: Fitter,
    source: PicturesWithRanges,
    reference: PicturesWithRanges,
    background: Background | None,
) -> list[Pairing]:
    """Pair each image of a source with its reference.

    Images are paired in order, or all with a single one. Volumes of two sizes are paired by depth.
    With "content" or "auto", any numbers of images or slices are spread over each other.
    """
    config = fitter.config
    match = config.parameters.match
    if match == "pixels" and (source.is_table or reference.is_table):
        source, reference = _as_tables(source, reference)
    sources = array_frames(source.pictures, source.ranges, background)
    references = array_frames(reference.pictures, reference.ranges, background)
    if match != "pixels" and any(image.is_table for image in sources + references):
        raise ValueError(TABLE_HAS_NO_VIEW.format(match))
    by_depth = match == "pixels" and not (source.is_list or reference.is_list)
    image_pairs = []
    if config.parameters.may_use_content:
        for one, another in _spread_pairs(sources, references, max(len(sources), len(references))):
            slices = one.slices(), another.slices()
            image_pairs += _spread_pairs(*slices, min(max(map(len, slices)), _MAX_SLICES))
    else:
        for one, another in _image_pairs(sources, references, by_depth):
            image_pairs += _image_pairs(one.slices(), another.slices(), match == "pixels")
    size = config.sample_size // len(image_pairs)
    # Each has a seed of its own, or every slice of a volume would be sampled at the same positions.
    return [
        fitter.pair(*image_pair, config.seed + index, size)
        for index, image_pair in enumerate(image_pairs)
    ]


def _image_pairs(
    sources: list[ArrayFrame], references: list[ArrayFrame], by_depth: bool
) -> list[tuple[ArrayFrame, ArrayFrame]]:
    n = len(sources)
    m = len(references)
    is_resized = sources[0].size != references[0].size
    if n != m and min(n, m) > 1 and not (by_depth and is_resized):
        raise ValueError(
            f"X has {n} pictures and the reference has {m}, so they cannot be paired. Give one "
            "reference, or one for each picture."
        )
    return _spread_pairs(sources, references, max(n, m) if min(n, m) == 1 else min(n, m))


def _spread_pairs(
    sources: list[ArrayFrame], references: list[ArrayFrame], count: int
) -> list[tuple[ArrayFrame, ArrayFrame]]:
    """Pair the images at `count` evenly spaced fractions of both lists."""
    n = len(sources)
    m = len(references)
    depths = (np.arange(count) + 0.5) / count
    return [(sources[int(depth * n)], references[int(depth * m)]) for depth in depths]


def _as_tables(
    source: PicturesWithRanges, reference: PicturesWithRanges
) -> tuple[PicturesWithRanges, PicturesWithRanges]:
    """A picture beside a table stands for its pixels, row by row."""
    n, m = (sum(picture.n_pixels for picture in side.pictures) for side in (source, reference))
    if n != m or len(source.pictures) + len(reference.pictures) > 2:
        raise ValueError(
            f"match='pixels' pairs a table's rows with those of one table or image, but X has {n} "
            f"pixels and the reference has {m}. For cross-validation, pass the reference as y in "
            "fit(X, y), so that both are split."
        )
    first, second = (s._replace(pictures=[_flattened(s.pictures[0])]) for s in (source, reference))
    return first, second


def _flattened(picture: Picture) -> Picture:
    shape = picture.n_pixels, picture.data.shape[-1]
    mask = None if picture.mask is None else picture.mask.reshape(shape)
    return replace(picture, data=picture.data.reshape(shape), mask=mask)
