"""Files as the input of a fit: a `FileSequence` of `FileFrame`s.

Pixels are read a window at a time, so an image may be larger than memory.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from skregot._fit._frame import Draw, Frame, draws_in_memory
from skregot._fit._warnings import range_warnings
from skregot._formats._profiles import retagged
from skregot._formats._raster import ArrayRaster, Block, Raster, Reader, Window, through_depth
from skregot._formats._still import GEO, ColorSpace, Request, Still, as_mask, missing
from skregot._formats._tiff._geotiff import georeference_of
from skregot._utils._parallel import thread_imap
from skregot._utils._progress import with_progress
from skregot._utils._streams import zip_strict
from skregot.color._background import Background, find_background
from skregot.color._channels import RGB, Channels, named_channels, pair_channels
from skregot.color._data_range import (
    UNIT,
    VIDEO,
    DataRange,
    GivenBackground,
    Range,
    ValueStats,
    depends_on_values,
    kind_of,
    merge_stats,
    ranges_of,
    value_stats,
)
from skregot.color._palette import sample_colors
from skregot.color._picture import Georeference, Picture, Placement
from skregot.color._thumbnail import Thumbnail, thumbnail_axes, thumbnail_of
from skregot.io._masks import Mask, Selection, grouped_like
from skregot.io._paths import Companion, check_as_long
from skregot.io._registry import open_reader

# A larger picture is sampled from some of its tiles, with about this many pixels in all.
_WHOLE_BYTES = 2**26
_SAMPLED_PIXELS = 2**24
_STATS_TILES = 64  # of a large reference, from which its range is chosen
_WINDOW_PIXELS = 2**20  # that are read at a time to measure an image
_N_EXAMINED = 4  # files of a batch, for hints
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
    data_range: DataRange = UNIT  # until the values have been measured
    background: Background | None = None

    @property
    def n_channels(self) -> int:
        """The number of colour channels that a fit sees."""
        return len(self.order) if self.order else self.still.n_channels

    @property
    def icc(self) -> bytes | None:
        """The file's profile, unless the channels that it describes have been moved."""
        return self.still.icc if (self.order or (0, 1, 2))[:3] == (0, 1, 2) else None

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
    ) -> None:
        """The selections say what is recoloured and what shapes the fit. None is everything."""
        self.raster = raster
        self.interpretation = interpretation
        self._recolored = recolored
        self._counted = counted
        self.name = interpretation.name
        self.icc = interpretation.icc
        self.height = raster.height
        self.width = raster.width
        self.data_range = interpretation.data_range
        self.background = interpretation.background
        self.georeference = interpretation.georeference
        self.is_tiled = raster.nbytes > _WHOLE_BYTES and len(raster.windows()) > 1
        for selection in filter(None, (recolored, counted)):
            selection.check_size(interpretation.name, raster)

    @property
    def slices(self) -> list["FileFrame"]:
        """The flat pictures that it is made of, each with its part of any mask."""
        if len(self.raster.slices) == 1:
            return [self]
        masks = self._recolored, self._counted
        return [
            FileFrame(raster, self.interpretation, *(mask and mask.of_slice(z) for mask in masks))
            for z, raster in enumerate(self.raster.slices)
        ]

    def stats(
        self, kind: str, stated: Range | None, background: GivenBackground, is_sampled: bool
    ) -> ValueStats:
        """Measure the values that are to be recoloured or learnt from."""
        n_jobs = self.interpretation.n_jobs

        def of_tile(tile: _FrameWindow) -> ValueStats:
            picture = tile.frame._to_measure(tile.window)
            return value_stats(picture, stated, n_jobs, background=background)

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
        points = self._masked_picture(through_depth(self.raster, rows, columns), levels, _COUNTED)
        return thumbnail_of(points, self.data_range, self.background, self.raster.position)

    def points(self, rows: NDArray, columns: NDArray) -> Picture:
        levels = self._counted.at(rows, columns) if self._counted else None
        return self._masked_picture(self.raster.gather(rows, columns), levels, _COUNTED)

    def pick(self, rows: NDArray, columns: NDArray) -> Picture:
        levels = self._counted.pick(rows, columns) if self._counted else None
        return self._masked_picture(self.raster.pick(rows, columns), levels, _COUNTED)

    def to_recolor(self, level: Raster, window: Window, d: int) -> tuple[Picture, NDArray | None]:
        """Read a window of the frame or of a smaller copy, for a map of `d` channels.

        Its channels are in the interpretation's `whole_order`. Returns the levels of any mask too.
        """
        levels = self._recolored.within(level, window) if self._recolored else None
        picture = self._masked_picture(level.read(window), levels, _RECOLORED, is_whole=True)
        placement = Placement(window.rows.start, window.columns.start, level.height, level.width)
        return replace(picture, placement=placement, n_spare=picture.n_channels - d), levels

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
        return self._masked_picture(self.raster.read(window), levels, _RECOLORED)

    def _to_count(self, window: Window) -> Picture:
        levels = self._counted.within(self.raster, window) if self._counted else None
        return self._masked_picture(self.raster.read(window), levels, _COUNTED)

    def _masked_picture(
        self, block: Block, levels: NDArray | None, least: int, is_whole: bool = False
    ) -> Picture:
        still = self.interpretation.still
        pixels = block.pixels
        if order := self.interpretation.order:
            matched = [*order, -1] if still.has_alpha else order
            pixels = pixels.take(self.interpretation.whole_order if is_whole else matched, axis=-1)
        hidden = missing(pixels, still.nodata, block.valid)
        if levels is not None:
            hidden = levels < least if hidden is None else hidden | (levels < least)
        return Picture(pixels, as_mask(hidden, pixels), still.has_alpha, self.name)


