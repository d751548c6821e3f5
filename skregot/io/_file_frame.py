"""One frame of a file as the input of a fit.

Pixels are read a window at a time, so an image may be larger than memory.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._frame import Draw, Frame, draws_in_memory
from skregot._formats._profiles import linear_profile, profile_of
from skregot._formats._raster import Block, Raster, Window, through_depth
from skregot._formats._still import GEO, Still, as_mask, missing
from skregot._utils._parallel import thread_imap
from skregot.color._background import Background
from skregot.color._border import Border
from skregot.color._data_range import UNIT, DataRange
from skregot.color._palette import sample_colors
from skregot.color._picture import Georeference, Picture, Placement
from skregot.color._thumbnail import Thumbnail, thumbnail_axes, thumbnail_of
from skregot.color._value_stats import (
    GivenBackground,
    ValueStats,
    measure,
    merge_stats,
)
from skregot.io._masks import Selection

# A larger picture is sampled from some of its tiles, with about this many pixels in all.
_WHOLE_BYTES = 2**26
_SAMPLED_PIXELS = 2**24
_STATS_TILES = 64  # of a large reference, from which its range is chosen
_WINDOW_PIXELS = 2**20  # that are read at a time to measure an image
# The levels of a mask from which a pixel is recoloured, and from which it shapes the fit.
_RECOLORED = 1
_COUNTED = 128


@dataclass(frozen=True)
class PixelInterpretation:
    """What is needed to interpret the pixels of a file's frames."""

    name: str
    still: Still
    n_jobs: int | None
    georeference: Georeference | None
    order: tuple[int, ...] | None  # the file's channels that are matched, unless all are as stored
    rgb: tuple[int, ...]  # where red, green and blue then are, if not first and in that order
    data_range: DataRange = UNIT  # until the values have been measured
    background: Background | None = None

    @property
    def n_channels(self) -> int:
        """The number of colour channels that a fit sees."""
        return len(self.order) if self.order else self.still.n_channels

    @property
    def icc(self) -> bytes | None:
        """The file's profile, unless the channels that it describes have been moved."""
        if (self.order or (0, 1, 2))[:3] != (0, 1, 2):
            return None
        return linear_profile() if self.is_linear else profile_of(self.still.space)

    @property
    def is_linear(self) -> bool:
        """Whether it is an untagged photograph whose values can only be linear light."""
        still = self.still
        is_untagged = still.pixels.dtype.kind == "f" and not still.icc and GEO not in still.extras
        return bool(
            is_untagged and self.data_range.looks_linear and still.is_rgb and still.n_channels == 3
        )

    @property
    def whole_order(self) -> list[int]:
        """The indices of all the file's channels: those in `order`, the others, and any alpha."""
        matched = self.order or ()
        return [*matched, *(k for k in range(self.still.pixels.shape[2]) if k not in matched)]


class _FrameWindow(NamedTuple):
    frame: "FileFrame"  # a flat one
    window: Window


