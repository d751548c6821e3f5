"""A file that is open for a job, as footage for a fit."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from skregot._fit._advice import on_range
from skregot._formats._files import open_medium
from skregot._formats._medium import Medium
from skregot._formats._photo import Request
from skregot._utils._progress import progress_bar
from skregot.color._background import find_background
from skregot.color._extent import Extent, kind_of, merged
from skregot.color._ranges import VIDEO, depends_on_values, scales_of
from skregot.color._scale import Range, Scale
from skregot.io._frame import Frame, Reading
from skregot.io._selection import Selection


@dataclass(frozen=True)
class Options:
    """How the files of a batch are read and written."""

    data_range: Range | None
    background: Any
    n_jobs: int | None  # files at once
    mask: Path | None
    max_pixels: int
    lut_size: int
    quality: int
    force: bool
    nodata: float | None
    progress: bool

    @property
    def n_threads(self) -> int | None:
        """For one file's pixels. None is one thread in a worker, and otherwise every core."""
        return 1 if self.n_jobs == 1 else None


@contextmanager
def open_source(path: Path, options: Options, scale: Scale | None = None) -> Iterator["Source"]:
    """With no `scale`, the file gets one of its own."""
    with ExitStack() as stack:
        request = Request(None, options.max_pixels, options.nodata)
        medium = stack.enter_context(closing(open_medium(path, request)))
        selection = None
        if options.mask is not None:
            mask = stack.enter_context(closing(open_medium(options.mask, request)))
            if mask.is_sequence:
                raise ValueError(f"The mask {options.mask} has several frames. Give one picture.")
            selection = Selection(str(options.mask), next(mask.rasters()), mask.photo.has_alpha)
        yield Source(path, medium, selection, options, scale)


class Source:
    def __init__(
        self,
        path: Path,
        medium: Medium,
        selection: Selection | None,
        options: Options,
        scale: Scale | None,
    ) -> None:
        self.path, self.medium, self.options = path, medium, options
        self.name, self.icc = str(path), medium.photo.icc
        self.is_sequence, self.n_frames = medium.is_sequence, medium.n_frames
        self._unscaled = Reading(self.name, medium.photo, selection, options.n_threads)
        self._scale = scale

    def on_scale(self, scale: Scale) -> Self:
        """Return the same open file, read on another scale."""
        other = copy(self)
        other._scale = scale
        return other

    @cached_property
    def extent(self) -> Extent:
        kind = VIDEO if self.medium.is_video else kind_of(self.medium.photo.pixels.dtype)
        stated = self.options.data_range
        if not depends_on_values(kind, stated):
            return Extent(kind)
        frames = (Frame(raster, self._unscaled) for raster in self.medium.rasters())
        return merged(kind, (frame.extent(kind, stated) for frame in frames))

    @property
    def scale(self) -> Scale:
        return self._scale or scales_of([self.extent], self.options.data_range)[0]

    @property
    def reading(self) -> Reading:
        scale, d = self.scale, self.medium.photo.n_channels
        background = find_background(self.options.background, scale, d)
        return replace(self._unscaled, scale=scale, background=background)

    @property
    def notes(self) -> list[str]:
        return self.medium.photo.notes + on_range(self.scale, "It")

    def frames(self, upright: bool = False) -> Iterator[Frame]:
        reading, shown = self.reading, self.options.progress and self.is_sequence
        with progress_bar("Reading", self.n_frames or None, shown, "frame") as bar:
            for raster in self.medium.rasters(upright or bool(reading.selection)):
                yield Frame(raster, reading)
                bar.update()