def _some_of(tiles: list[_FrameWindow], count: int, seed: int) -> list[_FrameWindow]:
    offsets = np.random.default_rng(seed).random(count)
    return [tiles[k] for k in ((np.arange(count) + offsets) * (len(tiles) / count)).astype(int)]


T = TypeVar("T")


@dataclass(frozen=True)
class Options:
    """How the files of a batch are read and written."""

    stated_range: Range | None
    background: Any
    n_jobs: int | None  # files at once
    mask: Companion | None
    fit_mask: Companion | None
    max_pixels: int
    lut_size: int
    quality: int
    force: bool
    nodata: float | None
    progress: bool
    root: Path | None  # of the sources' tree, if the batch is recursive
    upright: bool = False  # whether a video is always turned as it is shown, which is slower
    gives_hints: bool = False  # whether to look for a closer `match` than the default
    channels: Channels | None = None  # the names in whose order a file's named channels are read

    def of_job(self, index: int) -> "Options":
        """Return the options for one job of a batch. Only the first few are examined for hints."""
        return replace(self, gives_hints=self.gives_hints and index < _N_EXAMINED)

    @property
    def n_threads(self) -> int | None:
        """For one file's pixels. None is one thread in a worker, and otherwise every core."""
        return 1 if self.n_jobs == 1 else None


@contextmanager
def open_sequence(
    path: Path, options: Options, data_range: DataRange | None = None
) -> Iterator["FileSequence"]:
    """Open a file and its masks. With no `data_range`, the file gets one of its own."""
    with ExitStack() as stack:
        request = Request(None, options.max_pixels, options.nodata)
        reader = stack.enter_context(closing(open_reader(path, request)))

        def open_mask(companion: Companion | None) -> Mask | None:
            if companion is None:
                return None
            file = companion.of(path)
            opened = stack.enter_context(closing(open_reader(file, request)))
            mask = Mask(str(file), grouped_like(reader, opened))
            # One of many may be black, where the thing that they follow is out of view.
            if mask.is_blank and not companion.is_folder:
                raise ValueError(f"The mask {file} is all black. Paint white what should count.")
            if mask.reader.is_sequence:
                check_as_long(str(path), reader, f"the mask {file}", mask.reader)
            return mask

        masks = open_mask(options.mask), open_mask(options.fit_mask)
        yield FileSequence(path, reader, masks, options, data_range)


def still_channels(name: str, still: Still) -> Channels | None:
    """Return the names that a file states or implies for its channels, if any."""
    # GDAL marks any three bands of bytes as RGB, so a GeoTIFF's bands imply no names.
    is_rgb = still.n_channels == 3 and still.is_rgb is not False and GEO not in still.extras
    implied = Channels(name, RGB, are_implied=True) if is_rgb else None
    return named_channels(name, still.band_names) or implied