class FileFrame(Frame):
    """One frame of a file, flat or a volume, with its masks and its nodata."""

    def __init__(
        self,
        raster: Raster,
        interpretation: PixelInterpretation,
        recolored: Selection | None,
        counted: Selection | None,
        border: Border | None = None,
    ) -> None:
        """The selections say what is recoloured and what shapes the fit. None is everything."""
        self.raster = raster
        self.interpretation = interpretation
        self._recolored = recolored
        self._counted = counted
        self._border = border
        self.name = interpretation.name
        self.icc = interpretation.icc
        self.height = raster.height
        self.width = raster.width
        self.data_range = interpretation.data_range
        self.background = interpretation.background
        self.georeference = interpretation.georeference
        self.is_tiled = is_tiled(raster)
        for selection in filter(None, (recolored, counted)):
            selection.check_size(interpretation.name, raster)

    @property
    def slices(self) -> list["FileFrame"]:
        """The flat pictures that it is made of, each with its part of any mask."""
        if len(self.raster.slices) == 1:
            return [self]
        recolored = self._recolored
        counted = self._counted
        return [
            FileFrame(
                raster,
                self.interpretation,
                recolored and recolored.of_slice(z),
                counted and counted.of_slice(z),
            )
            for z, raster in enumerate(self.raster.slices)
        ]

    def stats(self, kind: str, background: GivenBackground, is_sampled: bool) -> ValueStats:
        """Measure the values that are to be recoloured or learnt from."""
        n_jobs = self.interpretation.n_jobs

        def of_tile(tile: _FrameWindow) -> ValueStats:
            picture = tile.frame._to_measure(tile.window)
            return measure(picture, n_jobs, background)

        tiles = self._tiles(_WINDOW_PIXELS)
        if is_sampled and self.is_tiled:
            tiles = self._tiles(1)
            tiles = _some_of(tiles, min(len(tiles), _STATS_TILES), 0)
        return merge_stats(kind, thread_imap(of_tile, tiles, n_jobs))

    def draws(self, seed: int, size: int) -> Iterator[Draw]:
        tiles = self._tiles(1)
        if self.raster.nbytes <= _WHOLE_BYTES or len(tiles) == 1:
            pictures = [part._to_count(part.raster.whole) for part in self.slices]
            yield from draws_in_memory(pictures, [self.data_range] * len(pictures), seed, size)
            return
        n_pixels = self.raster.whole.n_pixels * len(self.raster.slices)
        count = max(_SAMPLED_PIXELS * len(tiles) // n_pixels, 16)
        while count < len(tiles):
            yield self._draw_from_some(tiles, count, seed, size)
            count *= 8
        yield self._draw_from_some(tiles, len(tiles), seed, size)

    def thumbnail(self) -> Thumbnail:
        rows, columns = thumbnail_axes(self.height, self.width)
        levels = self._counted.through_depth(rows, columns) if self._counted else None
        block = through_depth(self.raster, rows, columns)
        points = self._masked_picture(block, np.ix_(rows, columns), levels, _COUNTED)
        return thumbnail_of(points, self.data_range, self.background, self.raster.position)

    def points(self, rows: NDArray, columns: NDArray) -> Picture:
        levels = self._counted.at(rows, columns) if self._counted else None
        return self._masked_picture(
            self.raster.gather(rows, columns), np.ix_(rows, columns), levels, _COUNTED
        )

    def pick(self, rows: NDArray, columns: NDArray) -> Picture:
        levels = self._counted.pick(rows, columns) if self._counted else None
        return self._masked_picture(
            self.raster.pick(rows, columns), (rows[:, None], columns[:, None]), levels, _COUNTED
        )

    def to_recolor(self, level: Raster, window: Window, d: int) -> tuple[Picture, NDArray | None]:
        """Read a window of the frame or of a smaller copy, for a map of `d` channels.

        Its channels are in the interpretation's `whole_order`. Returns the levels of any mask too.
        """
        levels = self._recolored.within(level, window) if self._recolored else None
        picture = self._masked_window(level, window, levels, _RECOLORED, is_whole=True)
        placement = Placement(window.rows.start, window.columns.start, level.height, level.width)
        rgb = self.interpretation.rgb if len(self.interpretation.rgb) == d else ()
        picture = replace(picture, placement=placement, n_spare=picture.n_channels - d, rgb=rgb)
        return picture, levels

    def _tiles(self, n_pixels: int) -> list[_FrameWindow]:
        return [
            _FrameWindow(part, window)
            for part in self.slices
            for window in part.raster.windows(n_pixels)
        ]

    def _draw_from_some(self, tiles: list[_FrameWindow], count: int, seed: int, size: int) -> Draw:
        chosen = _some_of(tiles, count, seed)
        fraction = 4 * size / sum(tile.window.n_pixels for tile in chosen)

        def draw(tile: _FrameWindow) -> NDArray:
            picture = tile.frame._to_count(tile.window)
            wanted = int(fraction * picture.visible_counts().sum() + 0.9)
            return sample_colors([picture], [self.data_range], seed, wanted)

        parts = list(thread_imap(draw, chosen, self.interpretation.n_jobs))
        return Draw(np.concatenate(parts), np.arange(count).repeat([len(part) for part in parts]))

    def _to_measure(self, window: Window) -> Picture:
        levels = None
        if self._recolored and self._counted:
            both = {self._recolored, self._counted}
            levels = np.maximum.reduce([part.within(self.raster, window) for part in both])
        return self._masked_window(self.raster, window, levels, _RECOLORED)

    def _to_count(self, window: Window) -> Picture:
        levels = self._counted.within(self.raster, window) if self._counted else None
        return self._masked_window(self.raster, window, levels, _COUNTED)

    def _masked_window(
        self,
        level: Raster,
        window: Window,
        levels: NDArray | None,
        least: int,
        is_whole: bool = False,
    ) -> Picture:
        rows = (np.arange(window.rows.start, window.rows.stop) + 0.5) * (self.height / level.height)
        columns = (np.arange(window.columns.start, window.columns.stop) + 0.5) * (
            self.width / level.width
        )
        positions = np.ix_(rows.astype(np.intp), columns.astype(np.intp))
        return self._masked_picture(level.read(window), positions, levels, least, is_whole)

    def _masked_picture(
        self,
        block: Block,
        positions: tuple[NDArray, ...],
        levels: NDArray | None,
        least: int,
        is_whole: bool = False,
    ) -> Picture:
        """`positions` are the block's rows and columns in the frame, and `levels` a mask's."""
        still = self.interpretation.still
        pixels = block.pixels
        if order := self.interpretation.order:
            matched = [*order, -1] if still.has_alpha else order
            pixels = pixels.take(self.interpretation.whole_order if is_whole else matched, axis=-1)
        hidden = missing(pixels, still.nodata, block.valid)
        if self._border:
            in_border = self._border.holds(block.pixels, *positions)
            hidden = in_border if hidden is None else hidden | in_border
        if levels is not None:
            hidden = levels < least if hidden is None else hidden | (levels < least)
        return Picture(pixels, as_mask(hidden, pixels), still.has_alpha, self.name)


def is_tiled(raster: Raster) -> bool:
    """Return True if a raster is too large to read whole, and need not be."""
    return raster.nbytes > _WHOLE_BYTES and len(raster.windows()) > 1


def _some_of(tiles: list[_FrameWindow], count: int, seed: int) -> list[_FrameWindow]:
    offsets = np.random.default_rng(seed).random(count)
    return [tiles[k] for k in ((np.arange(count) + offsets) * (len(tiles) / count)).astype(int)]
