"""An open file with its masks, as a sequence of `FileFrame`s, and the options for opening it."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from copy import copy
from dataclasses import dataclass, replace
from itertools import repeat
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from skregot._formats._profiles import retagged
from skregot._formats._raster import ArrayRaster, Raster, Reader
from skregot._formats._still import GEO, ColorSpace, Request, Still
from skregot._formats._tiff._geotiff import georeference_of
from skregot._utils._progress import with_progress
from skregot._utils._streams import zip_strict
from skregot.color._background import find_background
from skregot.color._border import Border, bars_of_frame, find_border
from skregot.color._channels import RGB, Channels, named_channels, pair_channels, rgb_order
from skregot.color._data_range import STRETCHED, DataRange, depends_on_values
from skregot.color._units import ranges_of
from skregot.color._value_stats import (
    Range,
    ValueStats,
    kind_of,
    merge_stats,
)
from skregot.io._file_frame import FileFrame, PixelInterpretation, is_tiled
from skregot.io._masks import Mask, Selection, grouped_like
from skregot.io._paths import Companion, check_as_long
from skregot.io._registry import open_reader

_TWELVE_BITS = 4095  # as scanners store in 16, even under a colour profile
_N_EXAMINED = 4  # files of a batch, for hints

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
    quality: int | None
    force: bool
    skip_existing: bool
    nodata: float | None
    progress: bool
    root: Path | None  # of the sources' tree, if the batch is recursive
    upright: bool = False  # whether a video is always turned as it is shown, which is slower
    finds_borders: bool = True
    gives_hints: bool = False  # whether to look for a closer `match` than the default
    channels: Channels | None = None  # the names in whose order a file's named channels are read

    def of_job(self, index: int) -> "Options":
        """Return the options for one job of a batch. Only the first few are examined for hints."""
        return replace(self, gives_hints=self.gives_hints and index < _N_EXAMINED)

    @property
    def allows_existing(self) -> bool:
        """Whether outputs may exist already, to be replaced or skipped."""
        return self.force or self.skip_existing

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
        rgb = rgb_order(self.channels)
        rgb = rgb[:3] if sorted(rgb[:3]) == [0, 1, 2] else ()
        self.is_sequence = reader.is_sequence
        self.n_frames = reader.n_frames
        self.is_upright = options.upright or any(masks)
        self._unmeasured = PixelInterpretation(
            self.name, reader.still, options.n_threads, georeference_of(reader.still), order, rgb
        )
        self._stats: dict[bool, ValueStats] = {}  # of a sample, and of all
        self._borders: dict[tuple[int, int], Border | None] = {}  # of a still, by its size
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
        changed.new_space = space
        return changed

    def stats(self, reads_depth: bool = False, is_sampled: bool = False) -> ValueStats:
        """Measure the values if its range depends on them, as it does if one `reads_depth`.

        If `is_sampled`, only some tiles of a large picture are read, unless they hold nothing.
        """
        still = self.reader.still
        stated = self.options.stated_range
        background = self.options.background
        is_stretched = self.reader.is_video or (still.bits < 16 and not stated)
        kind = STRETCHED if is_stretched else kind_of(still.pixels.dtype)
        order = self._unmeasured.order or range(len(still.scaling))
        scaling = tuple(still.scaling[k] for k in order) if still.scaling else ()
        is_needed = depends_on_values(kind, stated, reads_depth or bool(background))
        if not is_needed and not (reads_depth and scaling):
            return ValueStats(kind, scaling=scaling)
        if is_sampled not in self._stats:
            frames = self._framed(self.reader.rasters(), self._unmeasured)
            stats = merge_stats(
                kind, (frame.stats(kind, background, is_sampled) for frame in frames)
            )
            if kind == "uint16" and not still.may_have_fewer_bits and stats.peak > _TWELVE_BITS:
                stats = replace(stats, greatest=65535.0)
            self._stats[is_sampled] = replace(stats, scaling=scaling)
        stats = self._stats[is_sampled]
        return self.stats(reads_depth) if is_sampled and not stats.peak else stats

    @property
    def data_range(self) -> DataRange:
        return self._data_range or ranges_of([self.stats()], self.options.stated_range)[0]

    @property
    def icc(self) -> bytes | None:
        return self.interpretation.icc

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
        notes = list(self._unmeasured.still.notes)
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
        bars: dict[tuple[int, int], Border | None] = {}  # the latest in a sequence, by size
        for (raster, selection), fit_selection in self._with(
            learnt, self._with(recolored, rasters)
        ):
            border = self._border_of(raster, bars)
            in_order = self._in_order_of(raster, interpretation)
            yield FileFrame(raster, in_order, selection, fit_selection or selection, border)

    def _in_order_of(
        self, raster: Raster, interpretation: PixelInterpretation
    ) -> PixelInterpretation:
        """Follow an image that has its file's channels in an order of its own."""
        if not raster.band_names:
            return interpretation
        stored = named_channels(self.name, raster.band_names)
        return replace(interpretation, order=pair_channels(stored, self.channels).order)

    def _border_of(
        self, raster: Raster, bars: dict[tuple[int, int], Border | None]
    ) -> Border | None:
        still = self.reader.still
        is_marked = still.has_alpha or still.nodata is not None or still.valid is not None
        if is_marked or len(raster.slices) > 1 or not self.options.finds_borders:
            return None

        def gather(rows: NDArray, columns: NDArray) -> NDArray:
            return raster.gather(rows, columns).pixels

        size = raster.height, raster.width
        is_lossy = self.reader.is_video or still.pixels.dtype == np.uint8
        if self.reader.is_sequence:
            bars[size] = bars_of_frame(gather, *size, is_lossy, bars.get(size))
            return bars[size]
        if size not in self._borders:
            self._borders[size] = find_border(gather, *size, is_lossy, is_tiled(raster))
        return self._borders[size]

    def _with(self, mask: Mask | None, items: Iterable[T]) -> Iterator[tuple[T, Selection | None]]:
        if mask and mask.reader.is_sequence:
            message = f"It has more or fewer frames than the mask {mask.name}. Trim the longer."
            return zip_strict(items, mask.selections(), message)
        return zip(items, mask.selections() if mask else repeat(None), strict=False)