class FileSequence:
    """An open input file with its masks, which yields its frames and knows their data range."""

    def __init__(
        self,
        path: Path,
        reader: Reader,
        masks: tuple[Mask | None, Mask | None],
        options: Options,
        data_range: DataRange | None,
    ) -> None:
        """`masks` say where to recolour, and where to fit if that is elsewhere."""
        self.path = path
        self.reader = reader
        self.options = options
        self.name = str(path)
        self.stored_channels = self.channels = still_channels(self.name, reader.still)
        order, self.job_notes = pair_channels(self.channels, options.channels)
        if self.channels and order:
            names = tuple(self.channels.names[k] for k in order)
            self.channels = self.channels._replace(names=names)
        self.is_sequence = reader.is_sequence
        self.n_frames = reader.n_frames
        self.is_upright = options.upright or any(masks)
        self._unmeasured = PixelInterpretation(
            self.name, reader.still, options.n_threads, georeference_of(reader.still), order
        )
        self.icc = self._unmeasured.icc
        self._masks = masks
        self._data_range = data_range
        self._decoded: ArrayRaster | None = None
        self.is_by_slice = False
        self.new_space: ColorSpace | None = None  # for its result's tags

    def for_hints(self) -> Self:
        """Return the same open file. If hints are to be given, a still is decoded once and kept.

        Sampling would decode all of it anyway, so a hint then costs no second pass.
        """
        if self.is_sequence or not self.options.gives_hints:
            return self
        frame = next(self.frames())
        changed = copy(self)
        if not frame.is_tiled and len(frame.slices) == 1:
            changed._decoded = ArrayRaster(*frame.raster.read(frame.raster.whole))
        return changed

    def with_data_range(self, data_range: DataRange) -> Self:
        """Return the same open file, read in another data range."""
        changed = copy(self)
        changed._data_range = data_range
        return changed

    def by_slice(self) -> Self:
        """Return the same open file, as a sequence in which each slice of a volume is a frame."""
        changed = copy(self)
        changed.is_by_slice = changed.is_sequence = True
        changed.n_frames = sum(self.reader.depths) or self.n_frames
        return changed

    def with_notes(self, notes: Iterable[str]) -> Self:
        """Return the same open file, with more warnings for its result."""
        changed = copy(self)
        changed.job_notes = (*self.job_notes, *notes)
        return changed

    def retagged(self, space: ColorSpace) -> Self:
        """Return the same open file, whose values are to end up in another colour space."""
        changed = copy(self)
        changed._unmeasured = replace(self._unmeasured, still=retagged(self.reader.still, space))
        changed.icc = changed._unmeasured.icc
        changed.new_space = space
        return changed

    @cached_property
    def stats(self) -> ValueStats:
        return self._stats(is_sampled=False)

    def sampled_stats(self) -> ValueStats:
        """Measure only some tiles of a large picture, unless they hold nothing."""
        stats = self._stats(is_sampled=True)
        return stats if stats.peak else self.stats

    def _stats(self, is_sampled: bool) -> ValueStats:
        kind = VIDEO if self.reader.is_video else kind_of(self.reader.still.pixels.dtype)
        stated = self.options.stated_range, self.options.background
        if not depends_on_values(kind, *stated):
            return ValueStats(kind)
        frames = self._framed(self.reader.rasters(), self._unmeasured)
        return merge_stats(kind, (frame.stats(kind, *stated, is_sampled) for frame in frames))

    @property
    def data_range(self) -> DataRange:
        return self._data_range or ranges_of([self.stats], self.options.stated_range)[0]

    @property
    def interpretation(self) -> PixelInterpretation:
        data_range = self.data_range
        d = self._unmeasured.n_channels
        background = find_background(self.options.background, data_range, d)
        return replace(self._unmeasured, data_range=data_range, background=background)

    @property
    def has_blank_mask(self) -> bool:
        return any(mask.is_blank for mask in self._masks if mask)

    @property
    def notes(self) -> list[str]:
        notes = self._unmeasured.still.notes + range_warnings(self.data_range, "It")
        for mask in self._masks:
            if mask and mask.is_blank:
                notes.append(f"Its mask {mask.name} is all black, so it was left as it is.")
        return notes

    def frames(self, upright: bool = False) -> Iterator[FileFrame]:
        shown = self.options.progress and self.is_sequence
        rasters = self.reader.rasters(upright or self.is_upright)
        frames = self.frames_of([self._decoded] if self._decoded else rasters)
        return with_progress(frames, "Reading", self.n_frames or None, shown, "frame")

    def frames_of(self, rasters: Iterable[Raster]) -> Iterator[FileFrame]:
        """Take all the file's rasters, upright if `is_upright`."""
        frames = self._framed(rasters, self.interpretation)
        return (part for frame in frames for part in frame.slices) if self.is_by_slice else frames

    def _framed(
        self, rasters: Iterable[Raster], interpretation: PixelInterpretation
    ) -> Iterator[FileFrame]:
        recolored, learnt = self._masks
        for (raster, selection), fit_selection in self._with(
            learnt, self._with(recolored, rasters)
        ):
            yield FileFrame(raster, interpretation, selection, fit_selection or selection)

    def _with(self, mask: Mask | None, items: Iterable[T]) -> Iterator[tuple[T, Selection | None]]:
        if mask and mask.reader.is_sequence:
            message = f"It has more or fewer frames than the mask {mask.name}. Trim the longer."
            return zip_strict(items, mask.selections(), message)
        return zip(items, mask.selections() if mask else repeat(None), strict=False)
