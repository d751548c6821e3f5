"""The interfaces through which a fit reads images, so that it depends on neither arrays nor files.

Colours are on the unit scale: floats for which the image's data range is [0, 1].
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from skregot.color._background import Background
from skregot.color._data_range import DataRange
from skregot.color._outliers import are_outliers
from skregot.color._palette import sample_colors
from skregot.color._picture import Georeference, Picture
from skregot.color._thumbnail import Thumbnail, thumbnail_axes, thumbnail_of

T = TypeVar("T")

# A sample of a tiled image is accepted once this many tiles have contributed to it.
_ENOUGH_TILES = 64
# Colours this near the median, as a fraction of the 99th percentile, count as a plain backdrop.
_BACKDROP_WIDTH = 0.06


class Draw(NamedTuple):
    """Visible colours (n, d) on the unit scale, from all of an image or from some of its tiles."""

    colors: NDArray
    tiles: NDArray | None = None  # (n,): the tile that each came from


class Frame:
    """One image, as a fit reads it.

    A subclass sets the attributes, and implements `draws`, `points` and `pick`.
    """

    name: str
    height: int
    width: int
    data_range: DataRange
    background: Background | None
    icc: bytes | None = None
    georeference: Georeference | None = None
    is_table: bool = False  # an image one pixel wide, whose rows are not neighbours
    is_tiled: bool = False  # large, and decoded a tile at a time

    @property
    def size(self) -> tuple[int, int]:
        return self.width, self.height

    def draws(self, seed: int, size: int) -> Iterator[Draw]:
        """Yield ever larger random draws of colours, until there is no more to find."""
        raise NotImplementedError

    def points(self, rows: NDArray, columns: NDArray) -> Picture:
        """Return the pixels (len(rows), len(columns)) where ascending rows and columns cross."""
        raise NotImplementedError

    def pick(self, rows: NDArray, columns: NDArray) -> Picture:
        """Return the pixel at each ``(rows[k], columns[k])``, which may be in any order."""
        raise NotImplementedError

    def sample(self, seed: int, size: int, thins_backdrop: bool = False) -> NDArray:
        """Return up to `size` colours (n, d), without background or outliers.

        A blank image gives none. With `thins_backdrop`, a plain colour that covers most of a large
        image, such as a slide's glass, is undersampled in favour of the rest.
        """
        for colors, tiles in self.draws(seed, size):
            counted = np.ones(len(colors), bool)
            if self.background:
                counted = ~self.background.holds(colors, self.data_range)
            kept = colors if counted.all() else colors[counted]
            # A sparse foreground needs a larger draw.
            sought = counted & ~_is_backdrop(colors) if thins_backdrop else counted
            if tiles is None and 16 * np.count_nonzero(sought) >= size:
                break
            if tiles is not None and (np.bincount(tiles[sought]) > 8).sum() >= _ENOUGH_TILES:
                break
        if len(kept) < min(32, len(colors) / 1000):  # a few stray pixels count as blank
            return kept[:0]
        if thins_backdrop and len(kept) > size:
            backdrop = _at_most(colors[counted & ~sought], max(int(sought.sum()), size // 8))
            kept = np.concatenate([colors[sought], backdrop])
        outliers = are_outliers(kept, self.data_range.highlights)
        return _at_most(kept[~outliers] if outliers.any() else kept, size)

    def thumbnail(self) -> Thumbnail:
        """Return the image sampled on the fixed grid at which frames are compared."""
        points = self.points(*thumbnail_axes(self.height, self.width))
        return thumbnail_of(points, self.data_range, self.background)


class FrameSequence(Protocol):
    """A still image or the frames of a clip, which can be iterated more than once."""

    name: str
    is_sequence: bool
    n_frames: int  # an estimate for video, and 0 if there is none

    @property
    def icc(self) -> bytes | None: ...

    def frames(self) -> Iterator[Frame]: ...


def draws_in_memory(
    pictures: Sequence[Picture], ranges: Sequence[DataRange], seed: int, size: int
) -> Iterator[Draw]:
    """Yield a draw of `size` pixels and, if the pictures have more, one of eight times that."""
    first = sample_colors(pictures, ranges, seed, size)
    yield Draw(first)
    if len(first) == size:  # or that was all of them
        yield Draw(sample_colors(pictures, ranges, seed, 8 * size))


def _is_backdrop(colors: NDArray) -> NDArray:
    """Return a mask (n,) of the colours near the median, if those are most of the sample."""
    some = _at_most(colors, 1024)
    if len(some):
        middle = np.median(some, axis=0)
        width = _BACKDROP_WIDTH * np.quantile(np.abs(some), 0.99)
        if (np.abs(some - middle) <= width).all(axis=1).mean() > 0.5:
            return (np.abs(colors - middle) <= width).all(axis=1)
    return np.zeros(len(colors), bool)


def _at_most(colors: NDArray, size: int) -> NDArray:
    if len(colors) <= size:
        return colors
    return colors[np.linspace(0, len(colors) - 1, size).astype(int)]


class Loader(Protocol):
    """A fit's access to its input, arrays or files, for a second pass over the pixels."""

    shows_progress: bool

    def read_again(
        self, work: Mapping[Hashable, Callable[[FrameSequence], T]]
    ) -> Iterable[tuple[Hashable, T]]:
        """Call each function on the member with its key, and yield the keys with the results.

        A member that cannot be read is left out.
        """
